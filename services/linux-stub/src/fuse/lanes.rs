//! The lanes that there are: those that the rules reserve, and a few plain ones for large files.

use std::fs;
use std::sync::{Arc, Mutex, Weak};
use std::time::Duration;

use config::mount::{OnRefusal, Rule};
use dropsfs_api::relay::Call;
use dropsfs_api::{Demand, Error, OnMiss};
use platform::{Errno, Result, clock, lock};
use units::{Bytes, Direction};

use super::lane::Lane;
use super::policy::{Applicant, Hold, Policy, Verdict};
use super::status::{ReservedFile, Standing};
use super::volume::Volume;

/// Less than this in a row is a glance, and is served through dropsfs's cache.
const GLANCE: Bytes = Bytes::kib(512);
const PLAIN_GLANCE: Bytes = Bytes::mib(1);
const MOST_PLAIN_LANES: usize = 16;
/// A reservation that has just been given up is free again within this time.
const RELEASE_TIME: Duration = Duration::from_millis(250);

/// The process on whose behalf the kernel asks.
#[derive(Clone, Copy)]
pub struct Caller {
    pub uid: u32,
    pub gid: u32,
    pub thread: u32,
}

pub struct Lanes {
    volume: Arc<Volume>,
    rules: Vec<Rule>,
    reserved: Mutex<Policy<Arc<Lane>>>,
    plain: Mutex<Policy<Arc<Lane>>>,
    /// Also those that no file has any more, and that are still being emptied.
    all: Mutex<Vec<Weak<Lane>>>,
}

impl Lanes {
    pub fn new(volume: &Arc<Volume>, rules: &[Rule]) -> Self {
        let has_ended = |program| !fs::exists(format!("/proc/{program}")).unwrap_or(true);
        Self {
            volume: Arc::clone(volume),
            rules: rules.to_vec(),
            reserved: Mutex::new(Policy::new(has_ended)),
            // Without a promise to keep, any file can have any spare lane.
            plain: Mutex::new(Policy::new(|_| true)),
            all: Mutex::default(),
        }
    }

    pub fn has_rules(&self) -> bool {
        !self.rules.is_empty()
    }

    /// What the file at `path` asks for, if a rule covers it.
    pub fn applicant(
        &self,
        opening: u64,
        direction: Direction,
        caller: Caller,
        path: &str,
    ) -> Option<Applicant> {
        let rule = (self.rules.iter()).position(|rule| rule.covers(path, direction))?;
        let a_while = self.rules[rule].bandwidth.over(Duration::from_secs(2));
        Some(Applicant {
            opening,
            direction,
            rule: Some(rule),
            glance: a_while.clamp(Bytes::kib(256), GLANCE),
            user: caller.uid,
            program: process_of(caller.thread),
            path: path.to_owned(),
        })
    }

    /// Fails if the rule would fail the file once it asked in earnest.
    pub fn probe(&self, applicant: &Applicant) -> Result<()> {
        let has_spare = || (lock(&self.reserved).spare_for(clock::now(), applicant)).is_some();
        if self.goes_on(applicant) || has_spare() {
            return Ok(());
        }
        let probe = |demand, _| (self.volume).ask_in_epoch::<()>(Call::Probe(demand));
        self.admit(applicant, probe).map(drop).ok_or(Errno::BUSY)
    }

    /// The lane with the file's reservation, if it has one or gets one now.
    pub fn reserved(&self, applicant: &Applicant, run: Bytes) -> Result<Option<Arc<Lane>>> {
        let verdict = lock(&self.reserved).ask(clock::now(), applicant, run);
        let lane = match verdict {
            Verdict::Glance => return Ok(None),
            Verdict::Use(lane) => Some(lane),
            Verdict::Refused => None,
            Verdict::Admit => {
                let open = |demand, memory| self.open(applicant.direction, memory, Some(demand));
                let seat = |lane: &Arc<Lane>| {
                    lock(&self.reserved).admitted(clock::now(), applicant, Arc::clone(lane));
                };
                self.admit(applicant, open).inspect(seat)
            }
        };
        match lane.is_some() || self.goes_on(applicant) {
            true => Ok(lane),
            false => Err(Errno::BUSY),
        }
    }

    /// A lane without a reservation, if the `run` deserves one and there is one to be had.
    pub fn plain(&self, opening: u64, direction: Direction, run: Bytes) -> Option<Arc<Lane>> {
        if run <= PLAIN_GLANCE {
            return None;
        }
        let applicant = Applicant {
            opening,
            direction,
            rule: None,
            glance: PLAIN_GLANCE,
            user: 0,
            program: 0,
            path: String::new(),
        };
        let mut policy = lock(&self.plain);
        match policy.ask(clock::now(), &applicant, run) {
            Verdict::Use(lane) => Some(lane),
            Verdict::Admit if policy.seats.len() < MOST_PLAIN_LANES => {
                drop(policy);
                let lane = self.open(direction, Bytes::mib(8), None).ok()?;
                lock(&self.plain).admitted(clock::now(), &applicant, Arc::clone(&lane));
                Some(lane)
            }
            _ => None,
        }
    }

