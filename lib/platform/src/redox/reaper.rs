//! Leaving no client behind.
//!
//! The kernel never wakes a client whose service dies in the middle of its request, and no signal
//! or time limit frees it. So each service has a second process that shares its socket and sleeps
//! until the service is gone. Then it fails every request that is left.

use std::io::{self, Read};
use std::os::fd::BorrowedFd;
use std::process::{Command, Stdio};
use std::time::Duration;
use std::{env, mem, process, thread};

use syscall::schemev2::{Cqe, CqeOpcode, Sqe};

use crate::{Errno, Result, workers};

const VARIABLE: &str = "DROPS_REAPER";
/// The socket is its standard output.
const SOCKET: usize = 1;
/// The kernel numbers the requests in progress from 0. This is well above what a service takes on.
const TAGS: u32 = 2 * workers::LIMIT as u32;
/// Clients go on sending for a while, if only to unmap. Closing the socket on one would strand it.
const WAKE: Duration = Duration::from_secs(10);

/// Starts this very program once more, as the reaper of `socket`.
pub fn appoint(socket: BorrowedFd<'_>) -> Result<()> {
    let mut command = Command::new(env::current_exe()?);
    command.args(env::args_os().skip(1)).env(VARIABLE, "1");
    command.stdin(Stdio::piped());
    command.stdout(socket.try_clone_to_owned()?);
    // Its input stays open for exactly as long as this process lives.
    mem::forget(command.spawn()?);
    Ok(())
}

/// Does not return in a process that [`appoint`] has started.
pub fn serve_if_appointed() {
    if env::var_os(VARIABLE).is_none() {
        return;
    }
    _ = super::raise_priority();
    _ = super::drop_rights(&[]);
    _ = io::stdin().read_to_end(&mut Vec::new());

    (0..TAGS).for_each(fail);
    thread::spawn(|| {
        thread::sleep(WAKE);
        process::exit(0);
    });
    loop {
        let mut request = Sqe::default();
        if syscall::read(SOCKET, &mut request).is_ok() {
            fail(request.tag);
        }
    }
}

/// The kernel refuses a response to a tag for which nobody waits.
fn fail(tag: u32) {
    let response = Cqe {
        flags: CqeOpcode::RespondRegular as u8,
        extra_raw: [0; 3],
        result: syscall::Error::mux(Err(Errno::NOT_RUNNING.into())) as u64,
        tag,
    };
    _ = syscall::write(SOCKET, &response);
}
