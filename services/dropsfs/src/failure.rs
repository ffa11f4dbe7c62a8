//! What went wrong with a call, in the terms of the client.

use dropsfs_api::Error;
use platform::Errno;

pub type Result<T = ()> = std::result::Result<T, Failure>;

#[derive(Clone, Debug)]
pub struct Failure(pub Error);

pub fn invalid(cause: impl Into<String>) -> Failure {
    Failure(Error::Invalid(cause.into()))
}

impl From<Error> for Failure {
    fn from(error: Error) -> Self {
        Self(error)
    }
}

impl From<Errno> for Failure {
    fn from(errno: Errno) -> Self {
        Self(errno.into())
    }
}

impl From<qasd_api::Error> for Failure {
    fn from(error: qasd_api::Error) -> Self {
        Self(error.into())
    }
}

impl From<ext2::Error> for Failure {
    fn from(error: ext2::Error) -> Self {
        let errno = match Errno(error.errno()) {
            // To a client that number means a restart.
            Errno::STALE => Errno::IO,
            errno => errno,
        };
        let cause = error.to_string();
        Self(Error::Volume { errno, cause })
    }
}
