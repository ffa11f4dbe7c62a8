use std::ops::{Add, AddAssign, Sub};
use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::text::{self, ParseError};

/// A moment on a monotonic clock, real or virtual. Arithmetic on it saturates.
#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize,
)]
pub struct Time(u64);

impl Time {
    pub const ZERO: Self = Self(0);
    pub const NEVER: Self = Self(u64::MAX);

    pub const fn from_nanos(nanos: u64) -> Self {
        Self(nanos)
    }

    pub const fn as_nanos(self) -> u64 {
        self.0
    }
}

fn nanos(duration: Duration) -> u64 {
    u64::try_from(duration.as_nanos()).unwrap_or(u64::MAX)
}

impl Add<Duration> for Time {
    type Output = Self;
    #[inline]
    fn add(self, duration: Duration) -> Self {
        Self(self.0.saturating_add(nanos(duration)))
    }
}

impl AddAssign<Duration> for Time {
    #[inline]
    fn add_assign(&mut self, duration: Duration) {
        *self = *self + duration;
    }
}

impl Sub<Duration> for Time {
    type Output = Self;
    #[inline]
    fn sub(self, duration: Duration) -> Self {
        Self(self.0.saturating_sub(nanos(duration)))
    }
}

/// The time since an earlier moment, and zero since a later one.
impl Sub for Time {
    type Output = Duration;
    #[inline]
    fn sub(self, earlier: Self) -> Duration {
        Duration::from_nanos(self.0.saturating_sub(earlier.0))
    }
}

/// Parses a duration such as `40ms`, `1.5 s` or `2h`.
pub fn parse_duration(written: &str) -> Result<Duration, ParseError> {
    text::parse(written, "duration", |written| {
        let example = "40ms or 1s";
        let (value, unit) = text::number_and_unit(written, example)?;
        let nanos = match unit.to_lowercase().as_str() {
            "ns" | "nsec" | "nsecs" | "nanosecond" | "nanoseconds" => 1.0,
            "us" | "µs" | "μs" | "usec" | "usecs" | "microsecond" | "microseconds" => 1e3,
            "ms" | "msec" | "msecs" | "millisecond" | "milliseconds" => 1e6,
            "s" | "sec" | "secs" | "second" | "seconds" => 1e9,
            "m" | "min" | "mins" | "minute" | "minutes" => 60e9,
            "h" | "hour" | "hours" => 3_600e9,
            "d" | "day" | "days" => 86_400e9,
            "" => return Err(format!("it needs a unit, such as {value}ms or {value}s")),
            _ => {
                return Err(format!(
                    "{unit:?} is no unit of time; use us, ms, s, min or h"
                ));
            }
        };
        text::count(value * nanos, example).map(Duration::from_nanos)
    })
}

/// A duration in the unit that suits it, such as `30.251 ms`.
pub fn show_duration(duration: Duration) -> String {
    let seconds = duration.as_secs_f64();
    let (value, unit) = match seconds {
        ..1e-3 if !duration.is_zero() => (seconds * 1e6, "µs"),
        1e-3..1.0 => (seconds * 1e3, "ms"),
        ..120.0 => (seconds, "s"),
        ..7200.0 => (seconds / 60.0, "min"),
        _ => (seconds / 3600.0, "h"),
    };
    format!("{} {unit}", text::trimmed(value, 3))
}

/// A duration as the `_ms` fields of JSON output give it.
pub fn milliseconds(duration: Duration) -> f64 {
    duration.as_nanos() as f64 / 1e6
}
