//! Space for data that is accepted now and placed later, which other file systems call delayed allocation.

use std::mem;
use std::ops::Range;

use units::Bytes;

use crate::{Claim, File, Result};

/// Enough blocks for a range of a file, counted and not yet chosen. Dropping it gives them back.
///
/// It counts the range as a hole, so it needs no block list and seldom waits for the disk.
#[derive(Debug)]
pub struct Promise {
    file: File,
    range: Range<Bytes>,
    blocks: u64,
}

impl File {
    /// A promise of nothing so far, at `offset`.
    pub fn promise(&self, offset: Bytes) -> Promise {
        Promise {
            file: self.clone(),
            range: offset..offset,
            blocks: 0,
        }
    }
}

impl Promise {
    /// Widens it to cover a write to `range`, or fails as that write would. `is_append` says whether
    /// the write goes to the end of the file, counting the data that is promised and not yet there.
    pub fn cover(&mut self, range: Range<Bytes>, is_append: bool) -> Result {
        let all = self.range.start.min(range.start)..self.range.end.max(range.end);
        self.blocks += self.file.engine().allocate(|tx| {
            let inode = self.file.begin_change(tx)?;
            if !is_append {
                inode.check_rewritable()?;
            }
            tx.check_size(all.end)?;
            let blocks = tx.geometry.blocks_of(&all);
            let data = blocks.end - blocks.start;
            let more = data + tx.geometry.most_tables(data) - self.blocks;
            tx.promise(more).map(|()| more)
        })?;
        self.range = all;
        Ok(())
    }

    /// Chooses the blocks. Only a failing or damaged disk keeps it from that.
    pub fn claim(mut self) -> Result<Claim> {
        Claim::new(&self.file, self.range.clone(), mem::take(&mut self.blocks))
    }
}

impl Drop for Promise {
    fn drop(&mut self) {
        self.file.engine().state().space.promised -= self.blocks;
    }
}
