//! A file in use, as all its openings share it.
//!
//! Its content is what the volume has, the *stored* content, under what its write buffer still holds.
//! Three rules keep that true:
//!
//! - It has data in one write buffer at most. Any other change [settles](Inode::settle) it first.
//! - The stored content changes only under the [range lock](Inode::lock_for_write).
//! - Each such change is [announced](Inode::announce) to those who have read ahead.

use std::ops::Range;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Arc, Mutex, MutexGuard, Weak};

use dropsfs_api::protocol::Identity;
use ext2::{Access, Changes, Claim, File, Ino, Stat, Timestamp, User};
use platform::{RangeGuard, RangeLock, lock};
use units::Bytes;

use super::maps::Regions;
use super::{Store, overlap, range_at, widen, within};
use crate::buffer::Buffer;
use crate::failure::Result;

const EVERYTHING: Range<Bytes> = Bytes::ZERO..Bytes(u64::MAX);

pub struct Inode {
    pub store: Arc<Store>,
    pub identity: Identity,
    /// Open for reading, with root's rights.
    pub file: File,
    pub regions: Regions,
    /// Its buffered writes were made through `dropsfs-api`, which promises that any sync covers them.
    pub joins_any_sync: AtomicBool,
    /// The space of its latest recording.
    pub recording: Mutex<Weak<Claim>>,
    changing: Mutex<()>,
    ranges: RangeLock,
    /// The buffer that it was last written to, and when.
    buffered: Mutex<(Weak<Buffer>, Timestamp)>,
    watches: Mutex<Vec<Weak<Watch>>>,
}

/// Tells whether a range of the stored content has changed since it was made.
pub struct Watch {
    range: Range<Bytes>,
    has_changed: AtomicBool,
}

impl Watch {
    pub fn has_changed(&self) -> bool {
        self.has_changed.load(SeqCst)
    }
}

impl Inode {
    pub(super) fn new(store: &Arc<Store>, ino: Ino) -> Result<Self> {
        let file = store.volume.open(ino, Access::READ, &User::ROOT)?;
        Ok(Self {
            store: Arc::clone(store),
            identity: Identity {
                inode: ino.0,
                generation: file.stat()?.generation,
            },
            file,
            regions: Regions::default(),
            joins_any_sync: AtomicBool::new(false),
            recording: Mutex::default(),
            changing: Mutex::default(),
            ranges: RangeLock::default(),
            buffered: Mutex::default(),
            watches: Mutex::default(),
        })
    }

    /// The buffer is asked first. What leaves it in the meantime is then in the volume's answer.
    pub fn stat(&self) -> Result<Stat> {
        let end = (self.buffer()).and_then(|buffer| buffer.end_of(self.identity));
        let mut stat = self.file.stat()?;
        if let Some(end) = end {
            // To tar and cp, a file with too few blocks has holes.
            stat.allocated += end.saturating_sub(stat.size);
            stat.size = stat.size.max(end);
            stat.modified = self.last_buffered();
            stat.changed = stat.changed.max(stat.modified);
        }
        Ok(stat)
    }

    /// Fills `data` as far as the file reaches: by `read_stored`, and then from the write buffer.
    pub fn read(
        &self,
        offset: Bytes,
        data: &mut [u8],
        read_stored: impl FnOnce(&mut [u8]) -> Result<usize>,
    ) -> Result<usize> {
        let range = range_at(offset, data.len())?;
        let buffered = (self.buffer()).and_then(|buffer| buffer.copy_of(self.identity, &range));
        let stored = read_stored(data)?;
        let Some((end, parts)) = buffered else {
            return Ok(stored);
        };
        let size = stored.max((end.clamp(offset, range.end) - offset).as_usize());
        data[stored..size].fill(0);
        for (part, content) in parts {
            data[within(&part, offset)].copy_from_slice(&content);
        }
        Ok(size)
    }

    pub fn read_cached(&self, offset: Bytes, data: &mut [u8]) -> Result<usize> {
        self.read(offset, data, |data| Ok(self.file.read(offset, data)?))
    }

