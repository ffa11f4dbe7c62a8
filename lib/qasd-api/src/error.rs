use std::fmt;

use platform::Errno;
use serde::{Deserialize, Serialize};
use units::{Bandwidth, Quality};

pub type Result<T, E = Error> = std::result::Result<T, E>;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// Admission cannot promise what was asked.
    #[error("{0}")]
    Refused(Refusal),
    /// The acceptance test cannot promise a request's deadline. Nothing was transferred.
    #[error("the disk cannot promise this deadline; allow more time, or do without one")]
    DeadlineRefused,
    /// The request can never work as it is.
    #[error("{0}")]
    Invalid(String),
    #[error("qasd: {0}")]
    System(#[from] Errno),
}

impl Error {
    /// The nearest error number, for callers that can take nothing else.
    pub fn errno(&self) -> Errno {
        match self {
            Self::Refused(_) | Self::DeadlineRefused => Errno::BUSY,
            Self::Invalid(_) => Errno::INVALID,
            Self::System(errno) => *errno,
        }
    }
}

impl From<dsi::Error> for Error {
    fn from(error: dsi::Error) -> Self {
        match error {
            dsi::Error::Closed => Errno::STALE.into(),
            other => Self::Invalid(other.to_string()),
        }
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Refusal {
    pub stream: String,
    pub reason: String,
    /// The highest bandwidth that would fit at the quality that was asked for.
    pub bandwidth: Option<Bandwidth>,
    /// The highest quality that would fit at the bandwidth that was asked for.
    pub quality: Option<Quality>,
}

impl fmt::Display for Refusal {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "stream {:?} is refused: {}", self.stream, self.reason)?;
        match (self.bandwidth, self.quality) {
            (Some(bandwidth), Some(quality)) => {
                write!(f, "; {bandwidth} would fit, or a quality of {quality}")
            }
            (Some(bandwidth), None) => write!(f, "; {bandwidth} would fit"),
            (None, Some(quality)) => write!(f, "; a quality of {quality} would fit"),
            (None, None) => Ok(()),
        }
    }
}
