//! One lock over all that is in memory, and all the waiting that must happen outside it.
//!
//! An operation is a closure that runs under the lock and sees only the cache. When it meets a
//! block that is not there, it stops, and all that it did is undone. Its thread lets go of the
//! lock, reads the block, and runs the closure again. So operations are atomic, there is no lock
//! order to get wrong, and a thread waits only for I/O that it needs itself.

mod cache;
mod commit;
mod dirty;
mod helpers;
mod mount;
mod waiting;

use std::collections::HashMap;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Mutex, MutexGuard};
use std::time::Duration;

use platform::Monitor;

pub use self::cache::Content;
pub use self::helpers::Chore;
pub use self::mount::read_superblock;
use self::waiting::{End, Sleepers};
use self::{cache::Cache, commit::Commits, dirty::Dirty, helpers::Chores};
use crate::device::{Blocks, Buf};
use crate::disk::{geometry::Geometry, superblock::HAS_ERRORS};
use crate::journal::Journal;
use crate::runs::{Block, RunSet};
use crate::tx::{Attempt, Space, Stop, Tx};
use crate::{Error, Ino, Result};

pub struct Engine {
    pub geometry: Geometry,
    pub limits: Limits,
    disk: Blocks,
    /// The blocks that no file may have: headers, bitmaps, inode tables and the journal.
    fixed: RunSet,
    /// The superblock's block as it was found, for the sake of a boot sector in it.
    head: Buf,
    /// Notified when there may be something for a helper to do.
    state: Monitor<State>,
    /// Only the thread whose turn it is to commit touches it.
    journal: Mutex<Option<Journal>>,
}

/// Bounds, in blocks, that follow from the size of the cache and of the journal.
pub struct Limits {
    pub cache: usize,
    pub read_ahead: usize,
    dirty_data: usize,
    /// A commit this large takes no further operation.
    commit: usize,
    commit_interval: Duration,
    /// While this is set, no commit has much more to write than `small`, of data or of metadata.
    pub keeps_commits_small: AtomicBool,
    small: usize,
}

impl Limits {
    fn dirty_data(&self) -> usize {
        self.unless_small(self.dirty_data, self.small)
    }

    fn commit(&self) -> usize {
        self.unless_small(self.commit, self.small / 2)
    }

    /// The journal is emptied once it holds so many blocks that are not in their place.
    fn backlog(&self) -> usize {
        self.unless_small(self.cache / 4, self.small / 2)
    }

    fn unless_small(&self, usual: usize, small: usize) -> usize {
        match self.keeps_commits_small.load(Ordering::Relaxed) {
            true => usual.min(small),
            false => usual,
        }
    }
}

pub struct State {
    pub cache: Cache,
    pub dirty: Dirty,
    pub space: Space,
    pub open: HashMap<Ino, Opened>,
    /// Files whose blocks are being freed, step by step. Nobody else changes their content.
    pub trimming: HashMap<Ino, Trimming>,
    /// Why nothing may be changed.
    pub read_only: Option<String>,
    chores: Chores,
    commits: Commits,
    sleepers: Sleepers,
}

#[derive(Default)]
pub struct Opened {
    pub count: usize,
    /// It has no name any more, and is deleted when it is closed.
    pub is_removed: bool,
}

pub enum Trimming {
    UnderWay,
    /// The file stays an orphan, and the next mount tries again.
    Failed,
}

type Guard<'a> = MutexGuard<'a, State>;

