//! The Redox back end: a scheme is a scheme, and shared memory is a mapping of a handle.
//!
//! Calls go through the C library, whose interface is stable, wherever it has them. Futexes,
//! renaming and removing by handle, withdrawing a name and the reaper's responses go straight to the kernel.

mod calls;
mod client;
mod disk;
mod names;
mod pages;
mod process;
mod reaper;
mod server;
mod socket;
mod translate;
mod unix_socket;
mod wait;

pub use client::{Connection, remove};
pub use disk::open_disk;
pub use pages::Pages;
pub use process::{
    begin_service, drop_rights, lock_memory, notify_init, raise_priority, without_exit,
};
pub use server::{Registration, serve};
pub use unix_socket::{Removable, knock};
pub use wait::{TICK, futex_wait, futex_wake, read_clock};

use crate::{Errno, lock};

/// Without real-time priorities there is none to inherit, and so nothing to wait for here.
pub struct Gate;
pub type Passage<'a> = &'a Gate;

impl Gate {
    pub fn new() -> Self {
        Self
    }

    pub fn enter(&self) -> Passage<'_> {
        self
    }
}

impl From<syscall::Error> for Errno {
    fn from(error: syscall::Error) -> Self {
        Self(error.errno)
    }
}

impl From<libredox::error::Error> for Errno {
    fn from(error: libredox::error::Error) -> Self {
        Self(error.errno())
    }
}

impl From<Errno> for syscall::Error {
    fn from(errno: Errno) -> Self {
        Self::new(errno.0)
    }
}
