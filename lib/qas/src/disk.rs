//! What admission knows of a disk.

use std::collections::HashMap;
use std::sync::{Arc, Mutex, PoisonError};
use std::time::Duration;

use disk_model::{Drive, Estimator, Layout, Model};
use units::{Bytes, Direction, Time};

use crate::{NoServiceTimes, ServiceTimes};

/// How many requests a drive model is timed with, for each distribution.
const MODEL_SAMPLES: usize = 4096;
/// Longer batches are timed as if they were this long, which errs on the slow side.
const LONGEST_BATCH: u32 = 64;
/// Clients choose the kinds of request, so the memory of them is cleared when it gets this large.
const KINDS_REMEMBERED: usize = 256;

/// Service times for each kind of request, and the longest that other work can hold the disk.
#[derive(Clone, Debug)]
pub struct Disk {
    source: Source,
    overhead: Duration,
    least_worst_case: Duration,
    best_effort_limit: Bytes,
    longest_flush: Duration,
    pub(crate) class_width: Option<Duration>,
    known: Arc<Mutex<HashMap<Kind, Arc<ServiceTimes>>>>,
}

#[derive(Clone, Debug)]
enum Source {
    Uniform(ServiceTimes),
    /// Sorted by size, and not empty.
    Measured(Vec<(Bytes, Direction, ServiceTimes)>),
    Model(Model),
}

/// All that a request's service time depends on.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Kind {
    pub size: Bytes,
    pub direction: Direction,
    pub layout: Layout,
    /// How many such requests are queued together.
    pub batch: u32,
}

impl Kind {
    pub fn lone(size: Bytes, direction: Direction) -> Self {
        Self {
            size,
            direction,
            layout: Layout::Random,
            batch: 1,
        }
    }
}

impl Disk {
    /// The request size where there is no reason for another.
    pub const USUAL_REQUEST: Bytes = Bytes::kib(64);

    /// A disk that was measured at these sizes and directions.
    ///
    /// Another size is taken to be as slow as the next larger one. Above the largest, times grow in
    /// proportion. A direction that was never measured is taken to be like the other.
    pub fn new(
        measured: impl IntoIterator<Item = (Bytes, Direction, ServiceTimes)>,
    ) -> Result<Self, NoServiceTimes> {
        let mut measured: Vec<_> = measured.into_iter().collect();
        measured.sort_by_key(|&(size, ..)| size);
        match measured.is_empty() {
            true => Err(NoServiceTimes),
            false => Ok(Self::from(Source::Measured(measured))),
        }
    }

    /// A disk on which every request has these times, whatever its size.
    pub fn uniform(times: ServiceTimes) -> Self {
        Self::from(Source::Uniform(times))
    }

    /// A drive model. Each kind of request is timed when it is first needed, in about a millisecond.
    pub fn of_model(model: Model) -> Self {
        Self::from(Source::Model(model))
    }

    fn from(source: Source) -> Self {
        Self {
            source,
            overhead: Duration::ZERO,
            least_worst_case: Duration::ZERO,
            best_effort_limit: Self::USUAL_REQUEST,
            longest_flush: Duration::ZERO,
            class_width: None,
            known: Arc::default(),
        }
    }

    /// Adds to every service time and worst case what the software around the disk takes.
    pub fn with_overhead(self, overhead: Duration) -> Self {
        Self {
            overhead,
            known: Arc::default(),
            ..self
        }
    }

    /// Raises every worst case that is shorter to `time`.
    pub fn with_worst_case(self, time: Duration) -> Self {
        Self {
            least_worst_case: time,
            known: Arc::default(),
            ..self
        }
    }

    /// Sets [`Self::best_effort_limit`].
    pub fn with_best_effort_limit(mut self, size: Bytes) -> Self {
        self.best_effort_limit = size;
        self
    }

    /// Allows for cache flushes that hold the disk for up to `time`.
    pub fn with_longest_flush(mut self, time: Duration) -> Self {
        self.longest_flush = time;
        self
    }

    /// Sets the resolution of the distributions, and so of the reservation times.
    pub fn with_class_width(mut self, width: Duration) -> Self {
        self.class_width = Some(width);
        self
    }

    /// The largest request outside a stream, with or without a deadline. Split larger ones.
    pub fn best_effort_limit(&self) -> Bytes {
        self.best_effort_limit
    }

    /// The longest that a request outside a stream, or a flush, can hold the disk.
    pub fn best_effort_worst_case(&self) -> Duration {
        let [read, write] = self.best_effort_times().map(|times| times.worst_case());
        read.max(write).max(self.longest_flush)
    }

