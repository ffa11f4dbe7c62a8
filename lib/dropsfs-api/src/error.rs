use std::io;

use platform::Errno;
use qasd_api::Refusal;
use serde::{Deserialize, Serialize};
use units::Bytes;

pub type Result<T, E = Error> = std::result::Result<T, E>;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// Admission cannot promise what was asked.
    #[error("{0}")]
    Refused(Refusal),
    /// The stream would be admitted if its file lay in larger pieces.
    #[error(
        "the file is stored in pieces that allow requests of only {largest_request}, too small for \
         this stream; `drops get` and then `drops put` lay it out again"
    )]
    Scattered { largest_request: Bytes },
    /// The acceptance test cannot promise a request's deadline. The file is as it was.
    #[error("the disk cannot promise this deadline; allow more time, or do without one")]
    DeadlineRefused,
    #[error("{needed} of space is needed, and {free} is free; remove files, or ask for less")]
    NoSpace { needed: Bytes, free: Bytes },
    /// A recording has reached its limit, or the end of the volume's space. It is still to be finished.
    #[error("the recording has no more space")]
    Full,
    /// The file is of no more use. Open it again, and repeat all since the last sync.
    #[error("dropsfs was restarted, and changes that were not yet synced may be lost")]
    ChangesLost,
    /// The request can never work as it is.
    #[error("{0}")]
    Invalid(String),
    /// The volume has more to say than its error number does.
    #[error("{cause}")]
    Volume { errno: Errno, cause: String },
    #[error("{0}")]
    System(#[from] Errno),
}

impl Error {
    /// The nearest error number, for callers that can take nothing else.
    pub fn errno(&self) -> Errno {
        match self {
            Self::Refused(_) | Self::Scattered { .. } | Self::DeadlineRefused => Errno::BUSY,
            Self::NoSpace { .. } | Self::Full => Errno::NO_SPACE,
            Self::ChangesLost => Errno::STALE,
            Self::Invalid(_) => Errno::INVALID,
            Self::Volume { errno, .. } | Self::System(errno) => *errno,
        }
    }
}

impl From<qasd_api::Error> for Error {
    fn from(error: qasd_api::Error) -> Self {
        match error {
            qasd_api::Error::Refused(refusal) => Self::Refused(refusal),
            qasd_api::Error::DeadlineRefused => Self::DeadlineRefused,
            qasd_api::Error::Invalid(cause) => Self::Invalid(cause),
            other => other.errno().into(),
        }
    }
}

impl From<dsi::Error> for Error {
    fn from(error: dsi::Error) -> Self {
        qasd_api::Error::from(error).into()
    }
}

impl From<Error> for io::Error {
    fn from(error: Error) -> Self {
        Self::new(Self::from(error.errno()).kind(), error)
    }
}
