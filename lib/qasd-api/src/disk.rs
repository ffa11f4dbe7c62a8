use std::sync::{Arc, Mutex};

use platform::{Errno, Handle, Namespace, OpenFlags, lock};
use serde::{Deserialize, Serialize};
use units::{Bytes, Direction};

use crate::protocol::{Call, ask};
use crate::{Demand, Error, Queue, Result, SCHEME, Status, Stream};

/// The state of every disk and stream.
pub fn status(namespace: &Namespace) -> Result<Status> {
    let root = namespace.open(
        &format!("{SCHEME}:/"),
        OpenFlags::READ | OpenFlags::DIRECTORY,
    )?;
    ask(&root, &Call::Status)
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Geometry {
    pub size: Bytes,
    /// Queues and streams move whole sectors.
    pub sector: Bytes,
    /// Best-effort requests are served in pieces of at most this size.
    pub largest_request: Bytes,
}

/// A disk or a partition. Positions count from its start, and nothing reaches beyond it.
pub struct Disk {
    address: Address,
    handle: Mutex<Arc<Handle>>,
    geometry: Geometry,
}

/// All that it takes to open a disk again.
#[derive(Clone)]
pub(crate) struct Address {
    namespace: Namespace,
    path: String,
    flags: OpenFlags,
}

impl Address {
    pub fn may_write(&self) -> bool {
        self.flags.contains(OpenFlags::WRITE)
    }

    /// Runs `action` on a new handle, and again if qasd is restarted in the middle.
    pub fn with_new_handle<T>(&self, mut action: impl FnMut(Handle) -> Result<T>) -> Result<T> {
        let again = |_| action(self.namespace.reopen(&self.path, self.flags)?);
        platform::across_restarts(again, Error::errno)
    }
}

impl Disk {
    /// Opens for reading, or for reading and writing. Only one process can write to any part of a
    /// disk: another gets [`Errno::BUSY`].
    pub fn open(namespace: &Namespace, path: &str, access: Direction) -> Result<Self> {
        let flags = match access {
            Direction::Read => OpenFlags::READ,
            Direction::Write => OpenFlags::READ | OpenFlags::WRITE,
        };
        let handle = namespace.open(path, flags)?;
        Ok(Self {
            address: Address {
                namespace: namespace.clone(),
                path: path.to_owned(),
                flags,
            },
            geometry: ask(&handle, &Call::Geometry)?,
            handle: Mutex::new(Arc::new(handle)),
        })
    }

    pub fn geometry(&self) -> Geometry {
        self.geometry
    }

    /// Makes every completed write durable, whichever queue or stream it came from.
    pub fn flush(&self) -> Result<()> {
        let handle = Arc::clone(&lock(&self.handle));
        match handle.sync() {
            Err(Errno::STALE) => self.address.with_new_handle(|handle| {
                handle.sync()?;
                *lock(&self.handle) = Arc::new(handle);
                Ok(())
            }),
            other => Ok(other?),
        }
    }

    /// A queue for up to `depth` requests at a time, with `memory` for their data.
    pub fn queue(&self, depth: u32, memory: Bytes) -> Result<Queue> {
        Queue::open(&self.address, depth, memory)
    }

    /// Asks for admission. The stream holds its reservation until it is dropped.
    pub fn stream(&self, demand: &Demand) -> Result<Stream> {
        self.address
            .with_new_handle(|handle| Stream::admit(handle, demand))
    }

    /// For a service that has been restarted: makes newcomers wait for the [`GRACE`](crate::GRACE)
    /// in which its clients' streams can return. It needs the right to write.
    pub fn expect_returners(&self) -> Result<()> {
        self.address
            .with_new_handle(|handle| ask(&handle, &Call::ExpectReturners))
    }
}
