//! Makes what qasd has written for a recording part of its file, and keeps space claimed ahead of it.
//!
//! qasd tells nobody but the client of its progress, so a thread has to ask. The stream never waits
//! for that thread, and neither does any client's question.

use std::collections::{BTreeSet, VecDeque};
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use dropsfs_api::Recorded;
use dropsfs_api::protocol::asking_interval;
use ext2::{BlockDevice, Claim, File, Ino, Timestamp};
use platform::{Monitor, Pool, clock};
use qasd_api::{Extent, Grant, Progress, Stream};
use units::{Bandwidth, Bytes, Time};

use super::requests;
use crate::commits::SmallCommits;
use crate::data::{Inode, direct, overlap, range_at, widen};
use crate::failure::{Failure, Result};

/// How far ahead of the disk an open-ended recording claims, while space is plentiful.
pub const CLAIM_AHEAD: Duration = Duration::from_secs(60);
/// A client that wants to wait longer asks again, so that no call holds up a shutdown.
const LONGEST_WAIT: Duration = Duration::from_secs(1);

static THREADS: Pool = Pool::new("recorder");

/// What the disk may need a place for before the recorder has looked again.
pub fn least_ahead(grant: Grant) -> Bytes {
    (grant.bandwidth()).over((grant.period + asking_interval(&grant)) * 2)
}

/// The right to record one file. It is held until the recording is durable.
pub struct Exclusive {
    pub recorded: Arc<Monitor<BTreeSet<Ino>>>,
    pub ino: Ino,
}

/// Where a recording goes.
pub struct Target {
    pub stream: Arc<Stream>,
    pub inode: Arc<Inode>,
    pub file: File,
    pub claim: Arc<Claim>,
    /// Where in the file the stream begins.
    pub from: Bytes,
    pub limit: Option<Bytes>,
    pub _small_commits: SmallCommits,
    pub _exclusive: Exclusive,
}

pub struct Recorder(Monitor<State>);

struct State {
    recorded: Recorded,
    /// Until the recording is over.
    target: Option<Arc<Target>>,
    bandwidth: Bandwidth,
    /// The sizes that are attached and not yet durable, each with its time.
    uncommitted: VecDeque<(Time, Bytes)>,
    is_ending: bool,
    failure: Option<Failure>,
    /// After a restart of qasd, its space is kept for its client's return.
    _claim: Option<Arc<Claim>>,
}

impl Recorder {
    pub fn start(target: Target, bandwidth: Bandwidth) -> Result<Arc<Self>> {
        target.lay_out(target.from)?;
        let target = Arc::new(target);
        let recorder = Arc::new(Self(Monitor::new(State {
            recorded: Recorded {
                size: target.from,
                durable: target.from,
                ..Recorded::default()
            },
            target: Some(Arc::clone(&target)),
            bandwidth,
            uncommitted: VecDeque::new(),
            is_ending: false,
            failure: None,
            _claim: None,
        })));
        let own = Arc::clone(&recorder);
        THREADS.spawn(move || own.run(target))?;
        Ok(recorder)
    }

    pub fn recorded(&self) -> Result<Recorded> {
        let mut state = self.0.lock();
        state.note_commits();
        state.failure.clone().map_or(Ok(state.recorded), Err)
    }

    pub fn change(&self, stream: &Stream, bandwidth: Bandwidth) -> Result<Grant> {
        let state = self.0.lock();
        let ahead = (state.target.as_ref()).map(|target| target.extents_from(state.recorded.size));
        drop(state);
        let grant = requests::change(stream, bandwidth, &ahead.unwrap_or_default())?;
        self.0.lock().bandwidth = bandwidth;
        Ok(grant)
    }

    /// A client that has returned writes again what it had sent. This puts it into the space that was
    /// claimed for it, as best effort, and says whether there was such space.
    pub fn rewrite(&self, offset: Bytes, data: &[u8]) -> Result<bool> {
        let (target, range) = (self.0.lock().target.clone(), range_at(offset, data.len())?);
        let Some(Target { inode, claim, .. }) = target.as_deref().filter(|target| {
            let before = target.claim.range().start..target.from;
            overlap(&before, &range) == widen(&range, target.inode.store.block_size)
        }) else {
            return Ok(false);
        };
        let locked = inode.lock_for_write(&range, Bytes::ZERO)?;
        let part = |it: Extent| (it.at, &data[it.offset.as_usize()..][..it.size.as_usize()]);
        let places = direct::stored(claim.within(range.clone()), offset);
        let batch = Vec::from_iter(places.into_iter().map(part));
        inode.store.device.write(&batch).map_err(ext2::Error::Io)?;
        direct::attach(inode, &locked, claim, &range, Timestamp::now()).map(|()| true)
    }

    /// Has the disk write no more. What it has written is kept.
    pub fn end(&self) {
        self.0.lock().is_ending = true;
        self.0.notify_all();
    }

    /// Ends it, and says how it went if it is durable `within` a time.
    pub fn finish(&self, within: Duration) -> Result<Option<Recorded>> {
        self.end();
        let is_over = |state: &mut State| state.target.is_none();
        let is_over = is_over(&mut self.0.wait_until_within(within.min(LONGEST_WAIT), is_over));
        Ok(is_over.then_some(self.recorded()?))
    }

