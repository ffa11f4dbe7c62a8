//! From the blocks of a file to blocks of the volume: the inode's pointers and its three trees.

use std::ops::Range;

use super::{Attempt, Tx};
use crate::device::Buf;
use crate::disk::inode::{DIRECT, Inode};
use crate::disk::{get32, put32};
use crate::runs::{Block, Run};
use crate::{Error, Ino};

/// Indirect blocks are read so many at a time, so that reading a large file seldom seeks for one.
const TABLES_AT_ONCE: usize = 32;

/// Blocks of a file that are neighbours on the volume, or that are all a hole.
#[derive(Clone, Copy, Debug)]
pub struct Span {
    pub start: Option<Block>,
    pub len: u64,
}

impl Span {
    pub fn run(self) -> Option<Run> {
        self.start.map(|start| Run::new(start, self.len))
    }

    /// The span that `pointers` start with.
    fn of(mut pointers: impl Iterator<Item = u32>) -> Self {
        let start = pointers.next().filter(|&first| first != 0).map(Block::from);
        let follows = |&(pointer, step): &(u32, u64)| {
            u64::from(pointer) == start.map_or(0, |start| start + step)
        };
        Self {
            start,
            len: 1 + pointers.zip(1..).take_while(follows).count() as u64,
        }
    }
}

/// One of the inode's indirect pointers.
#[derive(Clone, Copy)]
struct Tree {
    slot: usize,
    /// The first block of the file under it, and how many there are.
    first: u64,
    reach: u64,
}

fn pointers(table: &[u8]) -> impl DoubleEndedIterator<Item = u32> + ExactSizeIterator {
    table
        .as_chunks()
        .0
        .iter()
        .map(|&bytes| u32::from_le_bytes(bytes))
}

