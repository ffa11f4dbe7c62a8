//! The files that users write or keep: workloads, systems, samples, profiles and frame sizes.
//!
//! Each loads into plain, checked data. A file may be saved and typed in any way that has one
//! meaning. Where it has two, or none, the [`Error`] names the file, the line and what would work.
//! This crate must never guess, and never pass over a key that it does not know.

#![forbid(unsafe_code)]

mod fio;
mod frames;
pub mod mount;
pub mod nbd;
mod profile_file;
mod samples;
pub mod script;
mod section;
mod source;
pub mod system;
pub mod workload;

use std::{fmt, path::PathBuf};

use units::printable;

pub use frames::load_frames;
pub use mount::Mount;
pub use profile_file::{load_profile, profile_text};
pub use samples::load_samples;
pub use source::{Snapshot, read_text};
pub use system::System;
pub use workload::Workload;

/// What is wrong with a file.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Error {
    file: PathBuf,
    line: Option<usize>,
    message: String,
}

pub type Result<T> = std::result::Result<T, Error>;

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&printable(&self.file.to_string_lossy()))?;
        if let Some(line) = self.line {
            write!(f, ", line {line}")?;
        }
        write!(f, ": {}", printable(&self.message))
    }
}

impl std::error::Error for Error {}
