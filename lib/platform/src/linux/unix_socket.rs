//! Linux's Unix sockets, which need nothing special.

use std::io;
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};

/// Connects and leaves.
pub fn knock(path: &Path) -> io::Result<()> {
    UnixStream::connect(path).map(drop)
}

pub struct Removable(PathBuf);

impl Removable {
    pub fn at(path: &Path) -> io::Result<Self> {
        std::path::absolute(path).map(Self)
    }

    pub fn remove(&self) -> io::Result<()> {
        std::fs::remove_file(&self.0)
    }
}