    /// Ordinary changes hold this, so that they take effect one after the other.
    pub(super) fn lock_changes(&self) -> MutexGuard<'_, ()> {
        lock(&self.changing)
    }

    /// Says how much was written through the writable `file`.
    pub fn write_cached(&self, file: &File, offset: Bytes, data: &[u8]) -> Result<usize> {
        self.settle();
        let range = range_at(offset, data.len())?;
        let _locked = self.lock_for_write(&range, Bytes::ZERO)?;
        let size = file.write(offset, data)?;
        self.announce(&range);
        Ok(size)
    }

    pub fn truncate(&self, file: &File, size: Bytes, is_privileged: bool) -> Result {
        let _changing = self.lock_changes();
        self.settle();
        let _locked = self.ranges.lock(EVERYTHING);
        file.drop_privileges(is_privileged)?;
        let outcome = file.truncate(size);
        self.announce(&(size..EVERYTHING.end));
        outcome?;
        self.regions.truncate(size);
        Ok(())
    }

    /// A buffered write that arrived later would undo a time, or keep a privilege.
    pub fn change(&self, changes: &Changes, user: &User) -> Result<Stat> {
        let _changing = self.lock_changes();
        self.settle();
        Ok(self.store.volume.change(self.file.ino(), changes, user)?)
    }

    /// Locks the blocks that a write to `range` touches. One that leaves a hole also clears the rest of the
    /// file's last block. By the time of the write, the file will reach at least to `reached`.
    pub fn lock_for_write(&self, range: &Range<Bytes>, reached: Bytes) -> Result<RangeGuard> {
        let first =
            || -> Result<Bytes> { Ok(range.start.min(self.file.stat()?.size.max(reached))) };
        loop {
            let blocks = widen(&(first()?..range.end), self.store.block_size);
            let guard = self.ranges.lock(blocks.clone());
            // A truncation may have come first.
            if first()? >= blocks.start {
                return Ok(guard);
            }
        }
    }

    pub fn watch(&self, range: Range<Bytes>) -> Arc<Watch> {
        let has_changed = AtomicBool::new(false);
        let watch = Arc::new(Watch { range, has_changed });
        let mut watches = lock(&self.watches);
        watches.retain(|watch| watch.strong_count() > 0);
        watches.push(Arc::downgrade(&watch));
        watch
    }

    pub(super) fn announce(&self, changed: &Range<Bytes>) {
        for watch in lock(&self.watches).iter().filter_map(Weak::upgrade) {
            if !overlap(&watch.range, changed).is_empty() {
                watch.has_changed.store(true, SeqCst);
            }
        }
    }

    pub fn buffer(&self) -> Option<Arc<Buffer>> {
        lock(&self.buffered).0.upgrade()
    }

    pub fn last_buffered(&self) -> Timestamp {
        lock(&self.buffered).1
    }

    /// Notes that a write is about to go to `buffer`. Says whether it had to leave another for that.
    pub(super) fn move_to(&self, buffer: &Arc<Buffer>) -> bool {
        let moves = (self.buffer()).is_some_and(|old| !Arc::ptr_eq(&old, buffer));
        if moves {
            self.settle();
        }
        *lock(&self.buffered) = (Arc::downgrade(buffer), Timestamp::now());
        moves
    }

    /// Returns once all that was written so far is stored, or is known to be lost.
    pub fn flush(&self) {
        self.buffer().inspect(|buffer| buffer.flush(self.identity));
    }

    /// As [`flush`](Self::flush), before a change on top of which no restart may write that data again.
    pub fn settle(&self) {
        if let Some(buffer) = self.buffer() {
            buffer.flush(self.identity);
            buffer.forget(self.identity);
        }
    }
}

impl Drop for Inode {
    fn drop(&mut self) {
        let (mut inodes, ino) = (lock(&self.store.inodes), self.file.ino());
        if inodes.get(&ino).is_some_and(|it| it.strong_count() == 0) {
            inodes.remove(&ino);
        }
    }
}
