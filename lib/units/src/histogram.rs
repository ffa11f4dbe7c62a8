use std::time::Duration;

const CLASSES_PER_DOUBLING: f64 = 24.0;
/// From a nanosecond to more than three days.
const CLASSES: usize = 48 * CLASSES_PER_DOUBLING as usize;

/// Any number of times, in classes that are each 3 % wider than the one before. Recording never
/// allocates.
///
/// ```
/// use std::time::Duration;
///
/// let mut times = units::Histogram::default();
/// (1..=1000).for_each(|ms| times.record(Duration::from_millis(ms)));
/// assert!((500..=515).contains(&times.quantile(0.5).as_millis()));
/// assert_eq!(times.quantile(1.0), Duration::from_secs(1));
/// ```
#[derive(Clone, Debug)]
pub struct Histogram {
    counts: Box<[u64; CLASSES]>,
    longest: Duration,
}

impl Default for Histogram {
    fn default() -> Self {
        Self {
            counts: Box::new([0; CLASSES]),
            longest: Duration::ZERO,
        }
    }
}

impl Histogram {
    pub fn record(&mut self, time: Duration) {
        let class = ((time.as_nanos() as f64).log2() * CLASSES_PER_DOUBLING) as usize;
        self.counts[class.min(CLASSES - 1)] += 1;
        self.longest = self.longest.max(time);
    }

    pub fn count(&self) -> u64 {
        self.counts.iter().sum()
    }

    pub fn longest(&self) -> Duration {
        self.longest
    }

    /// The classes that are not empty: their two bounds, and their count.
    pub fn classes(&self) -> impl Iterator<Item = (Duration, Duration, u64)> + Clone {
        let bound = |class: usize| {
            Duration::from_nanos((class as f64 / CLASSES_PER_DOUBLING).exp2().ceil() as u64)
        };
        let filled = (self.counts.iter().enumerate()).filter(|(_, count)| **count > 0);
        filled.map(move |(class, count)| (bound(class), bound(class + 1), *count))
    }

    /// The time that `share` of all are within, rounded up to a class.
    pub fn quantile(&self, share: f64) -> Duration {
        let mut left = share * self.count() as f64;
        let reached = self.classes().find(|&(.., count)| {
            left -= count as f64;
            left <= 0.0
        });
        reached.map_or(Duration::ZERO, |(_, bound, _)| bound.min(self.longest))
    }
}
