//! What a run has shown.

use std::time::Duration;

use das::{Account, Overruns};
use hdrhistogram::Histogram;
use units::{Bandwidth, Time};

#[derive(Clone, Debug, PartialEq)]
pub struct Results {
    /// In the plan's order.
    pub streams: Vec<Account>,
    /// Of all requests that were done in time, best effort included.
    pub bandwidth: Bandwidth,
    pub best_effort: BestEffortResults,
    pub overruns: Overruns,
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

/// One request's time on the disk.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Turn {
    pub start: Time,
    pub took: Duration,
    pub user: User,
}

/// With its index among the simulation's streams or best-effort loads.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum User {
    Stream(usize),
    BestEffort(usize),
}

/// Response times to three figures, in bounded memory.
pub(crate) struct Waits {
    nanos: Histogram<u64>,
    longest: Duration,
}

impl Waits {
    pub fn new() -> Self {
        Self {
            nanos: Histogram::new_with_max(u64::MAX, 3).expect("the bounds are in order"),
            longest: Duration::ZERO,
        }
    }

    pub fn record(&mut self, wait: Duration) {
        self.nanos.saturating_record(wait.as_nanos() as u64);
        self.longest = self.longest.max(wait);
    }

    pub fn summary(&self, bandwidth: Bandwidth) -> BestEffortResults {
        let at =
            |share| Duration::from_nanos(self.nanos.value_at_quantile(share)).min(self.longest);
        BestEffortResults {
            bandwidth,
            median: at(0.5),
            p99: at(0.99),
            longest: self.longest,
        }
    }
}
