//! A service's dealings with init, the scheduler and its namespace.

#![allow(unsafe_code)]

use ioslice::IoSlice;
use libredox::call;

use super::names;
use crate::{Errno, Result};

/// What the standard library opens by itself.
const RUNTIME_SCHEMES: [&str; 3] = ["memory", "pipe", "rand"];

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

/// Redox never pages memory out.
pub fn lock_memory() -> Result<()> {
    Ok(())
}

/// A process has the name of its program.
pub fn name_process(_: &str) {}

/// Moves to a namespace in which no other scheme exists, and none can be made.
pub fn drop_rights(schemes: &[&str]) -> Result<()> {
    let patterns = schemes.iter().flat_map(|name| names::in_any_system(name));
    let patterns: Vec<_> = patterns.chain(RUNTIME_SCHEMES.map(String::from)).collect();
    let patterns = patterns.iter().map(|name| IoSlice::new(name.as_bytes()));
    let narrow = call::mkns(&patterns.collect::<Vec<_>>())?;
    call::close(call::setns(narrow)?)?;
    // The working directory is a handle too, and would lead back into the root file system.
    std::env::set_current_dir("/scheme").map_err(Errno::from)
}
