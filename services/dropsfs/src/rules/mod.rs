//! Which open file gets which [`Buffer`]: one with a reservation under a `[[reserve]]` rule (Reuther 2006,
//! 5.2.3), or one of a few without for a large file on the mount.
//!
//! The [`policy`] decides, this module asks for admission, and [`Streaming`] follows one open file.

mod policy;
mod streaming;

use std::sync::atomic::AtomicU64;
use std::sync::{Arc, Mutex, Weak};
use std::time::Duration;

use config::mount::Rule;
use dropsfs_api::rules::{ReservedFile, RulesStatus, Standing};
use dropsfs_api::{Demand, OnMiss};
use platform::{Errno, clock, lock, process};
use units::{Bytes, Direction, Time};

use crate::buffer::Buffer;
use crate::data::Store;
use crate::failure::Result;
use policy::{Applicant, Decision, Hold, Policy};
pub use streaming::{Opener, Streaming};

const UNRESERVED_BUFFERS: usize = 16;
const UNRESERVED_MEMORY: Bytes = Bytes::mib(8);
/// The program's last file may have been closed only just now, or may still be on its way to the disk.
const SECOND_ATTEMPT: Duration = Duration::from_millis(250);

pub struct Rules {
    store: Arc<Store>,
    rules: Vec<Rule>,
    reserved: Mutex<Policy<Arc<Buffer>>>,
    unreserved: Mutex<Policy<Arc<Buffer>>>,
    /// Also those that no file has any more, and that are still being emptied.
    buffers: Mutex<Vec<Weak<Buffer>>>,
    openings: AtomicU64,
    /// After a restart, a writer that opens a file until then is taken for a recorder at its next segment.
    writers_return_until: Time,
}

impl Rules {
    pub fn new(store: &Arc<Store>, rules: &[Rule]) -> Arc<Self> {
        Arc::new(Self {
            store: Arc::clone(store),
            rules: rules.to_vec(),
            reserved: Mutex::new(Policy::new(|pid| process::program(pid).is_none())),
            // Without a promise to keep, any file can have any spare buffer.
            unreserved: Mutex::new(Policy::new(|_| true)),
            buffers: Mutex::default(),
            openings: AtomicU64::new(0),
            writers_return_until: match process::is_restart() {
                true => clock::now() + qasd_api::GRACE,
                false => Time::ZERO,
            },
        })
    }

    /// Retires the buffers that have been idle for too long.
    pub fn expire(&self) {
        for policy in [&self.reserved, &self.unreserved] {
            let expired = lock(policy).expire(clock::now());
            expired.iter().for_each(|buffer| buffer.retire());
        }
    }

    /// Returns once every buffer has stored what it holds.
    pub fn stop(&self) {
        let buffers = self.buffers();
        buffers.iter().for_each(|buffer| buffer.retire());
        buffers.iter().for_each(|buffer| buffer.drain());
    }

    /// Every buffered write that was accepted before this moment is durable, or is known to be lost.
    pub fn durable_before(&self) -> Time {
        let (now, buffers) = (clock::now(), self.buffers());
        (buffers.iter().filter_map(|buffer| buffer.oldest_write())).fold(now, Time::min)
    }

    pub fn status(&self) -> RulesStatus {
        let file = |applicant: &Applicant, standing, files_served, refusal| ReservedFile {
            path: applicant.path.clone(),
            rule: self.rule(applicant).path.to_string(),
            direction: applicant.direction,
            pid: applicant.program,
            standing,
            files_served,
            refusal,
        };
        let policy = lock(&self.reserved);
        let assigned = policy.assignments.iter().map(|assigned| {
            let refusal = assigned.buffer.refusal();
            let standing = match (&refusal, assigned.hold) {
                (Some(_), _) => Standing::BestEffort,
                (None, Hold::Closed) => Standing::Kept,
                (None, Hold::Open | Hold::Closing) => Standing::Reserved,
            };
            file(&assigned.holder, standing, assigned.files_served, refusal)
        });
        let refused = policy.refusals.iter().map(|refusal| {
            let standing = match refusal.applicant.fails_if_refused {
                true => Standing::Failed,
                false => Standing::BestEffort,
            };
            file(
                &refusal.applicant,
                standing,
                0,
                Some(refusal.reason.clone()),
            )
        });
        RulesStatus {
            files: assigned.chain(refused).collect(),
            refusals: policy.refused,
            losses: lock(&self.store.losses).count(),
        }
    }

    /// The buffer with the file's reservation, if it has one or gets one now for its `run`.
    fn reserved(&self, applicant: &Applicant, run: Bytes) -> Result<Option<Arc<Buffer>>> {
        self.apply(applicant, || {
            let decision = lock(&self.reserved).decide(clock::now(), applicant, run);
            match decision {
                Decision::Use(buffer) => Ok(Some(buffer)),
                Decision::TooShort => Ok(None),
                Decision::Refused if !applicant.fails_if_refused => Ok(None),
                Decision::Admit | Decision::Refused => {
                    self.expire();
                    let (demand, memory) = self.terms(applicant);
                    let buffer = self.new_buffer(applicant.direction, memory, Some(&demand))?;
                    lock(&self.reserved).assign(clock::now(), applicant, Arc::clone(&buffer));
                    Ok(Some(buffer))
                }
            }
        })
    }

