use platform::{Handle, Namespace, OpenFlags};
use serde::{Deserialize, Serialize};
use units::{Bytes, Direction};

use crate::protocol::{Call, ask};
use crate::{Demand, Queue, Result, SCHEME, Status, Stream};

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
    namespace: Namespace,
    path: String,
    flags: OpenFlags,
    handle: Handle,
    geometry: Geometry,
}

impl Disk {
    /// Opens for reading, or for reading and writing. Only one process can write to any part of a
    /// disk: another gets [`Errno::BUSY`](platform::Errno::BUSY).
    pub fn open(namespace: &Namespace, path: &str, access: Direction) -> Result<Self> {
        let flags = match access {
            Direction::Read => OpenFlags::READ,
            Direction::Write => OpenFlags::READ | OpenFlags::WRITE,
        };
        let handle = namespace.open(path, flags)?;
        Ok(Self {
            namespace: namespace.clone(),
            path: path.to_owned(),
            flags,
            geometry: ask(&handle, &Call::Geometry)?,
            handle,
        })
    }

    pub fn geometry(&self) -> Geometry {
        self.geometry
    }

    /// Makes every completed write durable, whichever queue or stream it came from.
    pub fn flush(&self) -> Result<()> {
        Ok(self.handle.sync()?)
    }

    /// A queue for up to `depth` requests at a time, with `memory` for their data.
    pub fn queue(&self, depth: u32, memory: Bytes) -> Result<Queue> {
        Queue::open(self.reopen()?, depth, memory, self.geometry)
    }

    /// Asks for admission. The stream holds its reservation until it is dropped.
    pub fn stream(&self, demand: &Demand) -> Result<Stream> {
        Stream::admit(self.reopen()?, demand)
    }

    fn reopen(&self) -> Result<Handle> {
        Ok(self.namespace.open(&self.path, self.flags)?)
    }
}
