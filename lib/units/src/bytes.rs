use std::convert::Infallible;
use std::ops::{Add, AddAssign, Mul, Sub, SubAssign};
use std::{fmt, iter::Sum, str::FromStr};

use crate::text::{self, ParseError};

/// A size, or an offset from the start of a disk or a file.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Bytes(pub u64);

impl Bytes {
    pub const ZERO: Self = Self(0);

    pub const fn kib(count: u64) -> Self {
        Self(count << 10)
    }

    pub const fn mib(count: u64) -> Self {
        Self(count << 20)
    }

    pub const fn gib(count: u64) -> Self {
        Self(count << 30)
    }

    /// The size of a slice.
    pub const fn of(data: &[u8]) -> Self {
        Self(data.len() as u64)
    }

    /// As a length in memory. A size that no memory could have stays too large.
    pub fn as_usize(self) -> usize {
        usize::try_from(self.0).unwrap_or(usize::MAX)
    }

    pub fn checked_add(self, other: Self) -> Option<Self> {
        self.0.checked_add(other.0).map(Self)
    }

    pub const fn saturating_sub(self, other: Self) -> Self {
        Self(self.0.saturating_sub(other.0))
    }

    pub const fn is_multiple_of(self, unit: Self) -> bool {
        self.0.is_multiple_of(unit.0)
    }

    /// How many pieces of `unit` hold this much.
    pub const fn div_ceil(self, unit: Self) -> u64 {
        self.0.div_ceil(unit.0)
    }

    pub const fn round_down(self, unit: Self) -> Self {
        Self(self.0 - self.0 % unit.0)
    }

    pub const fn round_up(self, unit: Self) -> Self {
        Self(self.0.next_multiple_of(unit.0))
    }
}

impl Add for Bytes {
    type Output = Self;
    fn add(self, other: Self) -> Self {
        Self(self.0 + other.0)
    }
}

impl Sub for Bytes {
    type Output = Self;
    fn sub(self, other: Self) -> Self {
        Self(self.0 - other.0)
    }
}

impl Mul<u64> for Bytes {
    type Output = Self;
    fn mul(self, count: u64) -> Self {
        Self(self.0 * count)
    }
}

impl AddAssign for Bytes {
    fn add_assign(&mut self, other: Self) {
        self.0 += other.0;
    }
}

impl SubAssign for Bytes {
    fn sub_assign(&mut self, other: Self) {
        self.0 -= other.0;
    }
}

impl Sum for Bytes {
    fn sum<I: Iterator<Item = Self>>(sizes: I) -> Self {
        sizes.fold(Self::ZERO, Add::add)
    }
}

impl fmt::Display for Bytes {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let power = (self.0.max(1).ilog2() / 10) as usize;
        let unit = ["B", "KiB", "MiB", "GiB", "TiB", "PiB", "EiB"][power];
        let value = self.0 as f64 / (1u64 << (10 * power)) as f64;
        f.pad(&format!("{} {unit}", text::trimmed(value, 2)))
    }
}

/// `KiB` and a bare `K` are 1,024 bytes, `kB` is 1,000, and a bare number is bytes.
impl FromStr for Bytes {
    type Err = ParseError;

    fn from_str(written: &str) -> Result<Self, ParseError> {
        text::parse(written, "size", |written| {
            let example = "64KiB";
            let (value, unit) = text::number_and_unit(written, example)?;
            let lower = unit.to_lowercase();
            let factor = match ["bytes", "byte", "b"]
                .iter()
                .find_map(|name| lower.strip_suffix(name))
            {
                Some(prefix) => text::prefix_factor(prefix),
                None if lower.len() == 1 => text::prefix_factor(&format!("{lower}i")),
                None => text::prefix_factor(&lower),
            };
            let factor = factor.ok_or_else(|| {
                format!("{unit:?} is no unit of size; use B, KiB, MiB, GiB or TiB")
            })?;
            if factor == 1.0 && value.fract() != 0.0 {
                return Err("it is a fraction of a byte; add a unit, such as MiB".into());
            }
            text::count(value * factor, example).map(Self)
        })
    }
}

text::serde_as_number!(
    Bytes,
    u64,
    |count| Ok::<_, Infallible>(Bytes(count)),
    "a size, such as \"64KiB\""
);
