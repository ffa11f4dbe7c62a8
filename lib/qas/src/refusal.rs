//! Why a stream was not admitted, and what would have been.

use std::{fmt, time::Duration};

use serde::{Deserialize, Serialize};
use units::{Bandwidth, Bytes, Quality, show_duration};

/// Names the first stream that does not fit beside those before it.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Refusal {
    pub stream: String,
    /// The stream's place among the demands.
    pub index: usize,
    pub cause: Cause,
    /// The most that it could have at the quality that it asked for.
    pub highest_bandwidth: Option<Bandwidth>,
    /// The best that it could have at the bandwidth that it asked for.
    pub highest_quality: Option<Quality>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, thiserror::Error)]
pub enum Cause {
    #[error(
        "at worst, the hard streams and one request in their way would need {} of every {}",
        show_duration(*needed), show_duration(*period)
    )]
    WorstCase { needed: Duration, period: Duration },
    #[error("on average, the streams would need {percent}% of the disk's time")]
    Overload { percent: u64 },
    #[error("too little of each period would be left for {stream:?} to reach its {quality}")]
    Quality { stream: String, quality: Quality },
    #[error("it asks for no data")]
    Empty,
    #[error("it needs more than {most} requests in a period; use larger ones or a shorter period")]
    TooManyRequests { most: u32 },
    #[error("a request can have at most {most}")]
    RequestTooLarge { most: Bytes },
    #[error(
        "a period must be from {} to {}", show_duration(*shortest), show_duration(*longest)
    )]
    PeriodOutOfRange {
        shortest: Duration,
        longest: Duration,
    },
    #[error(
        "no period near its own divides another stream's {}; ask for that one",
        show_duration(*other)
    )]
    NoHarmonicPeriod { other: Duration },
}

impl fmt::Display for Refusal {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:?} is refused: {}", self.stream, self.cause)?;
        match (self.highest_bandwidth, self.highest_quality) {
            (Some(bandwidth), Some(quality)) => write!(
                f,
                ". It would fit with {bandwidth} at its quality, or with quality {quality} at its bandwidth"
            ),
            (Some(bandwidth), None) => write!(f, ". It would fit with {bandwidth}"),
            (None, Some(quality)) => write!(f, ". It would fit with quality {quality}"),
            (None, None) => Ok(()),
        }
    }
}

impl std::error::Error for Refusal {}
