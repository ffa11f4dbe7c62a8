//! Amounts of disk time that are known only statistically.

use std::ops::{Add, Mul, Sub};
use std::time::Duration;

/// Work is taken to need no more than its mean and this many standard deviations.
const DEVIATIONS: f64 = 3.0;

/// Both fields are whole numbers for a whole number of requests, so running sums do not drift.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) struct Work {
    /// In nanoseconds.
    mean: f64,
    /// In square microseconds.
    variance: f64,
}

impl Work {
    pub fn new(mean: Duration, deviation: Duration) -> Self {
        Self {
            mean: mean.as_nanos() as f64,
            variance: (deviation.as_micros() as f64).powi(2),
        }
    }

    pub fn is_some(self) -> bool {
        self.mean > 0.0
    }

    pub fn or_nothing(self) -> Self {
        Self {
            mean: self.mean.max(0.0),
            variance: self.variance.max(0.0),
        }
    }

    /// Whether this is all but sure to be done within `time`.
    pub fn fits(self, time: Duration) -> bool {
        let spare_micros = (nanos(time) - self.mean) / 1e3;
        spare_micros >= 0.0 && spare_micros.powi(2) >= DEVIATIONS.powi(2) * self.variance
    }
}

pub(crate) fn nanos(time: Duration) -> f64 {
    time.as_secs() as f64 * 1e9 + f64::from(time.subsec_nanos())
}

impl Add for Work {
    type Output = Self;
    fn add(self, other: Self) -> Self {
        Self {
            mean: self.mean + other.mean,
            variance: self.variance + other.variance,
        }
    }
}

impl Sub for Work {
    type Output = Self;
    fn sub(self, other: Self) -> Self {
        self + other * -1.0
    }
}

/// So many independent times as much.
impl Mul<f64> for Work {
    type Output = Self;
    fn mul(self, count: f64) -> Self {
        Self {
            mean: self.mean * count,
            variance: self.variance * count,
        }
    }
}

/// What streams need of one period.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Claims {
    /// Hard work, if every request takes its worst case.
    pub worst_case: Duration,
    /// The same work, as it is likely to turn out.
    pub hard: Work,
    /// Soft work that is owed and within its budget.
    pub entitled: Work,
    /// All soft work that is owed.
    pub owed: Work,
}

impl Add for Claims {
    type Output = Self;
    fn add(self, other: Self) -> Self {
        Self {
            worst_case: self.worst_case + other.worst_case,
            hard: self.hard + other.hard,
            entitled: self.entitled + other.entitled,
            owed: self.owed + other.owed,
        }
    }
}

impl Sub for Claims {
    type Output = Self;
    fn sub(self, other: Self) -> Self {
        Self {
            worst_case: self.worst_case - other.worst_case,
            hard: self.hard - other.hard,
            entitled: self.entitled - other.entitled,
            owed: self.owed - other.owed,
        }
    }
}
