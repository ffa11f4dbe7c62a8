//! Makes what qasd has written for a recording part of its file, and durable.
//!
//! One thread follows qasd and keeps space claimed ahead of it. Another attaches and commits, which
//! is best effort and may be slow. So no commit can hold up the stream, and no client's question
//! waits for either. qasd tells nobody but the client of its progress, so the first has to ask.

use std::ops::Range;
use std::sync::{Arc, Condvar, Mutex, MutexGuard, PoisonError};
use std::thread;
use std::time::Duration;

use dropsfs_api::Recorded;
use dropsfs_api::protocol::asking_interval;
use ext2::{Claim, File, Volume};
use platform::{Errno, clock, lock, process};
use qasd_api::{Grant, Progress};
use units::{Bytes, Time};

use super::for_qasd;
use super::turns::Turn;
use crate::commits::SmallCommits;
use crate::failure::{Failure, Result};

/// How far ahead of the disk an open-ended recording claims, while space is plentiful.
pub const CLAIM_AHEAD: Duration = Duration::from_secs(60);
/// All recordings save on the same ticks of the clock, and so share their commits.
const SAVE_INTERVAL: Duration = Duration::from_secs(1);
/// A client that wants to wait longer asks again, so that no call holds up a shutdown.
const LONGEST_WAIT: Duration = Duration::from_secs(1);

/// What the disk may need a place for before the keeper has looked again.
pub fn least_ahead(grant: Grant) -> Bytes {
    grant
        .bandwidth()
        .over((grant.period + asking_interval(&grant)) * 2)
}

fn next_tick(now: Time) -> Time {
    let interval = SAVE_INTERVAL.as_nanos() as u64;
    Time::from_nanos((now.as_nanos() + 1).next_multiple_of(interval))
}

/// What a recording is written on. It is given back when the recording has been saved.
pub struct Tape {
    pub stream: Arc<qasd_api::Stream>,
    pub volume: Arc<Volume>,
    pub file: File,
    pub claim: Claim,
    /// The claim grows by whole ones of these.
    pub block: Bytes,
    /// Where in the file the stream begins.
    pub from: Bytes,
    pub limit: Option<Bytes>,
    pub _small_commits: SmallCommits,
    pub _turn: Turn,
}

pub struct Keeper {
    state: Mutex<State>,
    /// Signalled when the phase changes.
    changed: Condvar,
    /// Signalled when a save is due, or the last one.
    save_due: Condvar,
}

struct State {
    recorded: Recorded,
    /// Written, and not yet attached.
    written: Vec<Range<Bytes>>,
    is_save_due: bool,
    phase: Phase,
    failure: Option<Failure>,
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Phase {
    Running,
    /// It has been asked to end.
    Ending,
    /// The disk writes no more for it.
    Left,
    /// It is saved, and its unused space is free.
    Over,
}

impl Keeper {
    pub fn start(tape: Tape) -> Result<Arc<Self>> {
        tape.lay_out(tape.from)?;
        let keeper = Arc::new(Self {
            state: Mutex::new(State {
                recorded: Recorded {
                    size: tape.from,
                    durable: tape.from,
                    ..Recorded::default()
                },
                written: Vec::new(),
                is_save_due: false,
                phase: Phase::Running,
                failure: None,
            }),
            changed: Condvar::new(),
            save_due: Condvar::new(),
        });
        let own = Arc::clone(&keeper);
        let thread = thread::Builder::new().name("keeper".into());
        process::without_exit(|| thread.spawn(move || own.keep(tape))).map_err(Errno::from)?;
        Ok(keeper)
    }

    pub fn recorded(&self) -> Result<Recorded> {
        let state = lock(&self.state);
        state.failure.clone().map_or(Ok(state.recorded), Err)
    }

    /// Has the disk write no more. What it has written is kept.
    pub fn end(&self) {
        self.reach(Phase::Ending);
    }

    /// Ends it, and says how it went if it is saved `within` a time.
    pub fn finish(&self, within: Duration) -> Result<Option<Recorded>> {
        self.end();
        let is_over = self.wait_for(Phase::Over, within.min(LONGEST_WAIT)).phase == Phase::Over;
        Ok(is_over.then_some(self.recorded()?))
    }

    fn keep(&self, tape: Tape) {
        thread::scope(|scope| {
            let saver = thread::Builder::new().name("saver".into());
            let save = || self.note(self.save(&tape));
            match process::without_exit(|| saver.spawn_scoped(scope, save)) {
                Ok(_) => self.note(self.follow(&tape)),
                Err(error) => self.note(Err(Errno::from(error).into())),
            }
            // This fails only if qasd has ended, and then it writes no more either.
            _ = tape.stream.leave();
            self.reach(Phase::Left);
        });
        drop(tape);
        self.reach(Phase::Over);
    }

