//! Commands that make volumes and move data in and out of them.

mod copy;
mod input;
mod mkfs;
mod names;
mod play;
mod record;
mod terms;

use std::fmt::Display;
use std::io;

use dropsfs_api::{Dropsfs, Error, SCHEME};
use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};
use platform::{Errno, Namespace, split_path};
use units::Bytes;

use crate::failure::{Failure, Outcome};
use crate::table::printable;

#[derive(clap::Subcommand)]
pub enum Command {
    /// Make an empty volume in an image file or on a disk
    Mkfs(mkfs::Mkfs),
    /// Copy a file to the volume, and return once it is durable
    Put(copy::Put),
    /// Copy a file from the volume
    Get(copy::Get),
    /// List a directory of the volume
    Ls(names::Ls),
    /// Make directories on the volume
    Mkdir(names::Mkdir),
    /// Remove files and empty directories from the volume
    Rm(names::Rm),
    /// Read a file at a guaranteed rate
    Play(play::Play),
    /// Write standard input to a new file at a guaranteed rate
    Record(record::Record),
}

impl Command {
    pub fn run(self) -> Outcome {
        let namespace = Namespace::from_env();
        let dropsfs = Dropsfs::new(&namespace);
        match self {
            Self::Mkfs(command) => command.run(&namespace),
            Self::Put(command) => command.run(&dropsfs),
            Self::Get(command) => command.run(&dropsfs),
            Self::Ls(command) => command.run(&dropsfs),
            Self::Mkdir(command) => command.run(&dropsfs),
            Self::Rm(command) => command.run(&dropsfs),
            Self::Play(command) => command.run(&dropsfs),
            Self::Record(command) => command.run(&dropsfs),
        }
    }
}

/// A path on the volume, in the one spelling `dropsfs:/a/b`.
fn parse_path(text: &str) -> Result<String, String> {
    match split_path(text) {
        Some((SCHEME, rest)) => Ok(format!("{SCHEME}:/{rest}")),
        _ => Err(format!(
            "a path on the volume begins with its scheme, as in {SCHEME}:/{}",
            text.trim_start_matches('/')
        )),
    }
}

fn parse_block_size(text: &str) -> Result<Bytes, String> {
    let (least, most) = (Bytes::kib(1), ext2::MAX_BLOCK_SIZE);
    match text.parse::<Bytes>().map_err(|error| error.to_string())? {
        size if size.0.is_power_of_two() && (least..=most).contains(&size) => Ok(size),
        _ => Err(format!("use a power of two up to {most}, such as 64KiB")),
    }
}

/// The directory that `path` is in, and its name there. The root's name is empty.
fn split(path: &str) -> (&str, &str) {
    let trimmed = path.trim_end_matches('/');
    match trimmed.rfind('/') {
        Some(slash) => trimmed.split_at(slash + 1),
        None => (path, ""),
    }
}

fn join(directory: &str, name: &str) -> String {
    format!("{}/{name}", directory.trim_end_matches('/'))
}

/// Says what could not be done to which path.
fn cannot(verb: &str, path: impl Display) -> impl Fn(Error) -> Failure {
    move |error| {
        let message = printable(&format!("cannot {verb} {path}: {error}"));
        match error.errno() {
            Errno::INVALID => Failure::bad_input(message),
            _ => Failure::failed(message),
        }
    }
}

/// Why a file of the host could not be used, in the words that the volume would have.
fn cause(error: &io::Error) -> String {
    // An error about a temporary file has lost its number, and names a path that the user never gave.
    match (error.raw_os_error(), error.kind()) {
        (Some(number), _) => Errno(number).to_string(),
        (None, io::ErrorKind::NotFound) => Errno::NOT_FOUND.to_string(),
        (None, kind) => kind.to_string(),
    }
}

fn unwritable(path: impl Display, error: &io::Error) -> Failure {
    Failure::failed(format!("cannot write {path}: {}", cause(error)))
}

/// It shows only on a terminal.
fn progress_bar(size: Option<Bytes>) -> ProgressBar {
    let (bar, template) = match size {
        Some(size) => (
            ProgressBar::new(size.0),
            "{wide_bar} {bytes:>10} of {total_bytes} {elapsed:>4}",
        ),
        None => (ProgressBar::no_length(), "{bytes:>10} {elapsed:>4}"),
    };
    let style = ProgressStyle::with_template(template).expect("the template is valid");
    bar.with_style(style).with_finish(ProgressFinish::AndClear)
}