impl Tx<'_> {
    fn trees(&self) -> [Tree; 3] {
        let (mut first, mut reach) = (DIRECT as u64 - 1, 1);
        std::array::from_fn(|depth| {
            (first, reach) = (first + reach, reach * self.geometry.pointers_per_block());
            Tree {
                slot: DIRECT + depth,
                first,
                reach,
            }
        })
    }

    fn tree_of(&self, block: u64) -> Option<Tree> {
        self.trees()
            .into_iter()
            .find(|tree| block < tree.first + tree.reach)
    }

    /// An indirect block. If it must be read, the next few of its `siblings` are read with it.
    fn table(
        &mut self,
        ino: Ino,
        pointer: u32,
        siblings: impl Iterator<Item = u32>,
    ) -> Attempt<Buf> {
        let run = self.check_pointer(ino, Run::new(pointer.into(), 1))?;
        self.block_among(run.start, |tx| {
            let siblings = siblings.take(TABLES_AT_ONCE).map(Block::from);
            Vec::from_iter(siblings.filter(|&block| tx.may_belong_to_file(Run::new(block, 1))))
        })
    }

    /// The span that `blocks` start with. It may end early where an indirect block does.
    pub fn span(&mut self, inode: &Inode, blocks: Range<u64>) -> Attempt<Span> {
        let most = blocks.end - blocks.start;
        let span = if blocks.start < DIRECT as u64 {
            Span::of(
                inode.pointers[blocks.start as usize..DIRECT]
                    .iter()
                    .copied(),
            )
        } else if let Some(tree) = self.tree_of(blocks.start) {
            self.span_in(inode, tree, blocks.start - tree.first, most)?
        } else {
            Span {
                start: None,
                len: most,
            }
        };
        let span = Span {
            len: span.len.min(most),
            ..span
        };
        if let Some(run) = span.run() {
            self.check_pointer(inode.ino, run)?;
        }
        Ok(span)
    }

    fn span_in(&mut self, inode: &Inode, tree: Tree, mut offset: u64, most: u64) -> Attempt<Span> {
        let (mut pointer, mut reach) = (inode.pointers[tree.slot], tree.reach);
        let mut parent: Option<(Buf, usize)> = None;
        while pointer != 0 {
            let siblings = parent
                .iter()
                .flat_map(|(table, at)| pointers(&table[*at..]));
            let table = self.table(inode.ino, pointer, siblings)?;
            reach /= self.geometry.pointers_per_block();
            let at = 4 * (offset / reach) as usize;
            if reach == 1 {
                return Ok(Span::of(pointers(&table[at..]).take(most as usize)));
            }
            (pointer, offset) = (get32(&table, at), offset % reach);
            parent = Some((table, at));
        }
        Ok(Span {
            start: None,
            len: reach - offset,
        })
    }

    /// Points the file's blocks from `first` on to `run`.
    pub fn map(&mut self, inode: &mut Inode, first: u64, run: Run) -> Attempt {
        let (mut next, mut targets) = (first, run.blocks().map(|block| block as u32));
        while next < first + run.len() {
            if next < DIRECT as u64 {
                inode.pointers[next as usize] = targets.next().unwrap_or_default();
                next += 1;
                continue;
            }
            let (leaf, at) = self.leaf(inode, next)?;
            for (slot, target) in self.edit(leaf)?[at..].chunks_exact_mut(4).zip(&mut targets) {
                put32(slot, 0, target);
                next += 1;
            }
        }
        Ok(())
    }

    /// The indirect block with the pointer to `block`, and where in it. Missing ones are made.
    fn leaf(&mut self, inode: &mut Inode, block: u64) -> Attempt<(Block, usize)> {
        let limit = self.geometry.largest_file();
        let tree = self.tree_of(block).ok_or(Error::FileTooLarge { limit })?;
        if inode.pointers[tree.slot] == 0 {
            inode.pointers[tree.slot] = self.allocate_structure(inode)? as u32;
        }
        let (mut pointer, mut reach) = (inode.pointers[tree.slot], tree.reach);
        let mut offset = block - tree.first;
        loop {
            let parent = Block::from(pointer);
            reach /= self.geometry.pointers_per_block();
            let at = 4 * (offset / reach) as usize;
            pointer = get32(&self.table(inode.ino, pointer, std::iter::empty())?, at);
            if reach == 1 {
                return Ok((parent, at));
            }
            if pointer == 0 {
                pointer = self.allocate_structure(inode)? as u32;
                put32(self.edit(parent)?, at, pointer);
            }
            offset %= reach;
        }
    }

    /// Frees blocks past the file's end, last first, and says whether none is left.
    pub fn trim(&mut self, inode: &mut Inode) -> Attempt<bool> {
        let keep = self.geometry.blocks_for(inode.size);
        let mut own = inode.pointers;
        let mut done = true;
        for tree in self.trees().into_iter().rev() {
            let slot = &mut own[tree.slot..=tree.slot];
            done = done
                && self.trim_tables(inode, slot, tree.reach, keep.saturating_sub(tree.first))?;
        }
        done = done && self.trim_data(inode, &mut own[..DIRECT], keep)?;
        inode.pointers = own;
        Ok(done)
    }

    /// Frees all but the first `keep` blocks under `slots`, each of which reaches `reach` blocks.
    fn trim_tables(
        &mut self,
        inode: &mut Inode,
        slots: &mut [u32],
        reach: u64,
        keep: u64,
    ) -> Attempt<bool> {
        for index in ((keep / reach) as usize..slots.len()).rev() {
            if slots[index] == 0 {
                continue;
            }
            let block = Block::from(slots[index]);
            let table = self.table(
                inode.ino,
                slots[index],
                slots[..index].iter().rev().copied(),
            )?;
            let mut children: Vec<_> = pointers(&table).collect();
            let keep = keep.saturating_sub(index as u64 * reach);
            let done = match reach / self.geometry.pointers_per_block() {
                1 => self.trim_data(inode, &mut children, keep)?,
                reach => self.trim_tables(inode, &mut children, reach, keep)?,
            };
            if children.iter().all(|&child| child == 0) {
                self.free(inode, Run::new(block, 1))?;
                slots[index] = 0;
            } else if !pointers(&table).eq(children.iter().copied()) {
                for (slot, child) in self.overwrite(block).chunks_exact_mut(4).zip(children) {
                    put32(slot, 0, child);
                }
            }
            if !done || (slots[index] == 0 && self.is_large()) {
                return Ok(false);
            }
        }
        Ok(true)
    }

    fn trim_data(&mut self, inode: &mut Inode, slots: &mut [u32], keep: u64) -> Attempt<bool> {
        let doomed = slots.get_mut(keep as usize..).unwrap_or_default();
        let runs = doomed.chunk_by_mut(|&a, &b| a != 0 && a.checked_add(1) == Some(b));
        for run in runs.rev().filter(|run| run[0] != 0) {
            if self.is_large() {
                return Ok(false);
            }
            self.free(inode, Run::new(run[0].into(), run.len() as u64))?;
            run.fill(0);
        }
        Ok(true)
    }
}
