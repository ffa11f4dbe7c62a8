//! The content of files, and its two paths to the disk.
//!
//! The *cached* path is the volume's own `read` and `write`. On the [`direct`] path, qasd moves the data
//! between the disk and shared memory: that of a stream, of a request with a deadline, or of a
//! [`Buffer`](crate::buffer::Buffer). [`OpenFile`] chooses the path for each ordinary call, and
//! [`Inode`] keeps the two coherent.

pub mod deadline;
pub mod direct;
mod inode;
pub mod maps;
mod open_file;

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::{Arc, Mutex, Weak};

use dropsfs_api::losses::Losses;
use ext2::{Ino, Stat, Volume};
use platform::{Errno, lock};
use units::Bytes;

use crate::commits::Commits;
use crate::device::Device;
use crate::failure::Result;
pub use inode::{Inode, Watch};
pub use open_file::OpenFile;

/// The volume, and what dropsfs knows of its files beyond that.
pub struct Store {
    pub device: Arc<Device>,
    pub volume: Arc<Volume>,
    /// The volume's.
    pub block_size: Bytes,
    pub commits: Arc<Commits>,
    /// The buffered writes that have failed.
    pub losses: Mutex<Losses>,
    inodes: Mutex<BTreeMap<Ino, Weak<Inode>>>,
}

impl Store {
    pub fn new(device: Arc<Device>, volume: Volume) -> Arc<Self> {
        let volume = Arc::new(volume);
        Arc::new(Self {
            device,
            block_size: volume.usage().block_size,
            commits: Commits::new(&volume),
            volume,
            losses: Mutex::default(),
            inodes: Mutex::default(),
        })
    }

    /// The one [`Inode`] for a number that the caller holds.
    pub fn inode(self: &Arc<Self>, ino: Ino) -> Result<Arc<Inode>> {
        if let Some(inode) = self.inode_in_use(ino) {
            return Ok(inode);
        }
        // That may wait for the disk, so another thread may be quicker.
        let new = Arc::new(Inode::new(self, ino)?);
        let mut inodes = lock(&self.inodes);
        let known = inodes.get(&ino).and_then(Weak::upgrade);
        let inode = known.unwrap_or_else(|| Arc::clone(&new));
        inodes.insert(ino, Arc::downgrade(&inode));
        Ok(inode)
    }

    /// A file has one while it is open, mapped or in a buffer.
    pub fn inode_in_use(&self, ino: Ino) -> Option<Arc<Inode>> {
        lock(&self.inodes).get(&ino)?.upgrade()
    }

    pub fn inodes_in_use(&self) -> Vec<Arc<Inode>> {
        let inodes = lock(&self.inodes);
        inodes.values().filter_map(Weak::upgrade).collect()
    }

    /// As the volume's, with what is still in a buffer.
    pub fn stat(&self, ino: Ino) -> Result<Stat> {
        match self.inode_in_use(ino) {
            Some(inode) => inode.stat(),
            None => Ok(self.volume.stat(ino)?),
        }
    }
}

/// `size` bytes from `offset`. Offsets are signed in POSIX, which also keeps sums with them from overflowing.
pub fn range_at(offset: Bytes, size: usize) -> Result<Range<Bytes>> {
    let end = offset.checked_add(Bytes(size as u64));
    let end = end.filter(|end| i64::try_from(end.0).is_ok());
    Ok(offset..end.ok_or(Errno::INVALID)?)
}

/// It runs backwards, and so is empty, if they are apart.
pub fn overlap(one: &Range<Bytes>, other: &Range<Bytes>) -> Range<Bytes> {
    one.start.max(other.start)..one.end.min(other.end)
}

pub fn widen(range: &Range<Bytes>, unit: Bytes) -> Range<Bytes> {
    range.start.round_down(unit)..range.end.round_up(unit)
}

/// Where `part` of a file lies in memory that stands for the file from `origin` on.
pub fn within(part: &Range<Bytes>, origin: Bytes) -> Range<usize> {
    (part.start - origin).as_usize()..(part.end - origin).as_usize()
}
