//! From a demand to a number of requests, their size and a period (Reuther 2006, 3.1).

use std::{collections::BTreeSet, iter, sync::Arc, time::Duration};

use units::{Bytes, Quality};

use crate::disk::Kind;
use crate::{Cause, Demand, Disk, Rate, RequestSize, ServiceTimes};

const USUAL_PERIOD: Duration = Duration::from_secs(1);
const SHORTEST_PERIOD: Duration = Duration::from_millis(1);
const LONGEST_PERIOD: Duration = Duration::from_secs(600);
const SMALLEST_CHOICE: Bytes = Bytes::kib(4);
const LARGEST_REQUEST: Bytes = Bytes::mib(256);
pub(crate) const MOST_REQUESTS: u32 = 16_384;
/// A smaller request is in other streams' way for less long, which is worth this much disk time.
const TOLERATED_COST: f64 = 1.1;

/// One way of settling what the clients left open.
#[derive(Clone, Copy)]
pub(crate) struct Choice {
    period: Duration,
    largest_request: Bytes,
}

impl Choice {
    /// Whether requests may be as large as suits the disk. A refusal explains the last such choice.
    pub fn is_efficient(self) -> bool {
        self.largest_request == LARGEST_REQUEST
    }

    /// The best first. Longer periods save seeks and cost buffers and delay. Smaller requests cost
    /// seeks, but may be all that a stream with a short period can wait for.
    pub fn all() -> impl Iterator<Item = Self> {
        let sizes = [LARGEST_REQUEST, Bytes::kib(512), Disk::USUAL_REQUEST];
        sizes.into_iter().flat_map(|largest_request| {
            [1, 2, 4].map(|factor| Self {
                period: USUAL_PERIOD * factor,
                largest_request,
            })
        })
    }
}

/// A stream as the analysis sees it (Reuther 2006, Eq. 3.10).
#[derive(Clone, Debug)]
pub(crate) struct Task {
    pub requests: u64,
    pub size: Bytes,
    pub period: Duration,
    pub quality: Quality,
    pub times: Arc<ServiceTimes>,
}

impl Task {
    pub fn shape(&self) -> (u64, Bytes, Duration) {
        (self.requests, self.size, self.period)
    }

    pub fn worst_case(&self) -> Duration {
        let requests = u32::try_from(self.requests).unwrap_or(u32::MAX);
        self.times.worst_case() * requests
    }

    pub fn mean(&self) -> f64 {
        self.requests as f64 * self.times.mean().as_secs_f64()
    }
}

/// A task for each demand. Of any two periods, one divides the other.
pub(crate) fn tasks(disk: &Disk, demands: &[Demand], choice: Choice) -> Result<Vec<Task>, Cause> {
    let mut periods = Periods::default();
    // Periods that clients have named are settled first, so that ours never displace them.
    for period in demands.iter().filter_map(|demand| demand.period) {
        periods.fit(period)?;
    }
    let task = |demand: &Demand| {
        let asked = match demand.rate {
            Rate::Bandwidth(_) => demand.period.unwrap_or(choice.period),
            Rate::Requests(_) => demand.period.unwrap_or(USUAL_PERIOD),
        };
        let period = periods.fit(asked)?;
        let with_size = |size: Bytes| {
            let requests = match demand.rate {
                Rate::Bandwidth(bandwidth) => bandwidth.over(period).div_ceil(size),
                Rate::Requests(count) => {
                    (u128::from(count) * period.as_nanos()).div_ceil(asked.as_nanos()) as u64
                }
            };
            let times = disk.times(Kind {
                size,
                direction: demand.direction,
                layout: demand.layout,
                batch: u32::try_from(requests).unwrap_or(u32::MAX),
            });
            Task {
                requests,
                size,
                period,
                quality: demand.quality,
                times,
            }
        };
        let task = cheapest(
            sizes(disk, demand, period, choice)?
                .map(with_size)
                .collect(),
        );
        task.filter(|task| task.requests > 0).ok_or(Cause::Empty)
    };
    demands.iter().map(task).collect()
}

