//! The direct path: qasd moves the data, past the cache (Reuther 2006, 4.2.2).
//!
//! To read, find the extents and have them transferred. To write, *claim* a place on the disk, have the
//! data transferred there, and only then *attach* that place to the file. So a power cut never leaves a
//! file with blocks that were not written.

use std::ops::Range;
use std::sync::Arc;

use ext2::{Claim, Extents, Timestamp};
use platform::RangeGuard;
use qasd_api::Extent;
use units::Bytes;

use super::{Inode, widen, within};
use crate::failure::Result;

/// Where the stored content of a range lies. While this lives, no other file gets those blocks.
pub struct Read {
    /// The range as far as the file reaches, in whole sectors. The memory stands for this.
    pub sectors: Range<Bytes>,
    extents: Extents,
}

/// Whole blocks that are locked and claimed.
pub struct Write {
    /// The memory stands for these.
    pub blocks: Range<Bytes>,
    /// What they hold before and after the range that is written.
    pub head: Vec<u8>,
    pub tail: Vec<u8>,
    range: Range<Bytes>,
    inode: Arc<Inode>,
    claim: Claim,
    locked: RangeGuard,
}

impl Read {
    pub fn begin(inode: &Inode, range: Range<Bytes>) -> Result<Self> {
        let extents = inode.file.extents(range.clone())?;
        let range = range.start..extents.file_size().clamp(range.start, range.end);
        let sectors = widen(&range, inode.store.device.disk().geometry().sector);
        Ok(Self { sectors, extents })
    }

    pub fn file_size(&self) -> Bytes {
        self.extents.file_size()
    }

    /// What the disk is to transfer.
    pub fn extents(&self) -> Vec<Extent> {
        stored(
            self.extents.within(self.sectors.clone()),
            self.sectors.start,
        )
    }

    /// The parts of the memory that are to be zeros.
    pub fn holes(&self) -> impl Iterator<Item = Range<usize>> {
        let holes = (self.extents.within(self.sectors.clone())).filter(|it| it.disk.is_none());
        holes.map(|hole| within(&(hole.offset..hole.end()), self.sectors.start))
    }
}

impl Write {
    /// For `reached`, see [`Inode::lock_for_write`]. `read_stored` is for the blocks that are written in part.
    pub fn begin(
        inode: &Arc<Inode>,
        range: Range<Bytes>,
        reached: Bytes,
        read_stored: impl Fn(Bytes, &mut [u8]) -> Result<usize>,
        claim: impl FnOnce() -> ext2::Result<Claim>,
    ) -> Result<Self> {
        let locked = inode.lock_for_write(&range, reached)?;
        let (blocks, size) = (
            widen(&range, inode.store.block_size),
            inode.file.stat()?.size,
        );
        let edge = |part: Range<Bytes>| -> Result<Vec<u8>> {
            let mut data = vec![0; (part.end - part.start).as_usize()];
            if part.start < part.end.min(size) {
                read_stored(part.start, &mut data)?;
            }
            Ok(data)
        };
        Ok(Self {
            head: edge(blocks.start..range.start)?,
            tail: edge(range.end..blocks.end)?,
            claim: claim()?,
            inode: Arc::clone(inode),
            blocks,
            range,
            locked,
        })
    }

    /// What the disk is to transfer.
    pub fn extents(&self) -> Vec<Extent> {
        stored(self.claim.within(self.blocks.clone()), self.blocks.start)
    }

    /// The disk has written the blocks up to `end`. Gives the part of the range that the file then has.
    pub fn attach(&self, end: Bytes, modified: Timestamp) -> Result<Range<Bytes>> {
        let written = self.range.start..self.range.end.min(end);
        attach(&self.inode, &self.locked, &self.claim, &written, modified)?;
        Ok(written)
    }
}

/// Makes the blocks that hold `written` part of the file. The disk has written them whole.
pub fn attach(
    inode: &Inode,
    _: &RangeGuard,
    claim: &Claim,
    written: &Range<Bytes>,
    modified: Timestamp,
) -> Result {
    let first = written.start.round_down(inode.store.block_size);
    let outcome = claim.attach_padded(first..written.end, modified);
    inode.announce(written);
    Ok(outcome?)
}

/// Those of `extents` that are no holes, for memory that stands for the file from `origin` on.
pub fn stored(extents: impl IntoIterator<Item = ext2::Extent>, origin: Bytes) -> Vec<Extent> {
    let stored = |extent: ext2::Extent| {
        Some(Extent {
            offset: extent.offset - origin,
            at: extent.disk?,
            size: extent.length,
        })
    };
    extents.into_iter().filter_map(stored).collect()
}
