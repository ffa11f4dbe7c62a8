//! The folder that holds a running system's sockets.

use std::fs::{self, DirBuilder, File};
use std::os::fd::AsRawFd;
use std::os::unix::fs::{DirBuilderExt, MetadataExt};
use std::path::{Path, PathBuf};
use std::time::Duration;

use crate::{Errno, Result, clock, process};

/// Root's system, which other users reach while they run none of their own.
const MACHINE: &str = "/run/drops";
/// A service holds the folder's lock for a few system calls.
const LOCK_PATIENCE: Duration = Duration::from_millis(200);

pub struct Folder {
    file: File,
    /// Its path, if it is a user's usual one.
    personal: Option<PathBuf>,
}

impl Folder {
    pub fn open(chosen: Option<&Path>) -> Result<Self> {
        match chosen {
            Some(path) => Self::at(path),
            None => Self::personal().or_else(|_| Self::at(Path::new(MACHINE))),
        }
    }

    pub fn create(chosen: Option<&Path>) -> Result<Self> {
        let make = |path: &Path| DirBuilder::new().recursive(true).mode(0o755).create(path);
        let is_the_machines = || process::uid() == 0 && make(Path::new(MACHINE)).is_ok();
        match chosen {
            Some(path) => make(path)?,
            None if is_the_machines() => {}
            None => {
                return make(&personal())
                    .map_err(Errno::from)
                    .and_then(|()| Self::personal());
            }
        }
        Self::open(chosen)
    }

    fn at(path: &Path) -> Result<Self> {
        let file = File::open(path)?;
        Ok(Self {
            file,
            personal: None,
        })
    }

    fn personal() -> Result<Self> {
        let file = File::open(personal())?;
        // It may be in /tmp, where another user could have made it first.
        match file.metadata()?.uid() == process::uid() {
            true => Ok(Self {
                file,
                personal: Some(personal()),
            }),
            false => Err(Errno::ACCESS),
        }
    }

    /// Removes a socket. The last one takes a user's usual folder with it.
    pub fn remove(&self, name: &str) {
        _ = fs::remove_file(self.path_of(name));
        _ = self.personal.as_ref().map(fs::remove_dir);
    }

    /// A path to `name` that fits a socket address, however long the folder's own path is.
    pub fn path_of(&self, name: &str) -> PathBuf {
        format!("/proc/self/fd/{}/{name}", self.file.as_raw_fd()).into()
    }

    /// Keeps out other services that are starting, until the result is dropped. Any user who can
    /// read the folder can take the lock, so one who keeps it is passed over.
    pub fn lock(&self) -> Result<File> {
        let lock = File::open(self.path_of("."))?;
        let limit = clock::now() + LOCK_PATIENCE;
        while lock.try_lock().is_err() && clock::now() < limit {
            std::thread::sleep(Duration::from_millis(1));
        }
        Ok(lock)
    }
}

fn personal() -> PathBuf {
    match std::env::var_os("XDG_RUNTIME_DIR").filter(|folder| !folder.is_empty()) {
        Some(folder) => Path::new(&folder).join("drops"),
        None => format!("/tmp/drops-{}", process::uid()).into(),
    }
}
