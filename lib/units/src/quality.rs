use std::{cmp::Ordering, fmt, str::FromStr};

use crate::text::{self, ParseError};

/// The share of a stream's requests that are done in time: above 0, and at most 1.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Quality(f64);

impl Quality {
    /// Every request, for any service times up to the worst case.
    pub const HARD: Self = Self(1.0);

    pub fn new(share: f64) -> Result<Self, ParseError> {
        text::parse(&share.to_string(), "quality", |_| Self::checked(share))
    }

    fn checked(share: f64) -> Result<Self, String> {
        if share > 0.0 && share <= 1.0 {
            Ok(Self(share))
        } else {
            Err("it must be above 0 and at most 1, such as 0.95 or 95%".into())
        }
    }

    pub const fn get(self) -> f64 {
        self.0
    }

    pub fn is_hard(self) -> bool {
        self == Self::HARD
    }

    /// Whether `done` requests of `due` keep a promise of this quality.
    pub fn is_kept_by(self, done: u64, due: u64) -> bool {
        done >= due || (!self.is_hard() && done as f64 >= (self.0 - 1e-9) * due as f64)
    }
}

impl Default for Quality {
    fn default() -> Self {
        Self::HARD
    }
}

impl Eq for Quality {}

impl Ord for Quality {
    fn cmp(&self, other: &Self) -> Ordering {
        self.0.total_cmp(&other.0)
    }
}

impl PartialOrd for Quality {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl fmt::Display for Quality {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&format!("{}%", text::trimmed(self.0 * 100.0, 6)))
    }
}

impl FromStr for Quality {
    type Err = ParseError;

    fn from_str(written: &str) -> Result<Self, ParseError> {
        text::parse(written, "quality", |written| {
            match text::number_and_unit(written, "0.95 or 95%")? {
                (share, unit) if unit.is_empty() => Self::checked(share),
                // Rounded, so that 99.9% is the very same number as 0.999.
                (percent, unit) if unit == "%" => Self::checked((percent * 1e10).round() / 1e12),
                _ => Err("write it like 0.95 or 95%".into()),
            }
        })
    }
}

text::serde_as_number!(
    Quality,
    f64,
    Quality::new,
    "a quality, such as 0.95 or \"95%\""
);
