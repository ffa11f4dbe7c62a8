//! Finding schemes by name.

use std::path::PathBuf;
use std::process::Command;
use std::sync::Arc;
use std::time::Duration;

use crate::{Errno, Handle, OpenFlags, Result, Scheme, clock, os};

const VARIABLE: &str = "DROPS_RUN";
const RESTART_TIME: Duration = Duration::from_secs(10);
/// A request that has seen so many restarts may well be their cause.
const MOST_REPEATS: usize = 16;

/// The schemes of one running system.
#[derive(Clone, Debug)]
pub struct Namespace {
    /// What sets it apart from the machine's usual one. On Linux, the sockets are there.
    folder: Option<PathBuf>,
}

impl Namespace {
    /// The system that `DROPS_RUN` names, or else the usual one.
    pub fn from_env() -> Self {
        let folder = std::env::var_os(VARIABLE).filter(|folder| !folder.is_empty());
        Self {
            folder: folder.map(PathBuf::from),
        }
    }

    /// A system apart from any other, as tests and the demo need.
    pub fn at(folder: impl Into<PathBuf>) -> Self {
        Self {
            folder: Some(folder.into()),
        }
    }

    /// Makes this the namespace of a child process.
    pub fn pass_to(&self, child: &mut Command) {
        match &self.folder {
            Some(folder) => child.env(VARIABLE, folder),
            None => child.env_remove(VARIABLE),
        };
    }

    pub fn open(&self, path: &str, flags: OpenFlags) -> Result<Handle> {
        self.open_with_mode(path, flags, 0o644)
    }

    /// `mode` holds the permission bits for what is created.
    pub fn open_with_mode(&self, path: &str, flags: OpenFlags, mode: u16) -> Result<Handle> {
        let (scheme, rest) = split_path(path).ok_or(Errno::INVALID)?;
        os::Connection::open(self.folder.as_deref(), scheme, rest, flags, mode).map(Handle)
    }

    /// Opens something again after [`Errno::STALE`], and waits up to ten seconds for its service to
    /// be restarted.
    pub fn reopen(&self, path: &str, flags: OpenFlags) -> Result<Handle> {
        let limit = clock::now() + RESTART_TIME;
        loop {
            match self.open(path, flags) {
                Err(Errno::NOT_RUNNING | Errno::STALE) if clock::now() < limit => {
                    clock::sleep_until(clock::now() + Duration::from_millis(5));
                }
                outcome => return outcome,
            }
        }
    }

    pub fn remove(&self, path: &str, directory: bool) -> Result<()> {
        let (scheme, rest) = split_path(path).ok_or(Errno::INVALID)?;
        os::remove(self.folder.as_deref(), scheme, rest, directory)
    }

    /// Offers `scheme` under `name`, on threads of its own. The name of a service that has died is
    /// taken over; that of one still running gives [`Errno::EXISTS`].
    pub fn serve<S: Scheme>(&self, name: &str, scheme: Arc<S>) -> Result<Server> {
        let _registration = os::serve(self.folder.as_deref(), name, scheme)?;
        Ok(Server { _registration })
    }
}

/// Makes `attempt` again for as long as it fails with [`Errno::STALE`], within reason. It is told
/// whether it is a repeat, and must then [reopen](Namespace::reopen) what it needs.
pub fn across_restarts<T, E>(
    mut attempt: impl FnMut(bool) -> Result<T, E>,
    errno: impl Fn(&E) -> Errno,
) -> Result<T, E> {
    let mut outcome = attempt(false);
    for _ in 0..MOST_REPEATS {
        match &outcome {
            Err(error) if errno(error) == Errno::STALE => outcome = attempt(true),
            _ => break,
        }
    }
    outcome
}

/// A scheme on offer. Dropping this withdraws the name; open handles go on working.
#[must_use]
pub struct Server {
    _registration: os::Registration,
}

/// The scheme and the rest of `dropsfs:/a` or `/scheme/dropsfs/a`.
pub fn split_path(path: &str) -> Option<(&str, &str)> {
    let (scheme, rest) = match path.strip_prefix("/scheme/") {
        Some(path) => path.split_once('/').unwrap_or((path, "")),
        None => path.split_once(':')?,
    };
    let is_name = scheme.starts_with(char::is_alphanumeric) && !scheme.contains('/');
    is_name.then(|| (scheme, rest.trim_start_matches('/')))
}
