//! Unix and TCP sockets, which move data straight to and from shared memory.

#![allow(unsafe_code)]

use std::fs::{self, File, Permissions};
use std::io::{self, ErrorKind, Read, Write};
use std::marker::PhantomData;
use std::net::{TcpListener, TcpStream};
use std::os::fd::{AsRawFd, OwnedFd};
use std::os::unix::fs::{FileTypeExt, PermissionsExt};
use std::os::unix::net::{UnixListener, UnixStream};
use std::path::Path;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use config::nbd::Address;
use platform::Span;
use platform::socket::{self, LARGEST_TRANSFER, SEND_TIME_LIMITS, SocketFile, UNIX_CAN_SHUT_DOWN};

/// A send gives up after so long, so that its thread can do its other work.
const SEND_LIMIT: Duration = Duration::from_millis(100);
/// How soon a reader finds its socket shut down, if the system cannot wake it.
const POLL_INTERVAL: Duration = Duration::from_millis(200);

pub enum Listener {
    Unix(UnixListener, SocketFile),
    Tcp(TcpListener),
}

impl Listener {
    /// Also returns the address as it has turned out, since port 0 asks for any port.
    pub fn bind(address: &Address) -> io::Result<(Self, Address)> {
        match address {
            Address::Socket(path) => {
                let listener = Self::Unix(bind_path(path)?, SocketFile::at(path)?);
                Ok((listener, address.clone()))
            }
            Address::Tcp(address) => {
                let listener = TcpListener::bind(address)?;
                let address = Address::Tcp(listener.local_addr()?);
                Ok((Self::Tcp(listener), address))
            }
        }
    }

    pub fn accept(&self) -> io::Result<Socket> {
        Ok(match self {
            Self::Unix(listener, _) => {
                // On Redox, an `accept` outlives a killed process, and would swallow a client.
                while !socket::has_input_within(listener, Duration::MAX)? {}
                let stream = listener.accept()?.0;
                stream.set_nonblocking(false)?;
                let socket = Socket::unix(stream);
                // TCP finds the size of its buffers by itself.
                socket.try_option(libc::SOL_SOCKET, libc::SO_SNDBUF, 1 << 20);
                socket
            }
            Self::Tcp(listener) => {
                let socket = Socket::tcp(listener.accept()?.0);
                socket.try_option(libc::IPPROTO_TCP, libc::TCP_NODELAY, 1);
                socket.try_option(libc::SOL_SOCKET, libc::SO_KEEPALIVE, 1);
                socket
            }
        })
    }

    /// Leaves no socket's file behind.
    pub fn withdraw(&self) {
        if let Self::Unix(_, file) = self {
            _ = file.remove();
        }
    }
}

/// Takes the place of a socket that nobody listens on, and of nothing else.
fn bind_path(path: &Path) -> io::Result<UnixListener> {
    if let Ok(found) = path.symlink_metadata() {
        if !found.file_type().is_socket() {
            return Err(io::Error::other("a file is there that is no socket"));
        }
        if socket::has_listener(path)? {
            return Err(io::Error::other("another program listens there"));
        }
        fs::remove_file(path)?;
    }
    let listener = UnixListener::bind(path)?;
    // Whoever connects has the whole disk, so those who have come before this are turned away.
    fs::set_permissions(path, Permissions::from_mode(0o600))?;
    listener.set_nonblocking(true)?;
    while listener.accept().is_ok() {}
    Ok(listener)
}

pub struct Socket {
    file: File,
    /// Stands in for the system's `shutdown`, where there is none.
    is_shut: Option<AtomicBool>,
    /// TCP needs no [`await_input`](Self::await_input).
    waits_in_read: bool,
}

impl Socket {
    fn unix(stream: UnixStream) -> Self {
        Self {
            file: OwnedFd::from(stream).into(),
            is_shut: (!UNIX_CAN_SHUT_DOWN).then(AtomicBool::default),
            waits_in_read: false,
        }
    }

    fn tcp(stream: TcpStream) -> Self {
        Self {
            file: OwnedFd::from(stream).into(),
            is_shut: None,
            waits_in_read: true,
        }
    }