    fn follow(&self, tape: &Tape) -> Result {
        let interval = asking_interval(&tape.stream.grant());
        loop {
            let now = clock::now();
            let tick = next_tick(now);
            let is_last =
                self.wait_for(Phase::Ending, interval.min(tick - now)).phase >= Phase::Ending;
            let progress = tape.stream.progress()?;
            let settled = lock(&self.state).take_in(&progress, tape.from);
            if clock::now() >= tick {
                self.ask_to_save();
            }
            if is_last || progress.ended {
                return Ok(());
            }
            if tape.limit.is_none() {
                tape.claim_ahead(settled)?;
                if settled == tape.claim.range().end {
                    log::warn!(
                        "the recording of {} ends, since the volume is full",
                        tape.file.ino()
                    );
                    return Ok(());
                }
            }
        }
    }

    fn ask_to_save(&self) {
        let mut state = lock(&self.state);
        if state.recorded.size > state.recorded.durable {
            state.is_save_due = true;
            drop(state);
            self.save_due.notify_one();
        }
    }

    fn save(&self, tape: &Tape) -> Result {
        loop {
            let is_idle = |state: &mut State| !state.is_save_due && state.phase < Phase::Left;
            let waited = self.save_due.wait_while(lock(&self.state), is_idle);
            let mut state = waited.unwrap_or_else(PoisonError::into_inner);
            state.is_save_due = false;
            let (written, phase) = (std::mem::take(&mut state.written), state.phase);
            let Recorded { size, durable, .. } = state.recorded;
            drop(state);
            if size > durable {
                written
                    .into_iter()
                    .try_for_each(|range| tape.claim.attach_padded(range))?;
                if tape.file.stat()?.size < size {
                    tape.file.truncate(size)?;
                }
                tape.file.sync()?;
                lock(&self.state).recorded.durable = size;
            }
            if phase == Phase::Left {
                return Ok(());
            }
        }
    }

    fn note(&self, outcome: Result) {
        if let Err(failure) = outcome {
            if failure.0.errno() != Errno::STALE {
                log::error!("a recording has failed: {}", failure.0);
            }
            lock(&self.state).failure.get_or_insert(failure);
            self.end();
        }
    }

    fn reach(&self, phase: Phase) {
        let mut state = lock(&self.state);
        state.phase = state.phase.max(phase);
        self.changed.notify_all();
        self.save_due.notify_one();
    }

    fn wait_for(&self, phase: Phase, limit: Duration) -> MutexGuard<'_, State> {
        let waited = (self.changed)
            .wait_timeout_while(lock(&self.state), limit, |state| state.phase < phase);
        waited.unwrap_or_else(PoisonError::into_inner).0
    }
}

impl State {
    /// Returns how far the disk has come. What was lost is never attached, and so stays a hole.
    fn take_in(&mut self, progress: &Progress, from: Bytes) -> Bytes {
        let end = progress.settled..progress.settled;
        for lost in progress.lost.iter().chain([&end]) {
            let good = self.recorded.size..from + lost.start;
            match self.written.last_mut() {
                _ if good.is_empty() => {}
                Some(last) if last.end == good.start => last.end = good.end,
                _ => self.written.push(good),
            }
            self.recorded.size = from + lost.end;
        }
        self.recorded.account = progress.account;
        self.recorded.size
    }
}

impl Tape {
    /// Tells qasd the places that are claimed from `start` on.
    fn lay_out(&self, start: Bytes) -> Result {
        let claimed = self.claim.range().end;
        let extents = for_qasd(&self.claim.within(start..claimed), self.from);
        let end = self.limit.unwrap_or(claimed) - self.from;
        Ok(self.stream.lay_out(&extents, end, self.limit.is_some())?)
    }

    /// As space runs short, it claims less at a time, so that other writers get their share.
    fn claim_ahead(&self, settled: Bytes) -> Result {
        let (grant, claimed) = (self.stream.grant(), self.claim.range().end);
        let share = Bytes(self.volume.usage().free.0 / 8);
        let wanted = grant.bandwidth().over(CLAIM_AHEAD).min(share);
        let wanted = wanted.max(least_ahead(grant));
        let mut blocks = (settled + wanted)
            .saturating_sub(claimed)
            .div_ceil(self.block);
        while blocks > 0 {
            match self.claim.extend(claimed + self.block * blocks) {
                Err(ext2::Error::NoSpace { .. } | ext2::Error::FileTooLarge { .. }) => blocks /= 2,
                other => {
                    return other
                        .map_err(Failure::from)
                        .and_then(|()| self.lay_out(claimed));
                }
            }
        }
        Ok(())
    }
}