    pub fn closing(&self, opening: u64) {
        lock(&self.reserved).closing(opening);
    }

    pub fn close(&self, opening: u64) {
        for policy in [&self.reserved, &self.plain] {
            lock(policy).close(clock::now(), opening);
        }
    }

    pub fn tick(&self) {
        for policy in [&self.reserved, &self.plain] {
            let expired = lock(policy).expire(clock::now());
            expired.iter().for_each(|lane| lane.retire());
        }
    }

    /// Returns once all lanes are empty. None takes data after the process has been asked to stop.
    pub fn stop(&self) {
        let lanes = Vec::from_iter(lock(&self.all).iter().filter_map(Weak::upgrade));
        lanes.iter().for_each(|lane| lane.retire());
        lanes.iter().for_each(|lane| lane.drain_all());
    }

    /// The files for the status, and how many were ever refused.
    pub fn report(&self) -> (Vec<ReservedFile>, u64) {
        let file = |applicant: &Applicant, standing, files_served, refusal| ReservedFile {
            path: applicant.path.clone(),
            rule: self.rule(applicant).path.to_string(),
            direction: applicant.direction,
            pid: applicant.program,
            standing,
            files_served,
            refusal,
        };
        self.tick();
        let policy = lock(&self.reserved);
        let seated = policy.seats.iter().map(|seat| {
            let refusal = seat.lane.refusal();
            let standing = match (&refusal, seat.hold == Hold::Closed) {
                (Some(_), _) => Standing::BestEffort,
                (None, true) => Standing::Kept,
                (None, false) => Standing::Reserved,
            };
            file(&seat.holder, standing, seat.files_served, refusal)
        });
        let refused = policy.refusals.iter().map(|refusal| {
            let standing = match self.goes_on(&refusal.applicant) {
                true => Standing::BestEffort,
                false => Standing::Failed,
            };
            file(
                &refusal.applicant,
                standing,
                0,
                Some(refusal.reason.clone()),
            )
        });
        (seated.chain(refused).collect(), policy.refused)
    }

    fn rule(&self, applicant: &Applicant) -> &Rule {
        &self.rules[applicant.rule.unwrap_or_default()]
    }

    fn goes_on(&self, applicant: &Applicant) -> bool {
        self.rule(applicant).on_refusal == OnRefusal::BestEffort
    }

    /// Makes an `attempt` with the applicant's demand and memory, and notes a refusal.
    fn admit<T>(
        &self,
        applicant: &Applicant,
        attempt: impl Fn(Demand, Bytes) -> Result<T, Error>,
    ) -> Option<T> {
        self.tick();
        let (demand, memory) = terms(self.rule(applicant), applicant);
        // A service that ends while it is asked has not refused.
        let ask = || platform::across_restarts(|_| attempt(demand.clone(), memory), Error::errno);
        let mut outcome = ask();
        if outcome.is_err() && !self.goes_on(applicant) {
            std::thread::sleep(RELEASE_TIME);
            outcome = ask();
        }
        let refuse = |error: Error| {
            if lock(&self.reserved).refuse(clock::now(), applicant, error.to_string()) {
                log::warn!("{:?} has no reservation: {error}", applicant.path);
            }
        };
        outcome.map_err(refuse).ok()
    }

    fn open(
        &self,
        direction: Direction,
        memory: Bytes,
        demand: Option<Demand>,
    ) -> Result<Arc<Lane>, Error> {
        let lane = Lane::open(&self.volume, direction, memory, demand)?;
        let mut all = lock(&self.all);
        all.retain(|lane| lane.strong_count() > 0);
        all.push(Arc::downgrade(&lane));
        Ok(lane)
    }
}

/// What to ask of admission, and the memory for it: three of the longest periods that it may choose.
fn terms(rule: &Rule, applicant: &Applicant) -> (Demand, Bytes) {
    const MOST_MEMORY: Bytes = Bytes::mib(64);
    let mut demand = Demand::new(stream_name(applicant), applicant.direction, rule.bandwidth);
    demand.quality = rule.quality;
    demand.period = rule.period;
    demand.on_miss = Some(OnMiss::Late);
    demand.user = Some(applicant.user);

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
    (demand, memory)
}

/// The program and the folder, in as many bytes as qasd allows.
fn stream_name(applicant: &Applicant) -> String {
    const LONGEST: usize = 256;
    let program = fs::read_to_string(format!("/proc/{}/comm", applicant.program));
    let mut name = format!(
        "{} {}/",
        program.unwrap_or_default().trim(),
        applicant.folder()
    );
    while name.len() > LONGEST {
        name.pop();
    }
    name.trim().to_owned()
}

/// A program may close a file on one thread, and open the next on another.
fn process_of(thread: u32) -> u32 {
    let status = fs::read_to_string(format!("/proc/{thread}/status")).unwrap_or_default();
    let group = status.lines().find_map(|line| line.strip_prefix("Tgid:"));
    (group.and_then(|group| group.trim().parse().ok())).unwrap_or(thread)
}
