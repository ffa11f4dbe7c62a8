//! What went wrong with a call, and what each kind of client is told of that.

use std::fmt;

use dropsfs_api::{Error, inodes};
use platform::Errno;

pub type Result<T = ()> = std::result::Result<T, Failure>;

#[derive(Clone, Debug)]
pub enum Failure {
    /// qasd has ended, and with it a stream or a request.
    Restart,
    /// The client has named a stream or an open file that it does not have here.
    UnknownId,
    /// The inode is no longer the file that was meant.
    Deleted,
    Other(Error),
}

pub fn invalid(cause: impl Into<String>) -> Failure {
    Failure::Other(Error::Invalid(cause.into()))
}

impl Failure {
    pub fn errno(&self) -> Errno {
        Error::from(self.clone()).errno()
    }
}

impl fmt::Display for Failure {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        Error::from(self.clone()).fmt(f)
    }
}

impl From<Failure> for Error {
    fn from(failure: Failure) -> Self {
        match failure {
            // A client knows only streams that it once had, so either way it must ask for them again.
            Failure::Restart | Failure::UnknownId => Errno::STALE.into(),
            Failure::Deleted => Self::Volume {
                errno: Errno::IO,
                cause: ext2::Error::Stale.to_string(),
            },
            Failure::Other(error) => error,
        }
    }
}

impl From<Failure> for inodes::Error {
    fn from(failure: Failure) -> Self {
        match failure {
            Failure::Deleted => Self::Deleted,
            Failure::UnknownId => Self::UnknownOpening,
            Failure::Restart => Self::Failed(Errno::IO),
            Failure::Other(error) => match error.errno() {
                Errno::NOT_RUNNING => Self::Failed(Errno::IO),
                errno => Self::Failed(errno),
            },
        }
    }
}

impl From<Error> for Failure {
    fn from(error: Error) -> Self {
        match error {
            Error::System(Errno::STALE) => Self::Restart,
            error => Self::Other(error),
        }
    }
}

impl From<Errno> for Failure {
    fn from(errno: Errno) -> Self {
        Error::from(errno).into()
    }
}

impl From<qasd_api::Error> for Failure {
    fn from(error: qasd_api::Error) -> Self {
        Error::from(error).into()
    }
}

impl From<ext2::Error> for Failure {
    fn from(error: ext2::Error) -> Self {
        match error {
            ext2::Error::Stale => Self::Deleted,
            error => Self::Other(Error::Volume {
                errno: Errno(error.errno()),
                cause: error.to_string(),
            }),
        }
    }
}
