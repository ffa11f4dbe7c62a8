//! Sockets that lead to other people's programs, where the two systems differ.

#![allow(unsafe_code)]

use std::io::{self, ErrorKind};
use std::os::fd::{AsFd, AsRawFd};
use std::path::Path;
use std::time::Duration;

use crate::{PAGE, os};

/// Redox has no `shutdown` for Unix sockets, so nothing can wake a thread that reads from one.
pub const UNIX_CAN_SHUT_DOWN: bool = cfg!(target_os = "linux");

/// The options that make a send give up. Redox's TCP takes each for the other, so there a read can
/// give up too.
pub const SEND_TIME_LIMITS: &[libc::c_int] = match cfg!(target_os = "linux") {
    true => &[libc::SO_SNDTIMEO],
    false => &[libc::SO_SNDTIMEO, libc::SO_RCVTIMEO],
};

/// The most that one call should send or receive. Redox lends the whole pages of a buffer to the
/// socket's daemon. That freezes for good if the caller is killed meanwhile and has a stream's or a
/// queue's memory mapped.
pub const LARGEST_TRANSFER: usize = match cfg!(target_os = "linux") {
    true => 1 << 30,
    false => PAGE - 1,
};

/// Whether a program takes connections at the Unix socket `path`, or has left its socket behind.
pub fn has_listener(path: &Path) -> io::Result<bool> {
    match os::knock(path) {
        Err(error) if error.kind() == ErrorKind::ConnectionRefused => Ok(false),
        other => other.map(|()| true),
    }
}

/// Sleeps for at most `limit`, and says whether there is data, a client or an end to be had.
pub fn has_input_within(socket: impl AsFd, limit: Duration) -> io::Result<bool> {
    let mut wish = libc::pollfd {
        fd: socket.as_fd().as_raw_fd(),
        events: libc::POLLIN,
        revents: 0,
    };
    let limit = limit.as_millis().try_into().unwrap_or(i32::MAX);
    // SAFETY: the call reads and writes one entry, which outlives it.
    match unsafe { libc::poll(&mut wish, 1, limit) } {
        0.. => Ok(wish.revents != 0),
        _ => match io::Error::last_os_error() {
            error if error.kind() == ErrorKind::Interrupted => Ok(false),
            error => Err(error),
        },
    }
}

/// A Unix socket's file, which a service can remove even when it has given up its rights.
pub struct SocketFile(os::Removable);

impl SocketFile {
    pub fn at(path: &Path) -> io::Result<Self> {
        os::Removable::at(path).map(Self)
    }

    pub fn remove(&self) -> io::Result<()> {
        self.0.remove()
    }
}
