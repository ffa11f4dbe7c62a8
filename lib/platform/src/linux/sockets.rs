//! The folder that holds a running system's sockets.

use std::fs::{DirBuilder, File};
use std::os::fd::AsRawFd;
use std::os::unix::fs::{DirBuilderExt, MetadataExt};
use std::path::{Path, PathBuf};

use crate::{Errno, Result, process};

pub struct Folder(File);

impl Folder {
    pub fn open(chosen: Option<&Path>) -> Result<Self> {
        let folder = File::open(chosen.map_or_else(usual, Path::to_owned))?;
        // The usual folder may be in /tmp, where another user could have made it first.
        if chosen.is_none() && folder.metadata()?.uid() != process::uid() {
            return Err(Errno::ACCESS);
        }
        Ok(Self(folder))
    }

    pub fn create(chosen: Option<&Path>) -> Result<Self> {
        let path = chosen.map_or_else(usual, Path::to_owned);
        DirBuilder::new().recursive(true).mode(0o755).create(path)?;
        Self::open(chosen)
    }

    /// A path to `name` that fits a socket address, however long the folder's own path is.
    pub fn path_of(&self, name: &str) -> PathBuf {
        format!("/proc/self/fd/{}/{name}", self.0.as_raw_fd()).into()
    }

    /// Keeps out other services that are starting, until the result is dropped.
    pub fn lock(&self) -> Result<File> {
        let lock = File::open(self.path_of("."))?;
        lock.lock()?;
        Ok(lock)
    }
}

fn usual() -> PathBuf {
    match std::env::var_os("XDG_RUNTIME_DIR").filter(|folder| !folder.is_empty()) {
        Some(folder) => Path::new(&folder).join("drops"),
        None => format!("/tmp/drops-{}", process::uid()).into(),
    }
}
