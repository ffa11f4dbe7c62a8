//! What a run has shown.

use std::time::Duration;

use das::{Account, Overruns};
use units::{Bandwidth, Histogram, Time};

#[derive(Clone, Debug, PartialEq)]
pub struct Results {
    /// In the plan's order.
    pub streams: Vec<Account>,
    /// Of all requests that were done in time, best effort included.
    pub bandwidth: Bandwidth,
    pub best_effort: BestEffortResults,
    pub deadlines: DeadlineResults,
    /// The changes of rate that admission has turned down.
    pub refusals: Vec<(Time, qas::Refusal)>,
    pub overruns: Overruns,
}

/// Counts of requests with a deadline.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct DeadlineResults {
    pub asked: u64,
    pub accepted: u64,
    pub in_time: u64,
    pub late: u64,
}

/// Times run from submission to completion. A request that still waits at the end counts with its
/// wait so far, so that starvation shows.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct BestEffortResults {
    pub bandwidth: Bandwidth,
    pub median: Duration,
    pub p99: Duration,
    pub longest: Duration,
}

impl BestEffortResults {
    pub(crate) fn new(bandwidth: Bandwidth, waits: &Histogram) -> Self {
        let [median, p99] = [0.5, 0.99].map(|share| waits.quantile(share).min(waits.longest()));
        Self {
            bandwidth,
            median,
            p99,
            longest: waits.longest(),
        }
    }
}

/// One request's time on the disk.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Dispatch {
    pub start: Time,
    pub took: Duration,
    pub user: User,
}

/// With its index among the simulation's streams or best-effort loads.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum User {
    Stream(usize),
    Deadline,
    BestEffort(usize),
}
