//! The test bench of Reuther 2006, 6.1: a drive, a layout, a scheduler and a greedy load.

use std::{collections::BTreeMap, time::Duration};

use config::workload::BestEffort;
use das::{Kind, Settings, Surplus};
use disk_model::{Layout, Model};
use qas::{Admission, Demand, Disk, Overlap, Plan, Rate, RequestSize, ServiceTimes};
use sim::{Hardware, Placement, Results, Simulation, User};
use units::{Bandwidth, Bytes, Direction, Quality};

pub const DRIVES: [Model; 2] = [Model::Ultrastar36z15, Model::Cheetah36es];
pub const REQUEST: Bytes = Bytes::kib(64);

/// What fits depends on the service times, which depend on what runs. Two short rounds settle both.
const FIRST_CALIBRATIONS: [u64; 2] = [40, 40];

#[derive(Clone, Copy)]
pub struct Lab {
    pub model: Model,
    pub layout: Layout,
    pub direction: Direction,
    pub settings: Settings,
    /// Of the greedy load, which is laid out like the streams.
    pub queue_depth: u32,
    /// Of a run, and of the calibration run before it.
    pub seconds: u64,
}

/// A plan, and the disk that it was admitted on.
pub struct Setup {
    pub disk: Disk,
    pub plan: Plan,
}

/// Streams that grow with a number.
pub type Mix<'a> = &'a dyn Fn(u32) -> Vec<Demand>;

impl Lab {
    pub fn new(model: Model, layout: Layout) -> Self {
        Self {
            model,
            layout,
            direction: Direction::Read,
            settings: Settings::default(),
            queue_depth: 16,
            seconds: 200,
        }
    }

    /// Both drives with each of the four layouts.
    pub fn all() -> impl Iterator<Item = Self> {
        let on = |model| Layout::ALL.map(|layout| Self::new(model, layout));
        DRIVES.into_iter().flat_map(on)
    }

    pub fn with_kind(mut self, kind: Kind) -> Self {
        self.settings.kind = kind;
        self
    }

    pub fn lasting(self, seconds: u64) -> Self {
        Self { seconds, ..self }
    }

    pub fn dropping_surplus(mut self) -> Self {
        self.settings.surplus = Surplus::Drop;
        self
    }

    pub fn stream(&self, requests: u32, size: Bytes, seconds: u64, quality: f64) -> Demand {
        Demand {
            request_size: RequestSize::Exactly(size),
            period: Some(Duration::from_secs(seconds)),
            quality: Quality::new(quality).expect("the experiments use valid qualities"),
            direction: self.direction,
            layout: self.layout,
            ..Demand::new("", Rate::Requests(requests.max(1)))
        }
    }

    /// `count` streams that share `requests` a second as evenly as can be.
    pub fn even(&self, count: u32, requests: u32, quality: f64) -> Vec<Demand> {
        let share = |number| self.stream((requests + number) / count, REQUEST, 1, quality);
        (0..count).map(share).collect()
    }

    pub fn load(&self) -> BestEffort {
        BestEffort {
            queue_depth: self.queue_depth,
            request_size: REQUEST,
            direction: self.direction,
            layout: self.layout,
        }
    }

    pub fn simulation(&self, setup: &Setup) -> Simulation {
        let mut streams = setup.plan.streams.clone();
        streams
            .iter_mut()
            .for_each(|stream| stream.layout = self.layout);
        Simulation {
            settings: self.settings,
            loads: vec![self.load()],
            placement: Placement::Packed { from: Bytes::ZERO },
            duration: Duration::from_secs(self.seconds),
            ..Simulation::new(Hardware::Model(self.model), &setup.disk, streams)
        }
    }

    pub fn run(&self, setup: &Setup) -> Results {
        run(&self.simulation(setup))
    }

    /// The schedulers of the thesis go with its allowance for the overlap.
    pub fn admission<'a>(&self, disk: &'a Disk) -> Admission<'a> {
        let overlap = match self.settings.kind {
            Kind::Drops => Overlap::Exact,
            _ => Overlap::WorstCase,
        };
        Admission {
            overlap,
            ..Admission::new(disk)
        }
    }

    /// No streams, on the model's own times.
    pub fn empty(&self) -> Setup {
        Setup {
            disk: Disk::of_model(self.model),
            plan: Plan::default(),
        }
    }

    /// The most of `mix` that is admitted at no more than `load`, on its own service times.
    pub fn fill(&self, mix: Mix, load: f64) -> Setup {
        let on = |disk| Setup {
            plan: most(self.admission(&disk), mix, load),
            disk,
        };
        let first = on(Disk::of_model(self.model));
        let rounds = FIRST_CALIBRATIONS.into_iter().chain([self.seconds]);
        rounds.fold(first, |setup, seconds| {
            on(self.lasting(seconds).calibrate(&setup))
        })
    }

    fn calibrate(&self, setup: &Setup) -> Disk {
        let mut samples = BTreeMap::<Bytes, Vec<Duration>>::new();
        let simulation = self.simulation(setup);
        let watched = simulation.watch(|turn| {
            if let User::Stream(index) = turn.user {
                let size = simulation.streams[index].terms.request_size;
                samples.entry(size).or_default().push(turn.took);
            }
        });
        watched.expect(HARMONIC);
        let measured = samples.into_iter().filter_map(|(size, times)| {
            let times = ServiceTimes::new(times, self.model.worst_case(size)).ok()?;
            Some((size, self.direction, times))
        });
        Disk::new(measured).expect("some stream has run")
    }
}

const HARMONIC: &str = "a plan's periods are harmonic";

pub fn run(simulation: &Simulation) -> Results {
    simulation.run().expect(HARMONIC)
}

/// The plan for the most of `mix` that is admitted at no more than `load`.
pub fn most(admission: Admission, mix: Mix, load: f64) -> Plan {
    let (mut scale, mut best) = (0, Plan::default());
    for step in (0..11).rev().map(|power| 1 << power) {
        if let Some(plan) = admission
            .test(&mix(scale + step))
            .ok()
            .filter(|plan| plan.load() <= load)
        {
            (scale, best) = (scale + step, plan);
        }
    }
    best
}

/// In KiB/s, as the thesis counts.
pub fn kib(bandwidth: Bandwidth) -> f64 {
    (bandwidth.0 as f64 / 1024.0).round()
}

pub fn mib(bandwidth: Bandwidth) -> f64 {
    kib(bandwidth) / 1024.0
}

pub fn mean(values: &[f64]) -> f64 {
    values.iter().sum::<f64>() / values.len() as f64
}

pub fn least(values: &[f64]) -> f64 {
    values.iter().copied().fold(f64::INFINITY, f64::min)
}

pub fn greatest(values: &[f64]) -> f64 {
    values.iter().copied().fold(f64::NEG_INFINITY, f64::max)
}
