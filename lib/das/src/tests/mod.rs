//! The scheduler on virtual time. These tests are inside the crate so that they can play the policy.

mod adversary;
mod best_effort;
mod deadlines;
mod floor;
mod isolation;
mod lifecycle;

use std::{collections::HashSet, time::Duration};

use qas::{Admission, Demand, Disk, Rate, ServiceTimes, Terms};
use units::{Bytes, Direction, Quality, Time};

use crate::{ClientId, Completion, Loss, Owner, Request, Scheduler, Settings, Step, StreamId};

const WORST_CASE: Duration = Duration::from_millis(10);

const LARGER: [(Bytes, Duration); 2] = [
    (Bytes::kib(128), Duration::from_millis(27)),
    (Bytes::kib(512), Duration::from_millis(70)),
];

fn ms(count: u64) -> Duration {
    Duration::from_millis(count)
}

fn at(millis: u64) -> Time {
    Time::ZERO + ms(millis)
}

fn demand(requests: u32, period_ms: u64, quality: f64) -> Demand {
    Demand {
        period: Some(ms(period_ms)),
        quality: Quality::new(quality).unwrap(),
        ..Demand::new("", Rate::Requests(requests))
    }
}

/// Admitted on a disk whose requests take 1 to 3 ms.
fn admit(demands: &[Demand]) -> Vec<Terms> {
    let disk = Disk::uniform(ServiceTimes::new([1, 2, 3].map(ms), WORST_CASE).unwrap());
    let plan = Admission::new(&disk).admit(demands).unwrap();
    plan.streams.iter().map(|stream| stream.terms).collect()
}

/// A scheduler, with clients that always have their requests ready.
struct Rig {
    scheduler: Scheduler<Owner>,
    now: Time,
    random: fastrand::Rng,
    streams: Vec<StreamId>,
    /// Streams that submit nothing.
    silent: HashSet<StreamId>,
    /// Clients whose every request is followed by another.
    greedy: HashSet<ClientId>,
    losses: Vec<Loss>,
    /// Whether best effort is sequential and gets lengthened.
    lengthens: bool,
    submitted: u64,
    /// The size of the latest request that was started.
    running: Bytes,
}

impl Rig {
    fn new(settings: Settings, demands: &[Demand]) -> Self {
        let scheduler = Scheduler::new(settings, WORST_CASE, None);
        let mut scheduler = scheduler.with_larger_worst_cases(LARGER.into());
        let add = |terms| scheduler.add(terms).unwrap();
        let streams: Vec<_> = admit(demands).into_iter().map(add).collect();
        scheduler.start(Time::ZERO, &streams).unwrap();
        Self {
            scheduler,
            now: Time::ZERO,
            random: fastrand::Rng::with_seed(1),
            streams,
            silent: HashSet::new(),
            greedy: HashSet::new(),
            losses: Vec::new(),
            lengthens: false,
            submitted: 0,
            running: Bytes::ZERO,
        }
    }

    /// With a greedy client whose requests are all next to each other, so that the policy loves them.
    fn flooded(settings: Settings, demands: &[Demand]) -> Self {
        let mut rig = Self::new(settings, demands);
        rig.flood(ClientId(0));
        rig
    }

    fn flood(&mut self, client: ClientId) {
        self.greedy.insert(client);
        (0..8).for_each(|_| self.submit(client));
    }

    fn request(&mut self, token: Owner) -> Request<Owner> {
        let position = match token {
            Owner::BestEffort(_) if self.lengthens => Bytes::kib(64 * self.submitted),
            Owner::BestEffort(client) => Bytes::gib(client.0),
            _ => Bytes::mib(self.random.u64(10_000..1_000_000)),
        };
        Request {
            token,
            position,
            size: Bytes::kib(64),
            direction: Direction::Read,
        }
    }

    fn submit(&mut self, client: ClientId) {
        let request = self.request(Owner::BestEffort(client));
        self.scheduler.submit(self.now, client, request).unwrap();
        self.submitted += 1;
    }

    fn submit_by(&mut self, deadline: Time, share: Option<StreamId>) -> bool {
        let request = self.request(Owner::Deadline);
        self.scheduler
            .submit_all_by(self.now, deadline, share, [request].into_iter())
            .is_ok()
    }

    /// Starts a request, or says until when there is none.
    fn dispatch(&mut self) -> Result<Owner, Time> {
        loop {
            match self.scheduler.next(self.now) {
                Step::Period { stream, .. } if self.silent.contains(&stream) => {}
                Step::Period {
                    stream, requests, ..
                } => {
                    for _ in 0..requests {
                        let request = self.request(Owner::Stream(stream));
                        self.scheduler.submit_to_stream(stream, request).unwrap();
                    }
                }
                Step::Drop(_, loss) => self.losses.push(loss),
                Step::Run(mut request) => {
                    self.scheduler.lengthen(&mut request, |_, _| self.lengthens);
                    self.running = request.size;
                    return Ok(request.token);
                }
                Step::Idle { until } => return Err(until),
            }
        }
    }

    fn complete(&mut self) -> Completion {
        let completion = self.scheduler.complete(self.now).unwrap();
        if let Owner::BestEffort(client) = completion.owner
            && self.greedy.contains(&client)
        {
            (0..self.running.div_ceil(Bytes::kib(64))).for_each(|_| self.submit(client));
        }
        completion
    }

    /// Runs as admission was told, and returns what was completed and when.
    fn run_until(&mut self, end: Time) -> Vec<(Time, Completion)> {
        self.run_skewed(end, |_| 1.0)
    }

    /// Runs with each owner's requests taking `factor` times as long as admission was told.
    fn run_skewed(&mut self, end: Time, factor: impl Fn(Owner) -> f64) -> Vec<(Time, Completion)> {
        let mut log = Vec::new();
        loop {
            match self.dispatch() {
                Ok(owner) => {
                    let is_last = self.now >= end;
                    self.now += ms(self.random.u64(1..=3)).mul_f64(factor(owner));
                    log.push((self.now, self.complete()));
                    if is_last {
                        return log;
                    }
                }
                Err(_) if self.now >= end => return log,
                Err(until) => self.now = until.min(end),
            }
        }
    }

    fn quality(&self, stream: usize) -> f64 {
        let account = self.scheduler.account(self.streams[stream]).unwrap();
        assert!(account.due > 0);
        account.achieved_quality()
    }
}
