//! How long one kind of request takes (Reuther 2006, 3.2.3).

use std::{collections::BTreeMap, time::Duration};

use crate::mass::Mass;

/// No disk takes this long, and sums of such times still fit a `Duration`.
const LONGEST: Duration = Duration::from_secs(3600);

/// A distribution of service times, and the worst case that hard streams are admitted on.
#[derive(Clone, Debug, PartialEq)]
pub struct ServiceTimes {
    /// Seconds, and how likely they are.
    points: Vec<(f64, f64)>,
    mean: Duration,
    deviation: Duration,
    worst_case: Duration,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("there are no service times to go by; measure the disk with `drops calibrate`")]
pub struct NoServiceTimes;

impl ServiceTimes {
    /// The worst case is `worst_case` or the longest sample, whichever is longer.
    pub fn new(
        samples: impl IntoIterator<Item = Duration>,
        worst_case: Duration,
    ) -> Result<Self, NoServiceTimes> {
        Self::weighted(samples.into_iter().map(|time| (time, 1.0)), worst_case)
    }

    /// As [`Self::new`], from a histogram. Only the ratios of the weights count.
    pub fn weighted(
        samples: impl IntoIterator<Item = (Duration, f64)>,
        mut worst_case: Duration,
    ) -> Result<Self, NoServiceTimes> {
        let mut by_microsecond = BTreeMap::<u64, f64>::new();
        for (time, weight) in samples {
            if weight > 0.0 {
                worst_case = worst_case.max(time);
                let nanos = time.min(LONGEST).as_nanos().max(1) as u64;
                *by_microsecond.entry(nanos.div_ceil(1000)).or_default() += weight;
            }
        }
        let total: f64 = by_microsecond.values().sum();
        if !total.is_normal() {
            return Err(NoServiceTimes);
        }
        let point = |(micros, weight)| (micros as f64 / 1e6, weight / total);
        let points = by_microsecond.into_iter().map(point).collect();
        Ok(Self::from_points(points, worst_case))
    }

    fn from_points(points: Vec<(f64, f64)>, worst_case: Duration) -> Self {
        let expected = |of: &dyn Fn(f64) -> f64| -> f64 {
            points.iter().map(|&(time, chance)| of(time) * chance).sum()
        };
        let mean = expected(&|time| time);
        Self {
            mean: Duration::from_secs_f64(mean),
            deviation: Duration::from_secs_f64(expected(&|time| (time - mean).powi(2)).sqrt()),
            worst_case: worst_case.clamp(Duration::from_micros(1), LONGEST),
            points,
        }
    }

    pub fn worst_case(&self) -> Duration {
        self.worst_case
    }

    pub fn mean(&self) -> Duration {
        self.mean
    }

    /// The standard deviation.
    pub fn deviation(&self) -> Duration {
        self.deviation
    }

    /// The distinct times, shortest first, and how likely each is.
    pub fn chances(&self) -> impl Iterator<Item = (Duration, f64)> {
        let points = self.points.iter();
        points.map(|&(time, chance)| (Duration::from_secs_f64(time), chance))
    }

    pub(crate) fn with_worst_case(mut self, at_least: Duration) -> Self {
        self.worst_case = self.worst_case.max(at_least.min(LONGEST));
        self
    }

    /// Every time multiplied by `factor`, and then lengthened by `extra`.
    pub(crate) fn stretched(&self, factor: f64, extra: Duration) -> Self {
        let stretch = |time: f64| (time * factor + extra.as_secs_f64()).min(LONGEST.as_secs_f64());
        let points = self.points.iter();
        Self::from_points(
            points.map(|&(time, odds)| (stretch(time), odds)).collect(),
            Duration::from_secs_f64(stretch(self.worst_case.as_secs_f64())),
        )
    }

    /// In classes of `width`, with all that is longer than class `last` in that class.
    ///
    /// A time between two classes is shared between them so that the mean stays as it is. Rounding
    /// up would waste half a class on every request, and a fast disk's requests are shorter than that.
    pub(crate) fn classes(&self, width: Duration, last: usize) -> Mass {
        let class = |time: f64| (time / width.as_secs_f64()).min(last as f64);
        let longest = self.points.last().map_or(0.0, |&(time, _)| class(time));
        let mut weights = vec![0.0; longest as usize + 2];
        for &(time, chance) in &self.points {
            let (below, over) = (class(time) as usize, class(time).fract());
            weights[below] += chance * (1.0 - over);
            weights[below + 1] += chance * over;
        }
        Mass::new(0, weights).trimmed()
    }
}
