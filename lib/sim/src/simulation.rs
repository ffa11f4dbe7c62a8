//! The loop that plays the clients and the disk.

use std::{collections::HashMap, time::Duration};

use config::script::{Deadlines, Event};
use config::workload::BestEffort;
use das::{ClientId, Outcome, Request, Scheduler, Settings, Step, StreamError, StreamId, Table};
use disk_model::Estimator;
use qas::Admitted;
use units::{Bandwidth, Bytes, Histogram, Time};

use crate::file::File;
use crate::script::Script;
use crate::{BestEffortResults, Dispatch, Hardware, Placement, Results, User};

/// Time has to pass, even where a sample says that a request took none.
const SHORTEST_REQUEST: Duration = Duration::from_micros(1);

/// Streams that always have their requests ready, beside greedy loads.
#[derive(Clone, Debug)]
pub struct Simulation {
    pub hardware: Hardware,
    /// What the scheduler believes of the geometry.
    pub estimator: Option<Estimator>,
    pub settings: Settings,
    /// Whether each request is picked while the one before it runs (Reuther 2006, 6.4.2).
    pub prepares: bool,
    pub streams: Vec<Admitted>,
    /// Each is a client of its own.
    pub loads: Vec<BestEffort>,
    /// With a share, the last of the streams is the one that keeps it.
    pub deadlines: Option<Deadlines>,
    pub events: Vec<Event>,
    /// What admission was told.
    pub disk: qas::Disk,
    pub placement: Placement,
    pub duration: Duration,
    pub seed: u64,
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct Token {
    pub user: User,
    pub submitted: Time,
}

impl Simulation {
    /// A minute of `streams`, which were admitted on `disk`, under the default settings.
    pub fn new(hardware: Hardware, disk: &qas::Disk, streams: Vec<Admitted>) -> Self {
        Self {
            estimator: hardware.estimator(),
            hardware,
            settings: Settings::default(),
            prepares: false,
            streams,
            loads: Vec::new(),
            deadlines: None,
            events: Vec::new(),
            disk: disk.clone(),
            placement: Placement::Spread,
            duration: Duration::from_secs(60),
            seed: 1,
        }
    }

    /// The place among the streams of the share for requests with a deadline.
    pub(crate) fn share(&self) -> Option<usize> {
        self.deadlines.filter(|client| client.share > 0.0)?;
        self.streams.len().checked_sub(1)
    }

    /// Fails if the streams' periods are not harmonic, which those of one plan are.
    pub fn run(&self) -> Result<Results, StreamError> {
        self.watch(|_| ())
    }

    /// As [`Self::run`], and shows `observe` each request.
    pub fn watch(&self, mut observe: impl FnMut(Dispatch)) -> Result<Results, StreamError> {
        let mut table = Table::new(self.disk.clone());
        let mut clients = Clients::new(self, &mut table)?;
        let mut script = Script::begin(self, table, &mut clients.scheduler)?;
        let mut serve = self.hardware.switch_on(self.seed);
        let (mut now, end) = (Time::ZERO, Time::ZERO + self.duration);
        let (mut moved, mut moved_by_loads, mut waits) =
            (Bytes::ZERO, Bytes::ZERO, Histogram::default());
        loop {
            match clients.scheduler.next(now) {
                Step::Period {
                    stream, requests, ..
                } => clients.fill_period(stream, requests, now),
                Step::Drop(..) => {}
                Step::Run(_) | Step::Idle { .. } if now >= end => break,
                Step::Idle { until } => {
                    now = until.min(end).min(script.next());
                    script.play(now, &mut clients.scheduler)?;
                }
                Step::Run(request) => {
                    if self.prepares {
                        clients.scheduler.prepare();
                    }
                    let Token { user, submitted } = request.token;
                    let took = serve(now, &request).max(SHORTEST_REQUEST);
                    observe(Dispatch {
                        start: now,
                        took,
                        user,
                    });
                    now += took;
                    script.play(now, &mut clients.scheduler)?;
                    let completion = clients.scheduler.complete(now);
                    if completion.is_some_and(|it| it.outcome == Outcome::InTime) {
                        moved += request.size;
                    }
                    if let (User::Deadline, Some(client)) = (user, self.deadlines) {
                        match now - submitted <= client.within {
                            true => script.deadlines.in_time += 1,
                            false => script.deadlines.late += 1,
                        }
                    }
                    if let User::BestEffort(load) = user {
                        moved_by_loads += request.size;
                        waits.record(now - submitted);
                        clients.replace(load, submitted, now);
                    }
                }
            }
        }
        for &submitted in clients.waiting.iter().filter(|&&submitted| submitted < now) {
            waits.record(now - submitted);
        }
        Ok(Results {
            streams: script.accounts(&clients.scheduler)?,
            bandwidth: Bandwidth::of(moved, now - Time::ZERO),
            best_effort: BestEffortResults::new(
                Bandwidth::of(moved_by_loads, now - Time::ZERO),
                &waits,
            ),
            deadlines: script.deadlines,
            refusals: script.refusals,
            overruns: clients.scheduler.overruns(),
        })
    }
}

struct Clients<'a> {
    simulation: &'a Simulation,
    scheduler: Scheduler<Token>,

