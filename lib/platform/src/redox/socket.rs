//! The socket on which the kernel hands a service its requests.

#![allow(unsafe_code)]

use std::os::fd::BorrowedFd;
use std::sync::{Mutex, mpsc};
use std::thread;

use redox_scheme::Socket;

use super::{lock, reaper};
use crate::{Errno, Result};

static PREPARED: Mutex<Option<Socket>> = Mutex::new(None);

/// Makes the socket for this service's scheme, with a reaper. That must be early, since a
/// child process would map all the shared and device memory of its parent again.
pub fn prepare() -> Result<()> {
    let socket = create()?;
    // SAFETY: the socket outlives the call.
    reaper::appoint(unsafe { BorrowedFd::borrow_raw(socket.inner().raw() as i32) })?;
    *lock(&PREPARED) = Some(socket);
    Ok(())
}

pub fn take() -> Result<Socket> {
    lock(&PREPARED).take().map_or_else(create, Ok)
}

/// The kernel finds a service's memory through the thread that made its socket, so that thread
/// must never end.
fn create() -> Result<Socket> {
    let (sender, receiver) = mpsc::channel();
    thread::Builder::new().stack_size(64 << 10).spawn(move || {
        _ = sender.send(Socket::create());
        loop {
            thread::park();
        }
    })?;
    Ok(receiver.recv().map_err(|_| Errno::IO)??)
}
