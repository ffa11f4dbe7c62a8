//! Unix and TCP sockets, which move data straight to and from shared memory.

#![allow(unsafe_code)]

use std::fs::{self, File, Permissions};
use std::io::{self, ErrorKind};
use std::marker::PhantomData;
use std::net::TcpListener;
use std::os::fd::{AsRawFd, OwnedFd};
use std::os::unix::fs::{FileTypeExt, PermissionsExt};
use std::os::unix::net::{UnixListener, UnixStream};
use std::path::Path;
use std::time::Duration;

use config::nbd::Address;
use platform::Span;

/// A send gives up after so long, so that its thread can do its other work.
const SEND_LIMIT: Duration = Duration::from_millis(100);

pub enum Listener {
    Unix(UnixListener),
    Tcp(TcpListener),
}

impl Listener {
    /// Also returns the address as it has turned out, since port 0 asks for any port.
    pub fn bind(address: &Address) -> io::Result<(Self, Address)> {
        match address {
            Address::Socket(path) => Ok((Self::Unix(bind_path(path)?), address.clone())),
            Address::Tcp(address) => {
                let listener = TcpListener::bind(address)?;
                let address = Address::Tcp(listener.local_addr()?);
                Ok((Self::Tcp(listener), address))
            }
        }
    }

    pub fn accept(&self) -> io::Result<Socket> {
        let socket = |file: OwnedFd| Socket(file.into());
        Ok(match self {
            Self::Unix(listener) => {
                let socket = socket(listener.accept()?.0.into());
                // TCP finds the size of its buffers by itself.
                socket.try_option(libc::SOL_SOCKET, libc::SO_SNDBUF, 1 << 20);
                socket
            }
            Self::Tcp(listener) => {
                let socket = socket(listener.accept()?.0.into());
                socket.try_option(libc::IPPROTO_TCP, libc::TCP_NODELAY, 1);
                socket.try_option(libc::SOL_SOCKET, libc::SO_KEEPALIVE, 1);
                socket
            }
        })
    }
}

/// Takes the place of a socket that nobody listens on, and of nothing else.
fn bind_path(path: &Path) -> io::Result<UnixListener> {
    if let Ok(found) = path.symlink_metadata() {
        if !found.file_type().is_socket() {
            return Err(io::Error::other("a file is there that is no socket"));
        }
        match UnixStream::connect(path) {
            Err(error) if error.kind() == ErrorKind::ConnectionRefused => fs::remove_file(path)?,
            Err(error) => return Err(error),
            Ok(_) => return Err(io::Error::other("another program listens there")),
        }
    }
    let listener = UnixListener::bind(path)?;
    // Whoever connects has the whole disk.
    fs::set_permissions(path, Permissions::from_mode(0o600))?;
    Ok(listener)
}

pub struct Socket(File);

impl Socket {
    /// For bytes in ordinary memory.
    pub fn plain(&self) -> &File {
        &self.0
    }

    /// From now on a [`send`](Self::send) to a client that does not read comes back.
    pub fn limit_sends(&self) {
        let limit = libc::timeval {
            tv_sec: 0,
            tv_usec: SEND_LIMIT.as_micros() as _,
        };
        self.try_option(libc::SOL_SOCKET, libc::SO_SNDTIMEO, limit);
    }

    /// Not every system has every option, and the server works without.
    fn try_option<T>(&self, level: i32, name: i32, value: T) {
        let (start, size) = ((&raw const value).cast(), size_of::<T>() as _);
        // SAFETY: the call reads `size` bytes from `value`, which outlives it.
        unsafe { libc::setsockopt(self.0.as_raw_fd(), level, name, start, size) };
    }

    /// Fills all of `span`.
    pub fn receive(&self, span: Span<'_>) -> io::Result<()> {
        let mut done = 0;
        while done < span.size() {
            let (start, size) = (span.as_ptr().wrapping_add(done), span.size() - done);
            // SAFETY: this is a part of the span, which is valid for writes.
            match count(unsafe { libc::read(self.0.as_raw_fd(), start.cast(), size) })? {
                Some(0) => return Err(ErrorKind::UnexpectedEof.into()),
                count => done += count.unwrap_or(0),
            }
        }
        Ok(())
    }

    /// Says how many bytes have gone, which is none if the client is not reading.
    pub fn send(&self, parts: &[Part<'_>]) -> io::Result<usize> {
        // SAFETY: a `Part` is an `iovec` of memory that is valid for reads while it lives.
        let sent =
            unsafe { libc::writev(self.0.as_raw_fd(), parts.as_ptr().cast(), parts.len() as _) };
        Ok(count(sent)?.unwrap_or(0))
    }

    /// Lets what has been asked be answered, and takes no more.
    pub fn stop_receiving(&self) {
        self.shut_down(libc::SHUT_RD);
    }

    /// Wakes every thread that waits for this socket.
    pub fn hang_up(&self) {
        self.shut_down(libc::SHUT_RDWR);
    }

    fn shut_down(&self, how: i32) {
        // SAFETY: the call takes no pointers, and the descriptor is open.
        unsafe { libc::shutdown(self.0.as_raw_fd(), how) };
    }
}

/// What a transfer has returned. None if it is to be tried again.
fn count(result: isize) -> io::Result<Option<usize>> {
    match usize::try_from(result).map_err(|_| io::Error::last_os_error()) {
        Err(error) if matches!(error.kind(), ErrorKind::Interrupted | ErrorKind::WouldBlock) => {
            Ok(None)
        }
        other => other.map(Some),
    }
}

/// Like an [`io::IoSlice`], but it can also stand for shared memory.
#[repr(transparent)]
pub struct Part<'a>(libc::iovec, PhantomData<&'a [u8]>);

impl<'a> Part<'a> {
    pub fn of_bytes(bytes: &'a [u8]) -> Self {
        Self::new(bytes.as_ptr().cast_mut(), bytes.len())
    }

    pub fn of_span(span: Span<'a>) -> Self {
        Self::new(span.as_ptr(), span.size())
    }

    fn new(start: *mut u8, iov_len: usize) -> Self {
        let iov_base = start.cast();
        Self(libc::iovec { iov_base, iov_len }, PhantomData)
    }

    /// Leaves out up to `skip` bytes at its start, and takes them off `skip`.
    pub fn after(self, skip: &mut usize) -> Self {
        let count = self.0.iov_len.min(*skip);
        *skip -= count;
        Self::new(
            self.0.iov_base.cast::<u8>().wrapping_add(count),
            self.0.iov_len - count,
        )
    }
}
