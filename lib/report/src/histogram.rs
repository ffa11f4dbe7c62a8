//! Any number of times, in little memory.

use std::time::Duration;

use units::milliseconds;

const CLASSES_PER_DOUBLING: f64 = 12.0;

/// Times in classes that are each 6 % wider than the one before.
#[derive(Clone, Debug, Default)]
pub struct Histogram {
    counts: Vec<u64>,
    longest: Duration,
}

impl Histogram {
    pub fn record(&mut self, time: Duration) {
        let class = ((time.as_nanos() as f64).log2() * CLASSES_PER_DOUBLING) as usize;
        if self.counts.len() <= class {
            self.counts.resize(class + 1, 0);
        }
        self.counts[class] += 1;
        self.longest = self.longest.max(time);
    }

    pub(crate) fn count(&self) -> u64 {
        self.counts.iter().sum()
    }

    pub(crate) fn longest(&self) -> Duration {
        self.longest
    }

    /// The classes that are not empty: their bounds in milliseconds, and their counts.
    pub(crate) fn classes(&self) -> impl Iterator<Item = (f64, f64, u64)> + Clone {
        let bound = |class: usize| (class as f64 / CLASSES_PER_DOUBLING).exp2() / 1e6;
        let filled = self
            .counts
            .iter()
            .enumerate()
            .filter(|(_, count)| **count > 0);
        filled.map(move |(class, count)| (bound(class), bound(class + 1), *count))
    }

    /// The milliseconds that `share` of the times are within, rounded up to a class.
    pub(crate) fn quantile(&self, share: f64) -> f64 {
        let mut left = share * self.count() as f64;
        let reached = self.classes().find(|&(.., count)| {
            left -= count as f64;
            left <= 0.0
        });
        reached.map_or(0.0, |(_, bound, _)| bound.min(milliseconds(self.longest)))
    }
}