    indices: HashMap<StreamId, usize>,
    /// The streams', and then the loads'.
    files: Vec<File>,
    /// When each waiting best-effort request was submitted, the earliest first.
    waiting: Vec<Time>,
}

impl<'a> Clients<'a> {
    fn new(simulation: &'a Simulation, table: &mut Table<usize>) -> Result<Self, StreamError> {
        let Simulation { streams, loads, .. } = simulation;
        let settings = Settings {
            queue_limit: loads.iter().map(|load| load.queue_depth as usize).sum(),
            ..simulation.settings
        };
        let estimator = simulation.estimator.clone();
        let mut scheduler = Scheduler::new(
            settings,
            simulation.disk.best_effort_worst_case(),
            estimator,
        );
        let mut indices = HashMap::new();
        for (index, stream) in streams.iter().enumerate() {
            indices.insert(
                table.add_planned(stream.clone(), index, &mut scheduler)?,
                index,
            );
        }

        let mut clients = Self {
            simulation,
            scheduler,
            indices,
            files: files(simulation),
            waiting: Vec::new(),
        };
        for (index, load) in loads.iter().enumerate() {
            (0..load.queue_depth).for_each(|_| clients.submit(index, Time::ZERO));
        }
        Ok(clients)
    }

    fn fill_period(&mut self, id: StreamId, requests: u32, now: Time) {
        let index = self.indices[&id];
        if self.simulation.share() == Some(index) {
            return;
        }
        let stream = &self.simulation.streams[index];
        for _ in 0..requests {
            let request = Request {
                token: Token {
                    user: User::Stream(index),
                    submitted: now,
                },
                position: self.files[index].advance(),
                size: stream.terms.request_size,
                direction: stream.direction,
            };
            let queued = self.scheduler.submit_to_stream(id, request);
            queued.expect("the scheduler has asked for it");
        }
    }

    /// Follows a best-effort request that is done with a new one.
    fn replace(&mut self, index: usize, submitted: Time, now: Time) {
        if let Ok(place) = self.waiting.binary_search(&submitted) {
            self.waiting.remove(place);
        }
        self.submit(index, now);
    }

    fn submit(&mut self, index: usize, now: Time) {
        let load = &self.simulation.loads[index];
        let request = Request {
            token: Token {
                user: User::BestEffort(index),
                submitted: now,
            },
            position: self.files[self.indices.len() + index].advance(),
            size: load.request_size,
            direction: load.direction,
        };
        let queued = self.scheduler.submit(now, ClientId(index as u64), request);
        queued.expect("the queue was sized for the loads");
        self.waiting.push(now);
    }
}

fn files(simulation: &Simulation) -> Vec<File> {
    let Simulation { streams, loads, .. } = simulation;
    let capacity = simulation.hardware.capacity();
    let count = (streams.len() + loads.len()) as u64;
    let start = |number| simulation.placement.start(number, count, capacity);
    let streams = streams
        .iter()
        .map(|stream| (stream.layout, stream.terms.request_size));
    let loads = loads.iter().map(|load| (load.layout, load.request_size));
    let mut seeds = fastrand::Rng::with_seed(simulation.seed);
    let file = |(number, (layout, block))| {
        File::new(layout, capacity, block, start(number), seeds.u64(..))
    };
    (0..).zip(streams.chain(loads)).map(file).collect()
}
