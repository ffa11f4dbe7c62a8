//! Sizes, bandwidths, qualities and times, as types and as people write them.
//!
//! Every quantity that crosses a crate boundary has its type here, and every one that a person
//! types is parsed here. Parsing forgives what has one meaning (letter case, spacing, a decimal
//! comma) and must never guess at what has two (`8mb/s`, `1,500`).
//!
//! ```
//! use units::{Bandwidth, Bytes};
//!
//! let film: Bandwidth = "8 Mbit/s".parse()?;
//! assert_eq!(film.over(units::parse_duration("2s")?), Bytes(2_000_000));
//! # Ok::<(), units::ParseError>(())
//! ```

#![forbid(unsafe_code)]

mod bandwidth;
mod bytes;
mod histogram;
mod quality;
mod text;
mod time;

use serde::{Deserialize, Serialize};

pub use bandwidth::Bandwidth;
pub use bytes::Bytes;
pub use histogram::Histogram;
pub use quality::Quality;
pub use text::{ParseError, parse_number, printable};
pub use time::{Time, milliseconds, parse_duration, show_duration};

/// Which way data moves, seen from the program.
#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize,
)]
#[serde(rename_all = "lowercase")]
pub enum Direction {
    #[default]
    Read,
    Write,
}

impl std::fmt::Display for Direction {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.pad(match self {
            Self::Read => "read",
            Self::Write => "write",
        })
    }
}
