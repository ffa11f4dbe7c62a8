//! A service's dealings with init, the scheduler and its namespace.

#![allow(unsafe_code)]

use std::sync::{Once, RwLock};

use libredox::call;

use super::{names, reaper, socket};
use crate::{Errno, Result};

pub fn begin_service(_name: &str) {
    reaper::serve_if_appointed();
    if let Err(errno) = socket::prepare() {
        log::warn!("it has no reaper ({errno}); if it dies, calls in progress will never end");
    }
}

/// init and pcid-spawner wait for one byte on the pipe that they name.
pub fn notify_init() -> bool {
    let variable = std::env::var("INIT_NOTIFY").ok();
    // A supervisor's children inherit the variable from it, and report to it instead.
    let supervised = std::env::var_os(crate::process::GENERATION).is_some();
    let Some(pipe) = variable.and_then(|number| number.parse().ok()) else {
        return false;
    };
    !supervised && call::write(pipe, &[0]).is_ok()
}

/// Redox has no real-time class, and one priority for all the threads of a process.
pub fn raise_priority() -> Result<()> {
    // SAFETY: the call takes only numbers.
    match unsafe { libc::setpriority(libc::PRIO_PROCESS, std::process::id() as _, -20) } {
        0 => Ok(()),
        _ => Err(std::io::Error::last_os_error().into()),
    }
}

/// The process manager kills the threads that a process has when it exits, and waits for all to be
/// gone. One that is made just after that is never started and never killed, not even by SIGKILL.
pub fn without_exit<T>(work: impl FnOnce() -> T) -> T {
    static RUNNING: RwLock<()> = RwLock::new(());
    static REGISTERED: Once = Once::new();
    extern "C" fn on_exit() {
        std::mem::forget(RUNNING.write());
    }
    // SAFETY: the function takes a lock, and needs nothing that an exit has torn down.
    REGISTERED.call_once(|| _ = unsafe { libc::atexit(on_exit) });
    let _running = RUNNING.read();
    work()
}

/// Redox never pages memory out.
pub fn lock_memory() -> Result<()> {
    Ok(())
}

pub fn drop_rights(schemes: &[&str]) -> Result<()> {
    names::confine_to(schemes)?;
    // The working directory is a handle too, and would lead back into the root file system.
    std::env::set_current_dir("/scheme").map_err(Errno::from)
}
