//! Making all changes so far durable, as one.
//!
//! A commit takes a snapshot under the lock and writes it outside, while operations go on. File
//! data is durable before the metadata that points to it: ext3 calls this ordered mode.

use std::collections::BTreeMap;
use std::io;

use platform::clock;
use units::Time;

use super::dirty::Scope;
use super::waiting::End;
use super::{Engine, Guard, State};
use crate::device::Buf;
use crate::disk::superblock::{CLEAN, Superblock};
use crate::runs::{Block, Run};
use crate::{Result, Timestamp, lock};

#[derive(Default)]
pub struct Commits {
    started: u64,
    finished: u64,
    /// When the oldest uncommitted change was made.
    pub dirty_since: Option<Time>,
    /// The same for the commit that is under way, or has failed.
    committing_since: Option<Time>,
    /// When the last commit ended, if the journal still holds it.
    pub logged_since: Option<Time>,
    /// The write error after which nothing is written any more.
    failure: Option<String>,
    /// What could not be written. Holding it keeps it in the cache, where it can still be read.
    stranded: Vec<(Block, Buf)>,
}

impl Commits {
    pub fn is_under_way(&self) -> bool {
        self.finished < self.started
    }

    pub fn check(&self) -> io::Result<()> {
        (self.failure.clone()).map_or(Ok(()), |failure| Err(io::Error::other(failure)))
    }
}

impl State {
    /// Stops all writing, so that the disk stays as of the last commit.
    pub(super) fn fail(&mut self, error: &io::Error, unwritten: Vec<(Block, Buf)>) {
        if self.commits.failure.is_none() {
            log::error!("a write failed, so the volume is now read-only: {error}");
            self.commits.failure = Some(error.to_string());
            self.read_only = Some(format!("a write failed: {error}"));
        }
        self.commits.stranded.extend(unwritten);
    }
}

struct Snapshot {
    metadata: BTreeMap<Block, Buf>,
    superblock: Superblock,
    freed: Vec<Run>,
}

impl Engine {
    /// Every change that was made before this moment is durable.
    pub fn durable_before(&self) -> Time {
        let commits = &self.state().commits;
        (commits.committing_since.or(commits.dirty_since)).unwrap_or_else(clock::now)
    }

    pub fn commit(&self) -> Result {
        self.commit_from(self.state(), false)
    }

    /// Commits, and empties the journal by writing all that it holds to its place.
    pub fn checkpoint(&self) -> Result {
        self.commit_from(self.state(), true)
    }

    pub(super) fn commit_from<'a>(&'a self, mut state: Guard<'a>, checkpoint: bool) -> Result {
        // The next commit to start has all that was done before this call, whoever makes it.
        let awaited = state.commits.started + 1;
        while state.commits.is_under_way() && (checkpoint || state.commits.finished < awaited) {
            state = self.wait(state, End::Commit);
        }
        state.commits.check()?;
        if !checkpoint && state.commits.finished >= awaited {
            return Ok(());
        }

        state.commits.started += 1;
        state.commits.committing_since = state.commits.dirty_since.take();
        let snapshot = (state.uncommitted() > 0).then(|| self.snapshot(&mut state));
        let batch = state.dirty.take(Scope::Everything);
        let written = (self.write_batch(state, batch))
            .and_then(|()| self.write_metadata(snapshot.as_ref(), checkpoint));

        let mut state = self.state();
        state.commits.finished += 1;
        state.commits.logged_since = (!checkpoint).then(clock::now);
        match &written {
            Ok(()) => {
                state.commits.committing_since = None;
                state.space.end_commit(&self.geometry);
            }
            Err(error) => {
                let unwritten = snapshot.into_iter().flat_map(|snapshot| snapshot.metadata);
                state.fail(error, unwritten.collect());
            }
        }
        state.sleepers.wake(End::Commit);
        self.state.notify_one();
        Ok(written?)
    }

    fn snapshot(&self, state: &mut State) -> Snapshot {
        let mut metadata = std::mem::take(&mut state.dirty.metadata);
        let freed = state.space.begin_commit(&self.geometry, &mut metadata);
        let mut superblock = state.space.superblock().clone();
        superblock.written_at.set(Timestamp::now().seconds as u32);
        Snapshot {
            metadata,
            superblock,
            freed,
        }
    }

    fn write_metadata(&self, snapshot: Option<&Snapshot>, checkpoint: bool) -> io::Result<()> {
        let disk = &self.disk;
        let mut journal = lock(&self.journal);
        match (snapshot, &mut *journal) {
            (None, _) => disk.flush()?,
            (Some(snapshot), None) => self.write_in_place(snapshot)?,
            (Some(snapshot), Some(journal)) => {
                let mut blocks = snapshot.metadata.clone();
                blocks.insert(self.geometry.superblock(), self.image(&snapshot.superblock));
                journal.commit(disk, blocks, &snapshot.freed)?;
            }
        }
        match &mut *journal {
            Some(journal) if checkpoint || journal.backlog() > self.limits.backlog() => {
                journal.checkpoint(disk)
            }
            _ => Ok(()),
        }
    }

    /// Without a journal, the volume is marked as unclean for as long as it is inconsistent.
    fn write_in_place(&self, snapshot: &Snapshot) -> io::Result<()> {
        let mut unclean = snapshot.superblock.clone();
        unclean.state &= !CLEAN;
        self.write_superblock(&unclean)?;
        self.disk
            .write(&Vec::from_iter(snapshot.metadata.clone()))?;
        self.disk.flush()?;
        self.write_superblock(&snapshot.superblock)
    }

    fn image(&self, superblock: &Superblock) -> Buf {
        let mut block = self.head.to_vec();
        superblock.write(&mut block);
        block.into()
    }

    /// Writes it durably, and not by way of the journal.
    pub(super) fn write_superblock(&self, superblock: &Superblock) -> io::Result<()> {
        self.disk
            .write_through(self.geometry.superblock(), &self.image(superblock))
    }
}
