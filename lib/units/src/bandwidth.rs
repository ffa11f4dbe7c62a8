use std::{convert::Infallible, fmt, str::FromStr, time::Duration};

use crate::Bytes;
use crate::text::{self, ParseError};

const NANOS_PER_SECOND: u128 = 1_000_000_000;

/// Bytes a second.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Bandwidth(pub u64);

impl Bandwidth {
    pub const fn per_second(amount: Bytes) -> Self {
        Self(amount.0)
    }

    /// The rate at which `amount` moves in `time`, rounded down. Zero if no time passed.
    pub fn of(amount: Bytes, time: Duration) -> Self {
        let rate = (u128::from(amount.0) * NANOS_PER_SECOND).checked_div(time.as_nanos());
        Self(saturate(rate.unwrap_or(0)))
    }

    /// What moves at this rate in `time`, rounded up.
    pub fn over(self, time: Duration) -> Bytes {
        let amount = u128::from(self.0).saturating_mul(time.as_nanos());
        Bytes(saturate(amount.div_ceil(NANOS_PER_SECOND)))
    }

    /// How long `amount` takes at this rate: at most 584 years, which is also the answer for zero.
    pub fn time_for(self, amount: Bytes) -> Duration {
        let nanos = (u128::from(amount.0) * NANOS_PER_SECOND).checked_div(self.0.into());
        Duration::from_nanos(nanos.map_or(u64::MAX, saturate))
    }
}

fn saturate(value: u128) -> u64 {
    u64::try_from(value).unwrap_or(u64::MAX)
}

impl fmt::Display for Bandwidth {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&format!("{}/s", Bytes(self.0)))
    }
}

impl FromStr for Bandwidth {
    type Err = ParseError;

    fn from_str(written: &str) -> Result<Self, ParseError> {
        text::parse(written, "bandwidth", |written| {
            let example = "2 MiB/s";
            let (value, unit) = text::number_and_unit(written, example)?;
            text::count(value * bytes_per_second(value, &unit)?, example).map(Self)
        })
    }
}

/// What one `unit` is worth. `value` only makes the advice concrete.
fn bytes_per_second(value: f64, unit: &str) -> Result<f64, String> {
    let unknown = || match unit {
        "" => format!("it needs a unit, such as {value} MiB/s or {value} Mbit/s"),
        _ => format!("{unit:?} is no unit of bandwidth; use one like KiB/s, MB/s or Mbit/s"),
    };
    let lower = unit.to_ascii_lowercase();
    let amount = ["/second", "/sec", "/s", "ps"]
        .iter()
        .find_map(|per| lower.strip_suffix(per));
    let amount = amount.ok_or_else(unknown)?;
    let (prefix, name) = ["bits", "bit", "bytes", "byte", "b"]
        .iter()
        .find_map(|name| Some((amount.strip_suffix(name)?, *name)))
        .ok_or_else(unknown)?;
    let factor = text::prefix_factor(prefix).ok_or_else(unknown)?;

    // A lone "b" is settled by custom alone: MB/s and MiB/s are bytes, and Mbps is bits.
    let bits = match (name, &unit[prefix.len()..]) {
        ("bits" | "bit", _) => true,
        ("bytes" | "byte", _) => false,
        _ if prefix.ends_with('i') => false,
        (_, "bps") => true,
        (_, rest) if rest == "Bps" || rest.starts_with("B/") => false,
        _ => {
            let prefix = prefix.to_uppercase();
            return Err(format!(
                "{unit:?} may mean bits or bytes; write {value} {prefix}bit/s or {value} {prefix}B/s"
            ));
        }
    };
    Ok(if bits { factor / 8.0 } else { factor })
}

text::serde_as_number!(
    Bandwidth,
    u64,
    |rate| Ok::<_, Infallible>(Bandwidth(rate)),
    "a bandwidth, such as \"2 MiB/s\""
);
