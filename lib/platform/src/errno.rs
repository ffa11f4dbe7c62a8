use std::{fmt, io};

use serde::{Deserialize, Serialize};

pub type Result<T, E = Errno> = std::result::Result<T, E>;

/// Why a scheme call failed. Redox and Linux number their errors alike.
#[derive(Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct Errno(pub i32);

impl Errno {
    pub const ACCESS: Self = Self(libc::EACCES);
    pub const BAD_HANDLE: Self = Self(libc::EBADF);
    pub const BAD_MESSAGE: Self = Self(libc::EBADMSG);
    pub const BUSY: Self = Self(libc::EBUSY);
    pub const CROSS_DEVICE: Self = Self(libc::EXDEV);
    pub const EXISTS: Self = Self(libc::EEXIST);
    pub const INVALID: Self = Self(libc::EINVAL);
    pub const IO: Self = Self(libc::EIO);
    pub const IS_DIRECTORY: Self = Self(libc::EISDIR);
    pub const LOOP: Self = Self(libc::ELOOP);
    pub const MESSAGE_SIZE: Self = Self(libc::EMSGSIZE);
    pub const NOT_DIRECTORY: Self = Self(libc::ENOTDIR);
    pub const NOT_EMPTY: Self = Self(libc::ENOTEMPTY);
    pub const NOT_FOUND: Self = Self(libc::ENOENT);
    pub const NOT_PERMITTED: Self = Self(libc::EPERM);
    pub const NO_MEMORY: Self = Self(libc::ENOMEM);
    pub const NO_SPACE: Self = Self(libc::ENOSPC);
    pub const READ_ONLY: Self = Self(libc::EROFS);
    pub const TOO_MANY_HANDLES: Self = Self(libc::ENFILE);
    pub const UNSUPPORTED: Self = Self(libc::EOPNOTSUPP);

    /// No service offers the scheme.
    pub const NOT_RUNNING: Self = Self(libc::ENODEV);
    /// The service that gave out this handle has ended.
    pub const STALE: Self = Self(libc::ESTALE);
}

impl From<io::Error> for Errno {
    fn from(error: io::Error) -> Self {
        error.raw_os_error().map_or(Self::IO, Self)
    }
}

impl From<Errno> for io::Error {
    fn from(errno: Errno) -> Self {
        Self::from_raw_os_error(errno.0)
    }
}

impl fmt::Display for Errno {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match *self {
            Self::NOT_RUNNING => f.write_str("the service is not running; `drops up` starts it"),
            Self::STALE => f.write_str("the service has ended"),
            _ => {
                let text = io::Error::from(*self).to_string();
                let words = text.split(" (os error").next().unwrap_or(&text);
                let (first, rest) = words.split_at_checked(1).unwrap_or(("", words));
                write!(f, "{}{rest}", first.to_lowercase())
            }
        }
    }
}

impl fmt::Debug for Errno {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Errno({}: {self})", self.0)
    }
}

impl std::error::Error for Errno {}