    /// Worst cases for sizes above [`Self::best_effort_limit`], up to 4 MiB, the smallest first.
    pub fn larger_worst_cases(&self) -> Vec<(Bytes, Duration)> {
        let largest = match self.source {
            Source::Uniform(_) => Bytes::ZERO,
            _ => Bytes::mib(4),
        };
        let worst_case = |size| {
            let of = |direction| self.service_times(size, direction).worst_case();
            (size, of(Direction::Read).max(of(Direction::Write)))
        };
        let sizes = (12..=22).map(|power| Bytes(1 << power));
        let larger = sizes.filter(|&size| self.best_effort_limit < size && size <= largest);
        larger.map(worst_case).collect()
    }

    /// The times of a request that has no neighbour in the queue.
    pub fn service_times(&self, size: Bytes, direction: Direction) -> Arc<ServiceTimes> {
        self.times(Kind::lone(size, direction))
    }

    pub(crate) fn best_effort_times(&self) -> [Arc<ServiceTimes>; 2] {
        [Direction::Read, Direction::Write]
            .map(|direction| self.service_times(self.best_effort_limit, direction))
    }

    /// The largest request size that admission may choose of its own accord.
    pub(crate) fn largest_known_request(&self) -> Bytes {
        match &self.source {
            Source::Uniform(_) => Self::USUAL_REQUEST,
            Source::Measured(measured) => measured.last().map_or(Bytes::ZERO, |&(size, ..)| size),
            Source::Model(_) => Bytes(u64::MAX),
        }
    }

    /// Kinds with the same times get the same allocation, so that the analysis can share its work.
    pub(crate) fn times(&self, kind: Kind) -> Arc<ServiceTimes> {
        let kind = match self.source {
            Source::Uniform(_) => Kind::lone(Self::USUAL_REQUEST, Direction::Read),
            Source::Measured(_) => Kind::lone(kind.size, kind.direction),
            Source::Model(_) => Kind {
                batch: 1 << kind.batch.clamp(1, LONGEST_BATCH).ilog2(),
                ..kind
            },
        };
        let mut known = self.known.lock().unwrap_or_else(PoisonError::into_inner);
        if known.len() >= KINDS_REMEMBERED {
            known.clear();
        }
        let find = || {
            let times = match &self.source {
                Source::Uniform(times) => times.stretched(1.0, self.overhead),
                Source::Measured(measured) => {
                    let (size, times) = nearest(measured, kind);
                    let factor = kind.size.0 as f64 / size.0.max(1) as f64;
                    times.stretched(factor.max(1.0), self.overhead)
                }
                Source::Model(model) => time_model(*model, kind).stretched(1.0, self.overhead),
            };
            Arc::new(times.with_worst_case(self.least_worst_case))
        };
        known.entry(kind).or_insert_with(find).clone()
    }
}

fn nearest(measured: &[(Bytes, Direction, ServiceTimes)], kind: Kind) -> (Bytes, &ServiceTimes) {
    let fitness = |&&(size, direction, _): &&(Bytes, Direction, ServiceTimes)| {
        let distance = size.0.abs_diff(kind.size.0);
        (direction != kind.direction, size < kind.size, distance)
    };
    let (size, _, times) = measured.iter().min_by_key(fitness).expect("not empty");
    (*size, times)
}

/// Times batches of a stream as the scheduler serves them at worst: each begins with a seek from
/// anywhere, and has only its own requests to choose from. Runs of reads are taken in order.
fn time_model(model: Model, kind: Kind) -> ServiceTimes {
    let (capacity, size) = (model.capacity(), kind.size);
    let mut drive = Drive::new(model, 0);
    let mut estimator = Estimator::new(&model.geometry());
    let starts = Layout::Random.blocks(capacity, size, Bytes::ZERO, 0);
    let (mut now, mut samples) = (Time::ZERO, Vec::with_capacity(MODEL_SAMPLES));

    for (seed, start) in (1..).zip(starts.take(MODEL_SAMPLES / kind.batch as usize)) {
        let offsets = kind.layout.blocks(capacity, size, start, seed);
        let mut batch: Vec<_> = offsets
            .take(kind.batch as usize)
            .map(|offset| (offset, estimator.locate(offset, size, kind.direction)))
            .collect();
        while !batch.is_empty() {
            let cost = |&index: &usize| estimator.positioning_time(now, &batch[index].1);
            let next = match kind.layout != Layout::Random && kind.direction == Direction::Read {
                true => 0,
                false => (0..batch.len()).min_by_key(cost).unwrap_or(0),
            };
            let (offset, target) = batch.remove(next);
            let took = drive.serve(now, offset, size, kind.direction);
            estimator.completed(&target, now, now + took);
            now += took;
            samples.push(took);
        }
    }
    ServiceTimes::new(samples, model.worst_case(size)).expect("there is a batch at least")
}