    fn run(&self, target: Arc<Target>) {
        self.note(self.follow(&target));
        // This fails only if qasd has ended, and then it writes no more either.
        _ = target.stream.leave();
        self.note(target.file.sync().map_err(Failure::from));
        let mut state = self.0.lock();
        match state.failure {
            None => state.recorded.durable = state.recorded.size,
            Some(Failure::Restart) => state._claim = Some(Arc::clone(&target.claim)),
            Some(_) => {}
        }
        drop(target);
        state.target = None;
        self.0.notify_all();
    }

    fn follow(&self, target: &Target) -> Result {
        let interval = asking_interval(&target.stream.grant());
        loop {
            let is_last = self
                .0
                .wait_until_within(interval, |it| it.is_ending)
                .is_ending;
            let progress = target.stream.progress()?;
            let (before, settled) = (self.recorded()?.size, target.from + progress.settled);
            let mut state = self.0.lock();
            (state.recorded.size, state.recorded.account) = (settled, progress.account);
            drop(state);
            if settled > before {
                target.attach(before, &progress)?;
                self.0.lock().uncommitted.push_back((clock::now(), settled));
                target.inode.store.commits.request();
            }
            if is_last || progress.ended {
                return Ok(());
            }
            if target.limit.is_none() && target.claim_ahead(settled)? {
                // If there is no time for the breaks in the new space, the client has to wait for them.
                let bandwidth = self.0.lock().bandwidth;
                _ = self.change(&target.stream, bandwidth);
            }
            if target.limit.is_none() && settled == target.claim.range().end {
                let ino = target.file.ino();
                log::warn!("the recording of {ino} ends, since the volume is full");
                return Ok(());
            }
        }
    }

    pub fn note(&self, outcome: Result) {
        if let Err(failure) = outcome {
            if !matches!(failure, Failure::Restart) {
                log::error!("a recording has failed: {failure}");
            }
            self.0.lock().failure.get_or_insert(failure);
        }
    }
}

impl State {
    fn note_commits(&mut self) {
        let volume = self.target.as_ref().map(|it| &it.inode.store.volume);
        let durable_before = volume.map_or(Time::ZERO, |volume| volume.durable_before());
        while let Some(&(attached, size)) = self.uncommitted.front()
            && attached < durable_before
        {
            self.recorded.durable = size;
            self.uncommitted.pop_front();
        }
    }
}

impl Target {
    /// The places that are claimed from `start` on, as the stream counts.
    fn extents_from(&self, start: Bytes) -> Vec<Extent> {
        direct::stored(self.claim.within(start..self.claim.range().end), self.from)
    }

    fn lay_out(&self, start: Bytes) -> Result {
        let end = self.limit.unwrap_or(self.claim.range().end) - self.from;
        Ok((self.stream).lay_out(&self.extents_from(start), end, self.limit.is_some())?)
    }

    /// Attaches what the disk has written from `start` on. What was lost stays a hole.
    fn attach(&self, mut start: Bytes, progress: &Progress) -> Result {
        let (inode, end) = (&self.inode, progress.settled..progress.settled);
        inode.settle();
        for lost in progress.lost.iter().chain([&end]) {
            let written = start..self.from + lost.start;
            if !written.is_empty() {
                let locked = inode.lock_for_write(&written, Bytes::ZERO)?;
                direct::attach(inode, &locked, &self.claim, &written, Timestamp::now())?;
                self.show_to_mappings(&written)?;
            }
            start = self.from + lost.end;
        }
        match inode.stat()?.size < start {
            true => inode.truncate(&self.file, start, true),
            false => Ok(()),
        }
    }

    fn show_to_mappings(&self, written: &Range<Bytes>) -> Result {
        if !self.inode.regions.is_empty() {
            let mut data = vec![0; (written.end - written.start).as_usize()];
            self.inode.read_cached(written.start, &mut data)?;
            self.inode.regions.show(written.start, &data);
        }
        Ok(())
    }

    /// Says whether it has claimed more. As space runs short, it claims less at a time, so that other
    /// writers get their share.
    fn claim_ahead(&self, settled: Bytes) -> Result<bool> {
        let (grant, claimed) = (self.stream.grant(), self.claim.range().end);
        let share = Bytes(self.inode.store.volume.usage().free.0 / 8);
        let wanted = (grant.bandwidth().over(CLAIM_AHEAD).min(share)).max(least_ahead(grant));
        let block = self.file.stat()?.block_size.max(grant.request_size);
        let mut more = (settled + wanted).round_up(block).saturating_sub(claimed);
        while more > Bytes::ZERO {
            match self.claim.extend(claimed + more) {
                Ok(()) => return self.lay_out(claimed).map(|()| true),
                Err(ext2::Error::NoSpace { .. } | ext2::Error::FileTooLarge { .. }) => {
                    more = Bytes(more.0 / 2).round_down(grant.request_size);
                }
                Err(error) => return Err(error.into()),
            }
        }
        Ok(false)
    }
}

impl Drop for Exclusive {
    fn drop(&mut self) {
        self.recorded.lock().remove(&self.ino);
        self.recorded.notify_all();
    }
}