/// The request sizes worth trying, largest first.
fn sizes(
    disk: &Disk,
    demand: &Demand,
    period: Duration,
    choice: Choice,
) -> Result<impl Iterator<Item = Bytes>, Cause> {
    let (largest, count) = match (demand.request_size, demand.rate) {
        (RequestSize::Exactly(Bytes::ZERO) | RequestSize::AtMost(Bytes::ZERO), _) => {
            return Err(Cause::Empty);
        }
        (RequestSize::Exactly(size), _) if size > LARGEST_REQUEST => {
            return Err(Cause::RequestTooLarge {
                most: LARGEST_REQUEST,
            });
        }
        (RequestSize::Exactly(size), _) => (size, 1),
        (RequestSize::AtMost(limit), Rate::Requests(_)) => {
            (Bytes(1 << limit.min(Disk::USUAL_REQUEST).0.ilog2()), 1)
        }
        (RequestSize::AtMost(limit), Rate::Bandwidth(bandwidth)) => {
            let all_at_once = bandwidth.over(period).min(choice.largest_request);
            let largest = Bytes(all_at_once.0.next_power_of_two())
                .min(disk.largest_known_request())
                .max(SMALLEST_CHOICE)
                .min(limit);
            (Bytes(1 << largest.0.ilog2()), 4)
        }
    };
    let half = |size: &Bytes| Some(Bytes(size.0 / 2)).filter(|&half| half >= SMALLEST_CHOICE);
    Ok(iter::successors(Some(largest), half).take(count))
}

/// The last of `tasks` that takes little more disk time than any other.
fn cheapest(tasks: Vec<Task>) -> Option<Task> {
    let cost = |task: &Task| match task.quality.is_hard() {
        true => task.worst_case().as_secs_f64(),
        false => task.mean(),
    };
    let least = tasks.iter().map(cost).fold(f64::INFINITY, f64::min);
    let good = |task: &Task| cost(task) <= least * TOLERATED_COST;
    tasks.into_iter().rfind(good)
}

/// Whether one of two periods divides the other, as any two on a disk must.
pub fn are_harmonic(one: Duration, other: Duration) -> bool {
    let (shorter, longer) = (one.min(other), one.max(other));
    longer.as_nanos().is_multiple_of(shorter.as_nanos())
}

/// Harmonic periods, in nanoseconds.
#[derive(Default)]
struct Periods(BTreeSet<u64>);

impl Periods {
    /// Adds the longest period up to `asked` that keeps the set harmonic.
    fn fit(&mut self, asked: Duration) -> Result<Duration, Cause> {
        if !(SHORTEST_PERIOD..=LONGEST_PERIOD).contains(&asked) {
            return Err(Cause::PeriodOutOfRange {
                shortest: SHORTEST_PERIOD,
                longest: LONGEST_PERIOD,
            });
        }
        let asked = asked.as_nanos() as u64;
        let shorter = self.0.range(..=asked).next_back().copied();
        let period = match (shorter, self.0.range(asked..).next().copied()) {
            (None, None) => asked,
            (Some(shorter), None) => asked - asked % shorter,
            (Some(shorter), Some(longer)) => (1..=asked / shorter)
                .map(|multiple| multiple * shorter)
                .rfind(|&period| longer.is_multiple_of(period))
                .unwrap_or(shorter),
            (None, Some(longer)) => (longer.div_ceil(asked)..=4 * longer.div_ceil(asked))
                .find(|&parts| longer.is_multiple_of(parts))
                .map(|parts| longer / parts)
                .filter(|&period| Duration::from_nanos(period) >= SHORTEST_PERIOD)
                .ok_or(Cause::NoHarmonicPeriod {
                    other: Duration::from_nanos(longer),
                })?,
        };
        self.0.insert(period);
        Ok(Duration::from_nanos(period))
    }
}