impl Engine {
    pub fn state(&self) -> Guard<'_> {
        self.state.lock()
    }

    /// Runs an operation that changes nothing on the disk.
    pub fn inspect<T>(&self, mut operation: impl FnMut(&mut Tx) -> Attempt<T>) -> Result<T> {
        // Keeps what was read for this operation in the cache, however busy the cache is.
        let mut fetched: Vec<(Block, Buf)> = Vec::new();
        let mut state = self.state();
        loop {
            state.cache.tick();
            let mut tx = Tx::new(&self.geometry, &self.fixed, &mut state);
            let outcome = operation(&mut tx);
            tx.end(outcome.is_ok());
            state = match outcome {
                Ok(value) => {
                    self.schedule(&mut state);
                    return Ok(value);
                }
                Err(Stop::Fail(error)) => {
                    if let Error::Damaged(what) = &error {
                        state.note_damage(what);
                    }
                    return Err(error);
                }
                Err(Stop::Miss(blocks, content)) => {
                    fetched.retain(|(block, _)| state.cache.was_just_used(*block));
                    self.fetch(state, &blocks, content, &mut fetched)?
                }
                Err(Stop::Busy) => self.wait(state, End::Truncation),
                Err(Stop::Commit) => {
                    drop(state);
                    self.commit()?;
                    self.state()
                }
            };
        }
    }

    /// Runs an operation whose changes go into the next commit.
    pub fn change<T>(&self, mut operation: impl FnMut(&mut Tx) -> Attempt<T>) -> Result<T> {
        self.allocate(|tx| {
            self.await_room_in_commit(tx)?;
            operation(tx)
        })
    }

    fn await_room_in_commit(&self, tx: &Tx) -> Attempt {
        match tx.state.uncommitted() < self.limits.commit() {
            true => Ok(()),
            false => Err(Stop::Commit),
        }
    }

    /// Runs an operation that may need space. If there is none, it waits for that of removed files.
    pub fn allocate<T>(&self, mut operation: impl FnMut(&mut Tx) -> Attempt<T>) -> Result<T> {
        let mut checked = |tx: &mut Tx| {
            tx.state.check_writable()?;
            operation(tx)
        };
        match self.inspect(&mut checked) {
            Err(Error::NoSpace { .. } | Error::NoInodes) => {
                self.finish_deletions();
                if self.state().space.awaits_commit() {
                    self.commit()?;
                }
                self.inspect(checked)
            }
            outcome => outcome,
        }
    }

    /// Reads `blocks` into the cache. The first is needed, and the others are likely to be.
    fn fetch<'a>(
        &'a self,
        mut state: Guard<'a>,
        blocks: &[Block],
        content: Content,
        fetched: &mut Vec<(Block, Buf)>,
    ) -> Result<Guard<'a>> {
        let needed = blocks[0];
        if let Some(ticket) = state.cache.read_of(needed) {
            return Ok(self.wait(state, End::Read(ticket)));
        }
        let (ticket, mut absent) = state.cache.expect(blocks);
        drop(state);
        absent.sort_unstable_by_key(|&(block, _)| block);
        let mut read = self.disk.read_into(&mut absent);
        if read.is_err() && absent.len() > 1 {
            // A bad sector among the guesses is no reason to fail.
            absent.retain(|&(block, _)| block == needed);
            read = self.disk.read_into(&mut absent);
        }
        let mut state = self.state();
        for (block, buf) in absent.iter().filter(|_| read.is_ok()) {
            state.cache.deliver(ticket, *block, buf.clone(), content);
        }
        state.cache.abandon(ticket, blocks);
        state.sleepers.wake(End::Read(ticket));
        read?;
        fetched.extend(absent);
        Ok(state)
    }

    /// Frees what lies past the end of an orphan, or all of it if it is removed and closed.
    pub fn trim(&self, ino: Ino) -> Result {
        let outcome = loop {
            let step = self.inspect(|tx| {
                tx.state.check_writable()?;
                self.await_room_in_commit(tx)?;
                tx.trim_orphan(ino)
            });
            match step {
                Ok(false) => {}
                done => break done.map(drop),
            }
        };
        let mut state = self.state();
        if outcome.is_err() {
            state.trimming.insert(ino, Trimming::Failed);
        }
        state.sleepers.wake(End::Truncation);
        outcome
    }
}

impl State {
    pub fn check_writable(&self) -> Result {
        (self.read_only.clone()).map_or(Ok(()), |reason| Err(Error::ReadOnly(reason)))
    }

    /// The blocks that the next commit will write to the journal.
    fn uncommitted(&self) -> usize {
        self.dirty.metadata.len() + self.space.dirty_blocks()
    }

    /// Marks the volume, so that e2fsck checks it in full.
    pub fn note_damage(&mut self, what: &str) {
        if self.read_only.is_none() && self.space.superblock().state & HAS_ERRORS == 0 {
            log::error!("the volume is damaged: {what}");
            self.space.mark_damaged();
        }
    }
}
