//! The Linux back end: a scheme is a Unix socket, and shared memory a sealed memfd.

mod client;
mod disk;
mod gate;
mod pages;
mod server;
mod sockets;
mod spin;
mod unix_socket;
mod wire;

use std::ffi::{CString, OsStr};
use std::os::linux::net::SocketAddrExt;
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::os::unix::net::{SocketAddr, UnixDatagram};
use std::sync::atomic::{AtomicBool, AtomicU32, Ordering::Relaxed};
use std::time::Duration;

use rustix::mm::{MlockAllFlags, mlockall};
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use rustix::thread::futex;
use rustix::time::{ClockId, Timespec, clock_gettime};

pub use client::{Connection, remove};
pub use disk::open_disk;
pub use gate::{Gate, Passage};
pub use pages::Pages;
pub use server::{Registration, serve};
pub use unix_socket::{Removable, knock};
#[cfg(feature = "sim")]
pub use wire::{Incoming, Wire};

use crate::{Errno, Result};

pub const TICK: Duration = Duration::from_micros(100);

impl From<rustix::io::Errno> for Errno {
    fn from(errno: rustix::io::Errno) -> Self {
        Self(errno.raw_os_error())
    }
}

pub fn read_clock() -> u64 {
    let now = clock_gettime(ClockId::Monotonic);
    now.tv_sec as u64 * 1_000_000_000 + now.tv_nsec as u64
}

pub fn futex_wait(word: &AtomicU32, seen: u32, limit: Duration) {
    let limit = Timespec::try_from(limit).ok();
    // Woken, changed, interrupted or out of time: the caller looks again in every case.
    _ = futex::wait(word, futex::Flags::empty(), seen, limit.as_ref());
}

pub fn futex_wake(word: &AtomicU32) {
    _ = futex::wake(word, futex::Flags::empty(), i32::MAX as u32);
}

/// Tells systemd, if that has started this process. The line for everyone else is wanted too.
pub fn notify_init() -> bool {
    let send = |name: Vec<u8>| {
        let address = match name.strip_prefix(b"@") {
            Some(name) => SocketAddr::from_abstract_name(name),
            None => SocketAddr::from_pathname(OsStr::from_bytes(&name)),
        };
        UnixDatagram::unbound()?.send_to_addr(b"READY=1", &address?)
    };
    if std::env::var_os(crate::process::GENERATION).is_none() {
        _ = std::env::var_os("NOTIFY_SOCKET").map(|name| send(name.into_vec()));
    }
    false
}

#[allow(unsafe_code)]
pub fn raise_priority() -> Result<()> {
    // Above every ordinary program, and below the kernel's interrupt threads at 50.
    let priority = libc::sched_param { sched_priority: 10 };
    // SAFETY: the call reads `priority`, which outlives it.
    match unsafe { libc::pthread_setschedparam(libc::pthread_self(), libc::SCHED_FIFO, &priority) }
    {
        0 => Ok(()),
        errno => Err(Errno(errno)),
    }
}

/// Each handle takes a descriptor, and the usual soft limit is lower than ours on handles.
pub fn raise_descriptor_limit() {
    let maximum = getrlimit(Resource::Nofile).maximum;
    let current = maximum;
    _ = setrlimit(Resource::Nofile, Rlimit { current, maximum });
}

pub fn lock_memory() -> Result<()> {
    // Under a limit, locking the future would make some later allocation fail.
    if getrlimit(Resource::Memlock).current.is_some() && !may_exceed_lock_limit() {
        return Err(Errno::NOT_PERMITTED);
    }
    Ok(mlockall(
        MlockAllFlags::CURRENT | MlockAllFlags::FUTURE | MlockAllFlags::ONFAULT,
    )?)
}

/// In a user namespace a process can hold the capability and still be refused, so this tries.
fn may_exceed_lock_limit() -> bool {
    let limit = getrlimit(Resource::Memlock);
    let nothing = Rlimit {
        current: Some(0),
        ..limit
    };
    let allowed = setrlimit(Resource::Memlock, nothing).is_ok()
        && mlockall(MlockAllFlags::CURRENT | MlockAllFlags::ONFAULT).is_ok();
    _ = setrlimit(Resource::Memlock, limit);
    allowed
}

/// Sets the name that `ps` and `top` show, and gives all threads one heap. With a heap each, threads
/// that come and go would leave ever more free memory behind.
#[allow(unsafe_code)]
pub fn begin_service(name: &str) {
    _ = CString::new(name).map(|name| rustix::thread::set_name(&name));
    // SAFETY: the call takes only numbers.
    #[cfg(target_env = "gnu")]
    unsafe {
        libc::mallopt(libc::M_ARENA_MAX, 1)
    };
}

/// Linux ends a thread with its process, however new it is.
pub fn without_exit<T>(work: impl FnOnce() -> T) -> T {
    work()
}

/// A Linux service runs as the user who started it, and only makes sure of gaining nothing more.
pub fn drop_rights(_schemes: &[&str]) -> Result<()> {
    HAS_DROPPED_RIGHTS.store(true, Relaxed);
    Ok(rustix::thread::set_no_new_privs(true)?)
}

static HAS_DROPPED_RIGHTS: AtomicBool = AtomicBool::new(false);

/// Linux keeps that promise for each thread, and a scheme's first threads are older than it.
fn follow_dropped_rights() {
    if HAS_DROPPED_RIGHTS.load(Relaxed) {
        _ = rustix::thread::set_no_new_privs(true);
    }
}
