use std::sync::{Arc, Mutex};

use platform::{Errno, Handle, Memory, Namespace, OpenFlags, lock};
use serde::{Deserialize, Serialize};
use units::{Bytes, Direction};

use crate::protocol::{Client, RECOVERED_STRIDE};
use crate::sleepers::Sleepers;
use crate::{Demand, Error, Queue, Reservation, Result, SCHEME, Status, Stream};

/// The state of every disk and stream.
pub fn status(namespace: &Namespace) -> Result<Status> {
    let flags = OpenFlags::READ | OpenFlags::DIRECTORY;
    namespace.open(&format!("{SCHEME}:/"), flags)?.status()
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
    pub sleepers: Arc<Sleepers>,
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
                sleepers: Arc::default(),
            },
            geometry: handle.geometry()?,
            handle: Mutex::new(Arc::new(handle)),
        })
    }

    pub fn geometry(&self) -> Geometry {
        self.geometry
    }

    /// Makes every completed write durable, whichever queue or stream it came from.
    pub fn flush(&self) -> Result<()> {
        self.with_handle(|handle| Ok(handle.sync()?))
    }

    /// Takes the right to write again if qasd has been restarted. A writer that can be idle for
    /// seconds calls this regularly, or another process may take its place.
    pub fn renew(&self) -> Result<()> {
        self.with_handle(|handle| Ok(handle.stat().map(drop)?))
    }

    /// Reads any bytes as best effort, one call at a time. It works even if no queue is to be had.
    pub fn read_at(&self, at: Bytes, buffer: &mut [u8]) -> Result<()> {
        self.check(at, buffer)?;
        self.with_handle(|handle| Ok(handle.read_at(at.0, buffer).map(drop)?))
    }

    /// As [`read_at`](Self::read_at), for writing.
    pub fn write_at(&self, at: Bytes, data: &[u8]) -> Result<()> {
        self.check(at, data)?;
        self.with_handle(|handle| Ok(handle.write_at(at.0, data)?))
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

    /// Asks for admission, for requests that come from queues.
    pub fn reserve(&self, demand: &Demand) -> Result<Reservation> {
        Reservation::new(&self.address, demand)
    }

    /// For a service that has been restarted: makes newcomers wait for the [`GRACE`](crate::GRACE)
    /// in which its clients' streams can return. It needs the right to write.
    pub fn expect_returners(&self) -> Result<()> {
        self.with_handle(Client::expect_returners)
    }

    /// Maps the memory of the [recoverable](crate::Submitter::set_recoverable) queues that were
    /// closed on this same disk or partition. None of their requests is still running. It needs the
    /// right to write.
    pub fn recover(&self) -> Result<Vec<Memory>> {
        self.with_handle(|handle| {
            let map = |(index, size): (u64, Bytes)| {
                Ok(handle.map(index * RECOVERED_STRIDE, size.as_usize())?)
            };
            (0..).zip(handle.recover()?).map(map).collect()
        })
    }

    /// Makes qasd free what [`recover`](Self::recover) finds.
    pub fn discard_recovered(&self) -> Result<()> {
        self.with_handle(Client::discard_recovered)
    }

    /// Runs `action` on the disk's own handle, which is reopened if qasd has been restarted.
    fn with_handle<T>(&self, mut action: impl FnMut(&Handle) -> Result<T>) -> Result<T> {
        let handle = Arc::clone(&lock(&self.handle));
        match action(&handle) {
            Err(Error::System(Errno::STALE)) => self.address.with_new_handle(|handle| {
                let handle = Arc::new(handle);
                *lock(&self.handle) = Arc::clone(&handle);
                action(&handle)
            }),
            outcome => outcome,
        }
    }

    fn check(&self, at: Bytes, bytes: &[u8]) -> Result<()> {
        let (size, end) = (bytes.len(), self.geometry.size.0);
        match at.checked_add(Bytes::of(bytes)) {
            Some(reach) if reach.0 <= end => Ok(()),
            _ => Err(Error::Invalid(format!(
                "cannot transfer {size} bytes at byte {}: the disk ends at byte {end}",
                at.0
            ))),
        }
    }
}