    /// Fails if the rule would fail the file once it had read or written enough to ask.
    fn probe(&self, applicant: &Applicant) -> Result {
        let probe = || {
            let has_spare = lock(&self.reserved)
                .spare_for(clock::now(), applicant)
                .is_some();
            if applicant.fails_if_refused && !has_spare {
                self.expire();
                (self.store.device.disk()).reserve(&self.terms(applicant).0)?;
            }
            Ok(None)
        };
        self.apply(applicant, probe).map(drop)
    }

    /// Makes an `attempt` at a reservation, and does what the rule says if that is refused.
    fn apply(
        &self,
        applicant: &Applicant,
        attempt: impl Fn() -> Result<Option<Arc<Buffer>>>,
    ) -> Result<Option<Arc<Buffer>>> {
        let mut outcome = attempt();
        if outcome.is_err() && applicant.fails_if_refused {
            clock::sleep_until(clock::now() + SECOND_ATTEMPT);
            outcome = attempt();
        }
        outcome.or_else(|refusal| {
            if lock(&self.reserved).refuse(clock::now(), applicant, refusal.to_string()) {
                log::warn!("{:?} has no reservation: {refusal}", applicant.path);
            }
            match applicant.fails_if_refused {
                true => Err(Errno::BUSY.into()),
                false => Ok(None),
            }
        })
    }

    /// A buffer without a reservation, if the `run` deserves one and there is one to be had.
    fn unreserved(&self, applicant: &Applicant, run: Bytes) -> Option<Arc<Buffer>> {
        let mut policy = lock(&self.unreserved);
        match policy.decide(clock::now(), applicant, run) {
            Decision::Use(buffer) => Some(buffer),
            Decision::Admit if policy.assignments.len() < UNRESERVED_BUFFERS => {
                drop(policy);
                let buffer =
                    (self.new_buffer(applicant.direction, UNRESERVED_MEMORY, None)).ok()?;
                lock(&self.unreserved).assign(clock::now(), applicant, Arc::clone(&buffer));
                Some(buffer)
            }
            _ => None,
        }
    }

    fn new_buffer(
        &self,
        direction: Direction,
        memory: Bytes,
        demand: Option<&Demand>,
    ) -> Result<Arc<Buffer>> {
        let buffer = Buffer::new(&self.store, direction, memory, demand)?;
        let mut buffers = lock(&self.buffers);
        buffers.retain(|buffer| buffer.strong_count() > 0);
        buffers.push(Arc::downgrade(&buffer));
        Ok(buffer)
    }

    fn buffers(&self) -> Vec<Arc<Buffer>> {
        lock(&self.buffers)
            .iter()
            .filter_map(Weak::upgrade)
            .collect()
    }

    fn rule(&self, applicant: &Applicant) -> &Rule {
        &self.rules[applicant
            .rule
            .expect("only files under a rule are reserved")]
    }

    /// What to ask of admission, and the memory for it: three of the longest periods that it may choose.
    fn terms(&self, applicant: &Applicant) -> (Demand, Bytes) {
        const MOST_MEMORY: Bytes = Bytes::mib(64);
        const LONGEST_NAME: usize = 256;
        let rule = self.rule(applicant);
        let program = process::program(applicant.program).map(|program| program.name);
        let mut name = format!("{} {}/", program.unwrap_or_default(), applicant.folder());
        while name.len() > LONGEST_NAME {
            name.pop();
        }
        let mut demand = Demand::new(name.trim(), applicant.direction, rule.bandwidth);
        demand.quality = rule.quality;
        demand.period = rule.period;
        demand.on_miss = Some(OnMiss::Late);
        demand.user = Some(applicant.user);
        demand.returning = applicant.is_returning
            || (applicant.direction == Direction::Write
                && clock::now() < self.writers_return_until);

        let time = Duration::from_secs(12).max(rule.period.unwrap_or_default() * 4);
        let wanted = rule.bandwidth.over(time).round_up(Bytes::mib(1));
        if wanted > MOST_MEMORY {
            let mut period = rule.period.unwrap_or(Duration::from_secs(1));
            while rule.bandwidth.over(period * 4) > MOST_MEMORY {
                period /= 2;
            }
            demand.period = Some(period);
        }
        let memory = wanted.clamp(Bytes::mib(2), MOST_MEMORY);
        demand.largest_request = Some(Bytes(1 << (memory.0 / 8).ilog2()).min(Bytes::mib(4)));
        demand.buffer = memory;
        (demand, memory)
    }
}
