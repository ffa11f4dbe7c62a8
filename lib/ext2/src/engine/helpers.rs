//! The work that no client waits for: reading ahead, writing behind, deleting and committing.

use std::collections::VecDeque;
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use platform::{Pool, clock};

use super::dirty::Scope;
use super::waiting::End;
use super::{Engine, State};
use crate::{Ino, Result};

static HELPERS: Pool = Pool::new("ext2");

pub enum Chore {
    /// Read these blocks of a file into the cache.
    ReadAhead(Ino, Range<u64>),
    /// Delete a removed file that is no longer open.
    Reap(Ino),
}

#[derive(Default)]
pub struct Chores {
    reads: VecDeque<(Ino, Range<u64>)>,
    closed: Vec<Ino>,
    /// Those that a thread has taken from `closed`.
    deleting: Vec<Ino>,
    helpers: usize,
    dismissed: bool,
}

/// Two keep the disk busy, and leave the other helpers to readers.
const MOST_FLIGHTS: usize = 2;
const MOST_DELETIONS: usize = 2;
/// A wish that has waited longer than so many others comes too late.
const MOST_READS: usize = 32;

impl Engine {
    pub fn add_chore(&self, state: &mut State, chore: Chore) {
        let chores = &mut state.chores;
        match chore {
            Chore::Reap(ino) => chores.closed.push(ino),
            Chore::ReadAhead(ino, blocks) => {
                if chores.reads.len() == MOST_READS {
                    chores.reads.pop_front();
                }
                chores.reads.push_back((ino, blocks));
            }
        }
        self.state.notify_one();
    }

    /// Wakes a helper if what was just done gives it work, or a new time to wake at.
    pub(super) fn schedule(&self, state: &mut State) {
        let is_dirty = state.uncommitted() > 0 || state.dirty.waiting() > 0;
        let became_dirty = is_dirty && state.commits.dirty_since.is_none();
        if became_dirty {
            state.commits.dirty_since = Some(clock::now());
        }
        if became_dirty || self.should_write(state) || self.commit_in(state) == Some(Duration::ZERO)
        {
            self.state.notify_one();
        }
    }

    fn should_write(&self, state: &State) -> bool {
        state.dirty.waiting() >= self.batch_len(state) && state.dirty.flights() < MOST_FLIGHTS
    }

    /// How soon a commit is due, or on an idle volume a checkpoint.
    fn commit_in(&self, state: &State) -> Option<Duration> {
        let commits = &state.commits;
        if commits.is_under_way() || state.read_only.is_some() {
            return None;
        }
        if state.uncommitted() >= self.limits.commit() / 2 {
            return Some(Duration::ZERO);
        }
        let since = commits.dirty_since.or(commits.logged_since)?;
        Some(
            self.limits
                .commit_interval
                .saturating_sub(clock::now() - since),
        )
    }

    pub fn add_helper(self: &Arc<Self>) -> Result {
        let engine = Arc::clone(self);
        let mut state = self.state();
        HELPERS
            .spawn(move || engine.help())
            .map_err(std::io::Error::from)?;
        state.chores.helpers += 1;
        Ok(())
    }

    /// A helper thread's life. It drops errors: a failed write stops the volume, which tells every
    /// later writer, and a failed read is tried again by whoever needs the block.
    fn help(&self) {
        let mut state = self.state();
        while !state.chores.dismissed {
            let commit_in = self.commit_in(&state);
            if commit_in == Some(Duration::ZERO) {
                let is_idle = state.commits.dirty_since.is_none();
                _ = self.commit_from(state, is_idle);
            } else if self.should_write(&state) {
                let scope = Scope::Part(Ino::ROOT, self.batch_len(&state));
                let batch = state.dirty.take(scope);
                self.schedule(&mut state);
                _ = self.write_batch(state, batch);
            } else if let Some((ino, blocks)) = state.chores.reads.pop_front() {
                drop(state);
                _ = self.inspect(|tx| tx.read_ahead(ino, blocks.clone()));
            } else if let Some(&ino) = state.chores.closed.last()
                && state.chores.deleting.len() < MOST_DELETIONS
            {
                drop(state);
                self.finish_deletion(ino);
            } else {
                drop((self.state).wait_for(state, commit_in.unwrap_or(Duration::MAX)));
            }
            state = self.state();
        }
        state.chores.helpers -= 1;
        state.sleepers.wake(End::Helper);
    }

    /// Returns once they have ended.
    pub fn dismiss_helpers(&self) {
        let mut state = self.state();
        state.chores.dismissed = true;
        self.state.notify_all();
        while state.chores.helpers > 0 {
            state = self.wait(state, End::Helper);
        }
    }

    /// Returns once all files are deleted that have been removed and closed so far.
    pub fn finish_deletions(&self) {
        let state = self.state();
        let doomed = [&state.chores.deleting[..], &state.chores.closed].concat();
        drop(state);
        // The newest is at the front of the list of orphans.
        doomed
            .into_iter()
            .rev()
            .for_each(|ino| self.finish_deletion(ino));
    }

    /// Returns once `ino` is deleted, if it has been removed and closed.
    pub fn finish_deletion(&self, ino: Ino) {
        let mut state = self.state();
        if let Some(index) = state.chores.closed.iter().rposition(|&other| other == ino) {
            state.chores.closed.remove(index);
            state.chores.deleting.push(ino);
            drop(state);
            if let Err(error) = self.trim(ino) {
                log::warn!("{ino} was removed, but its space is not free yet: {error}");
            }
            state = self.state();
            state.chores.deleting.retain(|&other| other != ino);
            state.sleepers.wake(End::Truncation);
        }
        while state.chores.deleting.contains(&ino) {
            state = self.wait(state, End::Truncation);
        }
    }
}

impl State {
    /// Whether `ino` is on its way out, or is being cut short.
    pub fn is_being_freed(&self, ino: Ino) -> bool {
        let chores = &self.chores;
        self.trimming.contains_key(&ino)
            || chores.closed.contains(&ino)
            || chores.deleting.contains(&ino)
    }
}
