//! What is newer in memory than on the disk, and how file data gets there.

use std::collections::{BTreeMap, BTreeSet};
use std::io;

use platform::clock;
use units::Time;

use super::waiting::End;
use super::{Engine, Guard, State};
use crate::device::Buf;
use crate::runs::{Block, Run, RunSet};
use crate::{Ino, Result};

#[derive(Default)]
pub struct Dirty {
    /// Reaches its place only by way of a commit.
    pub metadata: BTreeMap<Block, Buf>,
    /// May be written at any time, and must be before the next commit.
    data: BTreeMap<(Ino, Block), Buf>,
    flights: BTreeMap<u64, Flight>,
    next_flight: u64,
    /// The blocks that had lately been written at that time. Older ones count for ever less.
    written: (Time, f64),
}

/// Data that is being written.
struct Flight {
    files: BTreeSet<Ino>,
    blocks: RunSet,
}

/// Data that one thread has undertaken to write.
pub struct Batch {
    flight: u64,
    /// The earlier flights that must end first.
    after: Vec<u64>,
    pub blocks: Vec<(Block, Buf)>,
}

/// Which data to write.
#[derive(Clone, Copy)]
pub enum Scope {
    Everything,
    File(Ino),
    /// So many blocks, starting with those of a file.
    Part(Ino, usize),
}

fn of_file(ino: Ino) -> std::ops::RangeInclusive<(Ino, Block)> {
    (ino, 0)..=(ino, Block::MAX)
}

impl Dirty {
    pub fn put_data(&mut self, ino: Ino, block: Block, buf: Buf) {
        self.data.insert((ino, block), buf);
    }

    pub fn has_data(&self, ino: Ino, block: Block) -> bool {
        self.data.contains_key(&(ino, block))
    }

    pub fn forget_data(&mut self, ino: Ino, run: Run) {
        while let Some((&key, _)) = self.data.range((ino, run.start)..(ino, run.end)).next() {
            self.data.remove(&key);
        }
    }

    /// The blocks of data that nobody is writing yet.
    pub fn waiting(&self) -> usize {
        self.data.len()
    }

    pub fn flights(&self) -> usize {
        self.flights.len()
    }

    /// About as many blocks as the disk has taken in the last second.
    fn written_lately(&self) -> f64 {
        let (then, blocks) = self.written;
        blocks * (-(clock::now() - then).as_secs_f64()).exp()
    }

    fn unwritten(&self) -> usize {
        let flying = self.flights.values().map(|flight| flight.blocks.len());
        self.waiting() + flying.sum::<u64>() as usize
    }

    pub fn take(&mut self, scope: Scope) -> Batch {
        let keys = |range| self.data.range(range).map(|(key, _)| *key);
        let keys: Vec<_> = match scope {
            Scope::Everything => self.data.keys().copied().collect(),
            Scope::File(ino) => keys(of_file(ino)).collect(),
            Scope::Part(ino, count) => {
                let others = self.data.keys().copied().filter(|key| key.0 != ino);
                keys(of_file(ino)).chain(others).take(count).collect()
            }
        };
        let own = Flight {
            files: keys.iter().map(|key| key.0).collect(),
            blocks: keys.iter().map(|key| Run::new(key.1, 1)).collect(),
        };
        let comes_first = |other: &Flight| match scope {
            Scope::Everything => true,
            Scope::File(ino) => other.files.contains(&ino),
            Scope::Part(..) => own.blocks.iter().any(|run| other.blocks.overlaps(run)),
        };
        let after = (self.flights.iter())
            .filter_map(|(&id, other)| comes_first(other).then_some(id))
            .collect();
        let blocks: BTreeMap<_, _> = (keys.into_iter())
            .filter_map(|key| Some((key.1, self.data.remove(&key)?)))
            .collect();
        self.next_flight += 1;
        self.flights.insert(self.next_flight, own);
        Batch {
            flight: self.next_flight,
            after,
            blocks: blocks.into_iter().collect(),
        }
    }
}

impl Engine {
    /// Writes `batch` once its turn has come.
    pub(super) fn write_batch<'a>(&'a self, mut state: Guard<'a>, batch: Batch) -> io::Result<()> {
        while (batch.after.iter()).any(|flight| state.dirty.flights.contains_key(flight)) {
            state = self.wait(state, End::Write);
        }
        let mut written = state.commits.check();
        if written.is_ok() && !batch.blocks.is_empty() {
            drop(state);
            written = self.disk.write(&batch.blocks);
            state = self.state();
            let blocks = state.dirty.written_lately() + batch.blocks.len() as f64;
            state.dirty.written = (clock::now(), blocks);
        }
        state.dirty.flights.remove(&batch.flight);
        if let Err(error) = &written {
            state.fail(error, batch.blocks);
        }
        state.sleepers.wake(End::Write);
        self.schedule(&mut state);
        written
    }

    /// Returns once the disk has all data that was written to a file before.
    pub fn write_back(&self, ino: Ino) -> Result {
        let mut state = self.state();
        let batch = state.dirty.take(Scope::File(ino));
        Ok(self.write_batch(state, batch)?)
    }

    /// Drops the cached copies of blocks that were written past the cache.
    pub fn forget_cached(&self, ino: Ino, run: Run) {
        let mut state = self.state();
        for block in run.blocks() {
            if !state.dirty.has_data(ino, block) {
                state.cache.discard(block);
            }
        }
    }

    /// The blocks that are written behind at a time.
    pub(super) fn batch_len(&self, state: &State) -> usize {
        self.dirty_limit(state) / 4
    }

    /// A commit must first write all dirty data. So there is no more of that than the disk has lately
    /// written in a second, which under a flood is little.
    fn dirty_limit(&self, state: &State) -> usize {
        let lately = state.dirty.written_lately() as usize;
        (self.limits.dirty_data()).min(lately.max(self.limits.small))
    }

    /// Keeps a writer from running ahead of the disk. One that wrote little passes a greedy one.
    pub fn throttle(&self, ino: Ino, wrote: u64) -> Result {
        let mut state = self.state();
        let is_modest = wrote < self.limits.dirty_data() as u64 / 16;
        while state.dirty.unwritten() > self.dirty_limit(&state) * if is_modest { 2 } else { 1 } {
            let batch_len = self.batch_len(&state);
            if state.dirty.waiting() < batch_len {
                state = self.wait(state, End::Write);
            } else {
                let batch = state.dirty.take(Scope::Part(ino, batch_len));
                self.write_batch(state, batch)?;
                state = self.state();
            }
        }
        Ok(())
    }
}
