//! Placing, taking and freeing blocks (Reuther 2006, 4.1 and 5.3.1).
//!
//! A large block is a run of volume blocks, aligned to its size in the file and on the disk. Only
//! the parts of it that hold data are marked in the bitmap, as e2fsck demands. The rest is safe all
//! the same: its zone hands out only runs of that size that are wholly free.

use std::ops::Range;

use super::{Attempt, Pin, Tx};
use crate::device::Buf;
use crate::disk::geometry::Zone;
use crate::disk::{bitmap, group::Class, inode::Inode};
use crate::error::{damaged, ensure};
use crate::runs::{Block, Run};
use crate::{Error, Ino};

/// One group's block bitmap, addressed by blocks of the volume.
pub(super) struct Bitmap {
    bits: Buf,
    first: Block,
}

impl Bitmap {
    fn range(&self, run: Run) -> Range<u64> {
        run.start - self.first..run.end - self.first
    }

    pub fn find(&self, run: Run, used: bool) -> Option<Block> {
        bitmap::find(&self.bits, self.range(run), used).map(|bit| self.first + bit)
    }

    fn count_used(&self, run: Run) -> u64 {
        bitmap::count_used(&self.bits, self.range(run))
    }
}

impl Tx<'_> {
    /// The blocks that it may still take.
    pub fn room(&self) -> u64 {
        let space = &self.state.space;
        let reserved = if self.privileged {
            0
        } else {
            space.superblock().reserved_blocks.get()
        };
        space.room(self.allowance).saturating_sub(reserved.into())
    }

    pub fn no_space(&self, needed: u64, free: u64) -> Error {
        Error::NoSpace {
            needed: self.geometry.bytes(needed),
            free: self.geometry.bytes(free),
        }
    }

    /// Sets so many `blocks` aside by number. They can all be placed later, whatever happens meanwhile.
    ///
    /// This is never undone, so it must be the transaction's last step.
    pub fn promise(&mut self, blocks: u64) -> Attempt {
        let room = self.room();
        ensure!(room >= blocks, self.no_space(blocks, room));
        self.state.space.promised += blocks;
        Ok(())
    }

    /// Chooses free blocks for the first few of `hole`, a range of the file's blocks.
    ///
    /// Where no block of the file's size is free, it takes ever smaller ones. That costs a stream a
    /// request for each break, and lets the volume be filled to its last block.
    pub fn place(
        &mut self,
        inode: &Inode,
        class: Class,
        hole: Range<u64>,
    ) -> Attempt<(Run, Class)> {
        let wanted = hole.end - hole.start;
        ensure!(self.room() > 0, self.no_space(wanted, 0));
        let mut tried = class;
        let (run, class) = loop {
            match (self.choose(inode, tried, hole.clone())?, tried.smaller()) {
                (Some(run), _) => break (run, tried),
                (None, Some(smaller)) => tried = smaller,
                (None, None) => return Err(self.no_space(wanted, 0).into()),
            }
        };
        let part = run.end % class.unit();
        let unfinished = (part > 0).then(|| Run::new(run.end - part, class.unit()));

        self.state.space.set_growing(inode.ino, unfinished);
        Ok((run, class))
    }

    fn choose(&mut self, inode: &Inode, class: Class, hole: Range<u64>) -> Attempt<Option<Run>> {
        let unit = class.unit();
        let wanted = (hole.end - hole.start).min(self.room());
        let (first, skip) = (hole.start - hole.start % unit, hole.start % unit);

        let Some(home) = self.home(inode, first..first + unit)? else {
            let goal = self.goal(inode, class, first)?;
            // The hole may end in a large block that has been begun.
            let last = (hole.start + wanted - 1) / unit * unit;
            let last_is_new = self.home(inode, last..last + unit)?.is_none();
            let found = self.search(
                class,
                goal,
                last - first + if last_is_new { unit } else { 0 },
            )?;
            let from_hole = |found: Run| Run {
                start: found.start + skip,
                ..found
            };
            return Ok(found.map(|found| from_hole(found).first(wanted)));
        };
        let rest = Run::new(home + skip, wanted.min(unit - skip));
        if home.is_multiple_of(unit)
            && self.may_belong_to_file(rest)
            && let Some((zone, rest)) = self.geometry.split(rest).next()
        {
            let bitmap = self.bitmap(zone.group)?;
            let free = self.free_prefix(&bitmap, rest);
            if free.len() > 0 {
                return Ok(Some(free));
            }
        }
        // Linux, or a lack of space, has broken this large block up.
        Ok(None)
    }

    /// Claims blocks for the first few of `hole`, out of those that were promised.
    pub fn set_aside(&mut self, inode: &Inode, pin: Pin, hole: Range<u64>) -> Attempt<Run> {
        let class = self.class_of(inode)?;
        let (run, class) = self.place(inode, class, hole.clone())?;
        let space = &mut self.state.space;
        space.promised -= run.len();
        for (zone, part) in self.geometry.split(run) {
            space.claim(zone, part, Some(class));
        }
        // Whoever fills the rest of a large block must know where it lies.
        for (edge, place) in [(hole.start, run.start), (hole.start + run.len(), run.end)] {
            let part = edge % class.unit();
            if part > 0 {
                space.set_home(pin, edge - part, place - part);
            }
        }
        Ok(run)
    }

    /// Where the large block that is `blocks` of the file starts on the disk, if it has been begun.
    fn home(&mut self, inode: &Inode, blocks: Range<u64>) -> Attempt<Option<Block>> {
        if blocks.end - blocks.start == 1 {
            return Ok(None);
        }
        let mut next = blocks.start;
        while next < blocks.end {
            let span = self.span(inode, next..blocks.end)?;
            if let Some(start) = span.start {
                return Ok(Some(start.saturating_sub(next - blocks.start)));
            }
            next += span.len;
        }
        Ok(self.state.space.home(inode.ino, blocks.start))
    }

    fn goal(&mut self, inode: &Inode, class: Class, block: u64) -> Attempt<Block> {
        let before = match block {
            0 => None,
            _ => self.span(inode, block - 1..block)?.start,
        };
        Ok(before.map_or(self.state.space.cursor(class), |before| before + 1))
    }

    /// Allocates a zeroed block of metadata to `inode`.
    pub(super) fn allocate_structure(&mut self, inode: &mut Inode) -> Attempt<Block> {
        let run = self.allocate_run(inode, Class::Structure, 1)?;
        self.overwrite(run.start);
        Ok(run.start)
    }

    /// Allocates up to `wanted` neighbouring blocks to `inode`, for the caller to map.
    pub fn allocate_run(&mut self, inode: &mut Inode, class: Class, wanted: u64) -> Attempt<Run> {
        ensure!(self.room() >= wanted, self.no_space(wanted, self.room()));
        let run = self.search(class, self.state.space.cursor(class), wanted)?;
        let run = run.ok_or_else(|| self.no_space(wanted, 0))?;
        self.take(inode, run, class)?;
        Ok(run)
    }

    /// A group's bitmap, if it agrees with all else that is known about the group.
    pub(super) fn bitmap(&mut self, group: usize) -> Attempt<Bitmap> {
        let (descriptor, blocks) = (
            *self.state.space.descriptor(group),
            self.geometry.group(group),
        );
        let bits = self.block(descriptor.block_bitmap.get().into())?;
        let bitmap = Bitmap {
            bits,
            first: blocks.start,
        };
        ensure!(
            bitmap.count_used(blocks) + u64::from(descriptor.free_blocks.get()) == blocks.len()
                && self
                    .fixed
                    .within(blocks)
                    .all(|fixed| bitmap.find(fixed, false).is_none()),
            damaged!("the block bitmap of group {group} is wrong")
        );
        Ok(bitmap)
    }

    /// The blocks of `zone` that files have.
    fn used_in(&mut self, zone: Zone) -> Attempt<u64> {
        let blocks = self.geometry.zone(zone);
        let fixed: u64 = self.fixed.within(blocks).map(Run::len).sum();
        Ok(self.bitmap(zone.group)?.count_used(blocks) - fixed)
    }

    /// Marks free blocks as `inode`'s. A zone takes its class on first use.
    pub fn take(&mut self, inode: &mut Inode, run: Run, class: Class) -> Attempt {
        for (zone, part) in self.geometry.split(run) {
            let is_first = self.used_in(zone)? == 0;
            self.mark(inode.ino, zone, part, true)?;
            let descriptor = self.state.space.descriptor_mut(zone.group);
            if is_first
                || descriptor
                    .class(zone.slot)
                    .is_none_or(|old| old.unit() < class.unit())
            {
                descriptor.set_class(zone.slot, Some(class));
            }
        }
        inode.allocated += self.geometry.bytes(run.len());
        Ok(())
    }

    /// Frees blocks of `inode`. A zone gives its class up when it is empty.
    pub(super) fn free(&mut self, inode: &mut Inode, run: Run) -> Attempt {
        for (zone, part) in self.geometry.split(self.check_pointer(inode.ino, run)?) {
            self.mark(inode.ino, zone, part, false)?;
            if self.used_in(zone)? == 0 {
                self.state
                    .space
                    .descriptor_mut(zone.group)
                    .set_class(zone.slot, None);
            }
        }
        inode.allocated = inode
            .allocated
            .saturating_sub(self.geometry.bytes(run.len()));
        self.state.space.put_in_limbo(inode.ino, run);
        self.freed.push((inode.ino, run));
        self.freed_blocks += run.len();
        Ok(())
    }

    fn mark(&mut self, ino: Ino, zone: Zone, run: Run, used: bool) -> Attempt {
        let bitmap = self.bitmap(zone.group)?;
        if let Some(block) = bitmap.find(run, used) {
            return Err(damaged!("{ino} and the bitmap disagree about block {block}").into());
        }
        let bits = bitmap.range(run);
        drop(bitmap);
        let block = self.state.space.descriptor(zone.group).block_bitmap.get();
        bitmap::fill(self.edit(block.into())?, bits, used);
        let space = &mut self.state.space;
        if used {
            space.descriptor_mut(zone.group).free_blocks -= run.len() as u16;
            space.superblock_mut().free_blocks -= run.len() as u32;
        } else {
            space.descriptor_mut(zone.group).free_blocks += run.len() as u16;
            space.superblock_mut().free_blocks += run.len() as u32;
        }
        Ok(())
    }
}