    /// From now on a [`send`](Self::send) to a client that does not read comes back.
    pub fn limit_sends(&self) {
        let limit = libc::timeval {
            tv_sec: 0,
            tv_usec: SEND_LIMIT.as_micros() as _,
        };
        for &option in SEND_TIME_LIMITS {
            self.try_option(libc::SOL_SOCKET, option, limit);
        }
    }

    /// Not every system has every option, and the server works without.
    fn try_option<T>(&self, level: i32, name: i32, value: T) {
        let (start, size) = ((&raw const value).cast(), size_of::<T>() as _);
        // SAFETY: the call reads `size` bytes from `value`, which outlives it.
        unsafe { libc::setsockopt(self.file.as_raw_fd(), level, name, start, size) };
    }

    /// Fills all of `span`.
    pub fn receive(&self, span: Span<'_>) -> io::Result<()> {
        let mut done = 0;
        while done < span.size() {
            let (start, size) = (span.as_ptr().wrapping_add(done), span.size() - done);
            let size = size.min(LARGEST_TRANSFER);
            self.await_input()?;
            // SAFETY: this is a part of the span, which is valid for writes.
            match count(unsafe { libc::read(self.file.as_raw_fd(), start.cast(), size) })? {
                Some(0) => return Err(ErrorKind::UnexpectedEof.into()),
                count => done += count.unwrap_or(0),
            }
        }
        Ok(())
    }

    /// Does a read's waiting for it, and fails once the socket is shut down. On Linux, a thread that
    /// sleeps in `read` is also woken whenever the client takes a reply.
    fn await_input(&self) -> io::Result<()> {
        let limit = self
            .is_shut
            .as_ref()
            .map_or(Duration::MAX, |_| POLL_INTERVAL);
        while !self.is_shut.as_ref().is_some_and(|it| it.load(Relaxed)) {
            if self.waits_in_read || socket::has_input_within(&self.file, limit)? {
                return Ok(());
            }
        }
        Err(ErrorKind::UnexpectedEof.into())
    }

    /// Says how many bytes have gone, which is none if the client is not reading. It may shorten `parts`.
    pub fn send(&self, parts: &mut [Part<'_>]) -> io::Result<usize> {
        let mut room = LARGEST_TRANSFER;
        for Part(part, _) in &mut *parts {
            part.iov_len = part.iov_len.min(room);
            room -= part.iov_len;
        }
        // SAFETY: a `Part` is an `iovec` of memory that is valid for reads while it lives.
        let sent = unsafe {
            libc::writev(
                self.file.as_raw_fd(),
                parts.as_ptr().cast(),
                parts.len() as _,
            )
        };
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
        match &self.is_shut {
            Some(is_shut) => is_shut.store(true, Relaxed),
            // SAFETY: the call takes no pointers, and the descriptor is open.
            None => _ = unsafe { libc::shutdown(self.file.as_raw_fd(), how) },
        }
    }
}

/// For bytes in ordinary memory.
impl Read for &Socket {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let size = buffer.len().min(LARGEST_TRANSFER);
        loop {
            self.await_input()?;
            match (&self.file).read(&mut buffer[..size]) {
                Err(error) if is_passing(&error) => {}
                outcome => return outcome,
            }
        }
    }
}

impl Write for &Socket {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        (&self.file).write(&bytes[..bytes.len().min(LARGEST_TRANSFER)])
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

/// What a transfer has returned. None if it is to be tried again.
fn count(result: isize) -> io::Result<Option<usize>> {
    match usize::try_from(result).map_err(|_| io::Error::last_os_error()) {
        Err(error) if is_passing(&error) => Ok(None),
        other => other.map(Some),
    }
}

/// If it is the connection that has timed out, the next attempt finds it ended.
fn is_passing(error: &io::Error) -> bool {
    use ErrorKind::{Interrupted, TimedOut, WouldBlock};
    matches!(error.kind(), Interrupted | TimedOut | WouldBlock)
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
