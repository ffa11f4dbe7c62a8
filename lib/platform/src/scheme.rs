//! What a service implements.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use crate::{Errno, Memory, Result};

/// A service, as its clients call it. Calls come on many threads at once, and may block.
///
/// A path is what follows the scheme's name, without leading slashes and not normalised.
#[allow(unused_variables)]
pub trait Scheme: Send + Sync + 'static {
    /// The state behind a handle. It is dropped when the client closes the handle or dies, once
    /// no call uses it.
    type Open: Send + Sync + 'static;

    /// `mode` holds the permission bits for what is created.
    fn open(&self, caller: Caller, path: &str, flags: OpenFlags, mode: u16) -> Result<Self::Open>;

    fn stat(&self, open: &Self::Open) -> Result<Stat>;

    /// The path that would open the same thing again.
    fn path(&self, open: &Self::Open) -> Result<String>;

    fn read(&self, open: &Self::Open, offset: u64, buffer: &mut [u8]) -> Result<usize> {
        Err(Errno::UNSUPPORTED)
    }

    /// The `caller` may have inherited the handle from another user.
    fn write(&self, caller: Caller, open: &Self::Open, offset: u64, data: &[u8]) -> Result<usize> {
        Err(Errno::UNSUPPORTED)
    }

    fn sync(&self, open: &Self::Open) -> Result<()> {
        Ok(())
    }

    /// Answers a message of the service's own protocol. See [`crate::message`].
    fn call(&self, open: &Self::Open, request: &[u8]) -> Result<Vec<u8>> {
        Err(Errno::UNSUPPORTED)
    }

    /// Whether calls on this handle follow each other so closely that it pays to stay awake between
    /// them. Only Linux heeds this.
    fn expects_bursts(&self, open: &Self::Open) -> bool {
        false
    }

    /// The memory that stands for `size` bytes from `offset`. Both are multiples of a page.
    fn map(&self, open: &Self::Open, offset: u64, size: usize, writable: bool) -> Result<Mapping> {
        Err(Errno::UNSUPPORTED)
    }

    /// The client has given up a mapping. Only Redox tells of this.
    fn unmap(&self, open: &Self::Open, offset: u64, size: usize) -> Result<()> {
        Ok(())
    }

    /// Some entries of a directory, from 0 or from an entry's `next`. None means the end.
    fn list(&self, open: &Self::Open, from: u64) -> Result<Vec<Entry>> {
        Err(Errno::NOT_DIRECTORY)
    }

    fn space(&self, open: &Self::Open) -> Result<Space> {
        Err(Errno::UNSUPPORTED)
    }

    fn set_size(&self, caller: Caller, open: &Self::Open, size: u64) -> Result<()> {
        Err(Errno::UNSUPPORTED)
    }

    fn set_mode(&self, open: &Self::Open, mode: u16) -> Result<()> {
        Err(Errno::UNSUPPORTED)
    }

    fn set_owner(&self, open: &Self::Open, uid: Option<u32>, gid: Option<u32>) -> Result<()> {
        Err(Errno::UNSUPPORTED)
    }

    fn set_times(
        &self,
        open: &Self::Open,
        accessed: Option<Timestamp>,
        modified: Option<Timestamp>,
    ) -> Result<()> {
        Err(Errno::UNSUPPORTED)
    }

    fn rename(&self, caller: Caller, open: &Self::Open, to: &str) -> Result<()> {
        Err(Errno::UNSUPPORTED)
    }

    /// Gives what is open a further name.
    fn link(&self, caller: Caller, open: &Self::Open, to: &str) -> Result<()> {
        Err(Errno::UNSUPPORTED)
    }

    fn remove(&self, caller: Caller, path: &str, directory: bool) -> Result<()> {
        Err(Errno::UNSUPPORTED)
    }
}

/// Who is calling, by the kernel's word.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Caller {
    /// It is 0 for every process outside the service's PID namespace.
    pub pid: u32,
    pub uid: u32,
    pub gid: u32,
}

bitflags::bitflags! {
    #[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
    pub struct OpenFlags: u16 {
        const READ = 1 << 0;
        const WRITE = 1 << 1;
        const APPEND = 1 << 2;
        const CREATE = 1 << 3;
        const EXCLUSIVE = 1 << 4;
        const TRUNCATE = 1 << 5;
        /// It must be a directory. With `CREATE`, one is made.
        const DIRECTORY = 1 << 6;
        /// A symbolic link itself, whose target is then read or written as its content.
        const SYMLINK = 1 << 7;
        const NO_FOLLOW = 1 << 8;
        /// Each write is durable when it returns.
        const SYNC = 1 << 9;
    }
}

/// Memory that a service lends. On Linux the client can reach all of `memory`, and write to it.
pub struct Mapping {
    pub memory: Arc<Memory>,
    /// Where in `memory` the bytes that were asked for begin. A multiple of a page.
    pub start: usize,
}

impl Mapping {
    pub fn of(memory: &Arc<Memory>) -> Self {
        Self {
            memory: Arc::clone(memory),
            start: 0,
        }
    }

    /// Refuses a mapping that is too short for the `size` that was asked for.
    pub(crate) fn covering(self, size: usize) -> Result<Self> {
        let end = self.start.checked_add(size);
        match end.is_some_and(|end| end <= self.memory.size()) {
            true => Ok(self),
            false => Err(Errno::INVALID),
        }
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub enum Kind {
    #[default]
    File,
    Directory,
    Symlink,
    /// A device node, pipe or socket.
    Other,
}

/// A moment of the calendar, counted from the start of 1970.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Timestamp {
    pub seconds: i64,
    pub nanos: u32,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Stat {
    pub kind: Kind,
    pub inode: u64,
    /// Permission bits.
    pub mode: u16,
    pub links: u32,
    pub uid: u32,
    pub gid: u32,
    pub size: u64,
    /// Bytes of the disk that it takes.
    pub allocated: u64,
    pub block_size: u32,
    pub accessed: Timestamp,
    pub modified: Timestamp,
    pub changed: Timestamp,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Entry {
    pub name: String,
    pub kind: Kind,
    pub inode: u64,
    /// Where a listing goes on after this entry.
    pub next: u64,
}

/// A volume's size, in blocks.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Space {
    pub block_size: u32,
    pub total: u64,
    pub free: u64,
    /// Free to users other than root.
    pub available: u64,
}
