//! Redox's Unix sockets. The file system holds one open for as long as its file is there.

use std::fs::File;
use std::io::{self, ErrorKind};
use std::os::fd::AsRawFd;
use std::os::unix::net::UnixStream;
use std::path::Path;
use std::sync::mpsc;
use std::thread;
use std::time::Duration;

use super::without_exit;

/// A program that listens has accepted a client by then.
const ANSWER_TIMEOUT: Duration = Duration::from_secs(1);

/// Connects and leaves. Where the listener has died, `connect` blocks until the file is removed.
pub fn knock(path: &Path) -> io::Result<()> {
    let (path, (sender, receiver)) = (path.to_owned(), mpsc::channel());
    let knock = move || sender.send(UnixStream::connect(path).map(drop));
    without_exit(|| thread::Builder::new().spawn(knock))?;
    match receiver.recv_timeout(ANSWER_TIMEOUT) {
        // After a reboot, the file leads nowhere.
        Ok(Err(error)) if error.raw_os_error() == Some(libc::EBADF) => {}
        Ok(outcome) => return outcome,
        Err(_) => {}
    }
    Err(ErrorKind::ConnectionRefused.into())
}

/// A name, and a handle on its folder, since no path leads there from a confined namespace.
pub struct Removable {
    folder: File,
    name: String,
}

impl Removable {
    pub fn at(path: &Path) -> io::Result<Self> {
        let path = std::path::absolute(path)?;
        let parts = path.parent().zip(path.file_name());
        let (folder, name) = parts.ok_or(ErrorKind::InvalidInput)?;
        Ok(Self {
            folder: File::open(folder)?,
            name: name.to_string_lossy().into_owned(),
        })
    }

    /// The C library's `unlinkat` would go by the whole path.
    pub fn remove(&self) -> io::Result<()> {
        let removed = syscall::unlinkat(self.folder.as_raw_fd() as usize, &self.name, 0);
        (removed.map(drop)).map_err(|error| io::Error::from_raw_os_error(error.errno))
    }
}
