//! Why an operation was not done.

use std::io;

use units::Bytes;

pub type Result<T = (), E = Error> = std::result::Result<T, E>;

#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    #[error("no such file or directory")]
    NotFound,
    #[error("the name exists already")]
    Exists,
    #[error("not a directory")]
    NotDirectory,
    #[error("it is a directory")]
    IsDirectory,
    #[error("the directory is not empty")]
    NotEmpty,
    #[error("the name is longer than {limit} bytes")]
    NameTooLong { limit: usize },
    #[error("{0}")]
    Invalid(String),
    #[error("permission denied")]
    PermissionDenied,
    #[error("not permitted: {0}")]
    NotPermitted(&'static str),
    #[error("the file is not open for {0}")]
    NotOpenFor(&'static str),
    #[error("too many links")]
    TooManyLinks,
    #[error("a file on this volume holds at most {limit}")]
    FileTooLarge { limit: Bytes },
    #[error("no space: {needed} is needed, and {free} is free")]
    NoSpace { needed: Bytes, free: Bytes },
    #[error("no space: the volume has as many files as it was made for")]
    NoInodes,
    #[error("no space: the directory's index is full")]
    DirectoryFull,
    #[error("the volume is read-only: {0}")]
    ReadOnly(String),
    #[error("the file was removed or cut short meanwhile")]
    Stale,
    #[error("not an ext2 or ext3 volume")]
    NotAVolume,
    #[error("the volume uses {0}, which DROPS does not support; it was left untouched")]
    Unsupported(String),
    #[error("the volume is damaged: {0}; e2fsck can repair it")]
    Damaged(String),
    #[error("the disk failed: {0}")]
    Io(#[from] io::Error),
}

impl Error {
    /// The error number, which is the same on Redox and on Linux.
    pub fn errno(&self) -> i32 {
        match self {
            Self::NotPermitted(_) => 1,
            Self::NotFound => 2,
            Self::Io(_) => 5,
            Self::NotOpenFor(_) => 9,
            Self::PermissionDenied => 13,
            Self::Exists => 17,
            Self::NotDirectory => 20,
            Self::IsDirectory => 21,
            Self::Invalid(_) | Self::NotAVolume => 22,
            Self::FileTooLarge { .. } => 27,
            Self::NoSpace { .. } | Self::NoInodes | Self::DirectoryFull => 28,
            Self::ReadOnly(_) => 30,
            Self::TooManyLinks => 31,
            Self::NameTooLong { .. } => 36,
            Self::NotEmpty => 39,
            Self::Unsupported(_) => 95,
            Self::Stale => 116,
            Self::Damaged(_) => 117,
        }
    }
}

/// Returns `$error` unless `$condition` holds.
macro_rules! ensure {
    ($condition:expr, $error:expr) => {
        if !$condition {
            return Err($error.into());
        }
    };
}

/// An [`Error::Damaged`], from a format string.
macro_rules! damaged {
    ($($what:tt)*) => { $crate::Error::Damaged(format!($($what)*)) };
}

/// An [`Error::Invalid`], from a format string.
macro_rules! invalid {
    ($($what:tt)*) => { $crate::Error::Invalid(format!($($what)*)) };
}

pub(crate) use {damaged, ensure, invalid};
