//! The work that no client waits for: reading ahead, writing behind, deleting and committing.

use std::collections::VecDeque;
use std::ops::Range;
use std::sync::PoisonError;
use std::time::{Duration, Instant};

use super::dirty::Scope;
use super::{Engine, State};
use crate::Ino;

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
    dismissed: bool,
}

/// Two keep the disk busy, and leave the other helpers to readers.
const MOST_FLIGHTS: usize = 2;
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
        self.work.notify_one();
    }

    /// Wakes a helper if what was just done gives it work, or a new time to wake at.
    pub(super) fn schedule(&self, state: &mut State) {
        let is_dirty = state.uncommitted() > 0 || state.dirty.waiting() > 0;
        let became_dirty = is_dirty && state.commits.dirty_since.is_none();
        if became_dirty {
            state.commits.dirty_since = Some(Instant::now());
        }
        if became_dirty || self.should_write(state) || self.commit_in(state) == Some(Duration::ZERO)
        {
            self.work.notify_one();
        }
    }

    fn should_write(&self, state: &State) -> bool {
        state.dirty.waiting() >= self.batch_len() && state.dirty.flights() < MOST_FLIGHTS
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
        Some(self.limits.commit_interval.saturating_sub(since.elapsed()))
    }

    /// A helper thread's life. It drops errors: a failed write stops the volume, which tells every
    /// later writer, and a failed read is tried again by whoever needs the block.
    pub fn help(&self) {
        let mut state = self.state();
        while !state.chores.dismissed {
            let commit_in = self.commit_in(&state);
            if commit_in == Some(Duration::ZERO) {
                let is_idle = state.commits.dirty_since.is_none();
                _ = self.commit_from(state, is_idle);
            } else if self.should_write(&state) {
                let batch = state.dirty.take(Scope::Part(Ino::ROOT, self.batch_len()));
                self.schedule(&mut state);
                _ = self.write_batch(state, batch);
            } else if let Some((ino, blocks)) = state.chores.reads.pop_front() {
                drop(state);
                _ = self.inspect(|tx| tx.read_ahead(ino, blocks.clone()));
            } else if !state.chores.closed.is_empty() {
                drop(state);
                self.reap_closed();
            } else {
                let sleep = commit_in.unwrap_or(Duration::from_secs(3600));
                let woken = self.work.wait_timeout(state, sleep);
                drop(woken.unwrap_or_else(PoisonError::into_inner));
            }
            state = self.state();
        }
    }

    pub fn dismiss_helpers(&self) {
        self.state().chores.dismissed = true;
        self.work.notify_all();
    }

    /// Deletes the removed files that were closed since.
    pub fn reap_closed(&self) {
        let next = || self.state().chores.closed.pop();
        while let Some(ino) = next() {
            if let Err(error) = self.trim(ino) {
                log::warn!("{ino} was removed, but its space is not free yet: {error}");
            }
        }
    }
}
