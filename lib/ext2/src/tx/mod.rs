//! Transactions: what operations do to the volume, in memory and all or nothing.
//!
//! Nothing here waits or does I/O. Code that needs a block just asks for it with `?`; if the block
//! is not in the cache, the engine reads it and starts the transaction again. A transaction changes
//! only a bounded number of blocks, so long operations are series of them.

mod allocate;
mod attributes;
mod data;
mod directory;
mod indexed;
mod inodes;
mod map;
mod names;
mod orphans;
mod search;
mod space;

use std::collections::BTreeMap;

pub use self::space::{Pin, Space};
use crate::device::Buf;
use crate::disk::geometry::Geometry;
use crate::engine::{Content, State};
use crate::error::{damaged, ensure};
use crate::runs::{Block, Run, RunSet};
use crate::{Error, Ino, Result, Timestamp};

pub type Attempt<T = ()> = Result<T, Stop>;

/// Why a transaction was undone. In all cases but the first, it is tried again.
pub enum Stop {
    Fail(Error),
    /// It needs the first of these blocks, and probably the others.
    Miss(Vec<Block>, Content),
    /// It needs a file that is being truncated.
    Busy,
    /// The next commit is full.
    Commit,
}

impl From<Error> for Stop {
    fn from(error: Error) -> Self {
        Self::Fail(error)
    }
}

pub struct Tx<'a> {
    pub geometry: &'a Geometry,
    /// Only `space` is undone. A transaction changes the rest last, when it can no longer stop.
    pub state: &'a mut State,
    pub now: Timestamp,
    /// Whether it may use the blocks that the volume reserves for root.
    pub privileged: bool,
    /// How many of the promised blocks were promised to it.
    pub allowance: u64,
    fixed: &'a RunSet,
    metadata: BTreeMap<Block, Buf>,
    data: BTreeMap<Block, (Ino, Buf)>,
    freed: Vec<(Ino, Run)>,
    freed_blocks: u64,
    damage: Option<String>,
}

impl<'a> Tx<'a> {
    pub fn new(geometry: &'a Geometry, fixed: &'a RunSet, state: &'a mut State) -> Self {
        Self {
            geometry,
            state,
            now: Timestamp::now(),
            privileged: true,
            allowance: 0,
            fixed,
            metadata: BTreeMap::new(),
            data: BTreeMap::new(),
            freed: Vec::new(),
            freed_blocks: 0,
            damage: None,
        }
    }

    /// Keeps all that it did, or nothing.
    pub fn end(self, keep: bool) {
        if !keep {
            return;
        }
        let State {
            cache,
            dirty,
            space,
            ..
        } = &mut *self.state;
        space.keep(self.geometry);
        for (&block, buf) in &self.metadata {
            dirty.metadata.insert(block, buf.clone());
            cache.put(block, buf.clone(), Content::Metadata);
        }
        for (&block, (ino, buf)) in &self.data {
            dirty.put_data(*ino, block, buf.clone());
            cache.put(block, buf.clone(), Content::Data);
        }
        for &(ino, run) in &self.freed {
            for block in run.blocks() {
                cache.discard(block);
                dirty.metadata.remove(&block);
            }
            // A stream may yet read these blocks, and must not find another file's old data.
            if !space.is_pinned(ino) {
                dirty.forget_data(ino, run);
            }
        }
    }

    /// Whether a long operation should leave the rest to its next transaction.
    pub fn is_large(&self) -> bool {
        self.metadata.len() >= 64 || self.freed_blocks >= 16_384
    }

    /// A block of metadata. If it must be read, those that `nearby` names are read with it.
    fn block_among<I>(&mut self, block: Block, nearby: impl FnOnce(&mut Self) -> I) -> Attempt<Buf>
    where
        I: IntoIterator<Item = Block>,
    {
        let own = self.metadata.get(&block).cloned();
        own.or_else(|| self.state.cache.get(block)).ok_or_else(|| {
            let blocks = [block].into_iter().chain(nearby(self));
            Stop::Miss(blocks.collect(), Content::Metadata)
        })
    }

    fn block(&mut self, block: Block) -> Attempt<Buf> {
        self.block_among(block, |_| None)
    }

    fn edit(&mut self, block: Block) -> Attempt<&mut [u8]> {
        let current = self.block(block)?;
        let copy = || self.state.cache.buffer_with(&current);
        let own = self.metadata.entry(block).or_insert_with(copy);
        drop(current);
        Ok(Buf::make_mut(own))
    }

    /// Zeroes a block of metadata without reading it.
    fn overwrite(&mut self, block: Block) -> &mut [u8] {
        let zeros = self.state.cache.buffer_with(&[]);
        self.metadata.remove(&block);
        Buf::make_mut(self.metadata.entry(block).or_insert(zeros))
    }

    fn may_belong_to_file(&self, run: Run) -> bool {
        run.start > 0 && run.end <= self.geometry.blocks && !self.fixed.overlaps(run)
    }

    /// Every pointer that is read from the disk passes here before it is followed or freed.
    fn check_pointer(&self, ino: Ino, run: Run) -> Result<Run> {
        ensure!(
            self.may_belong_to_file(run),
            damaged!(
                "{ino} points to block {}, which no file can have",
                run.start
            )
        );
        Ok(run)
    }
}

impl Drop for Tx<'_> {
    fn drop(&mut self) {
        self.state.space.undo(self.geometry);
        if let Some(what) = &self.damage {
            self.state.note_damage(what);
        }
    }
}
