//! A service's end of the two pipes to its supervisor.
//!
//! Standard input brings a line of configuration, then a byte for each health check, and last the
//! request to stop. If it ends without that, the supervisor has died.

use std::io::{self, Read, Write};
use std::sync::OnceLock;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::mpsc::{self, Receiver, Sender};
use std::thread;
use std::time::Duration;

use crate::process::{STOP_REQUEST, STOP_TIMEOUT, WELL, request_stop};

/// How long a health check may take, once there is no supervisor to count.
const CHECK_TIMEOUT: Duration = Duration::from_secs(5);

pub static CONFIGURATION: OnceLock<String> = OnceLock::new();
pub static HEALTH_CHECK: OnceLock<Box<dyn Fn() + Send + Sync>> = OnceLock::new();
pub static IS_ORPHANED: AtomicBool = AtomicBool::new(false);

/// One thread runs the checks, and may hang with the service. The other only listens, and so cannot.
pub fn start() {
    if let Some(Ok(line)) = io::stdin().lines().next() {
        _ = CONFIGURATION.set(line);
    }
    let (request, requests) = mpsc::channel();
    let (all_done, done) = mpsc::channel();
    thread::spawn(move || {
        requests.into_iter().for_each(|()| check_health());
        _ = all_done.send(());
        // On Redox, a thread that ends while the process does can keep that from ending.
        loop {
            thread::park();
        }
    });
    thread::spawn(move || listen(request, &done));
}

fn check_health() {
    if let Some(check) = HEALTH_CHECK.get() {
        check();
    }
    _ = writeln!(io::stdout(), "{WELL}");
}

fn listen(request_check: Sender<()>, checks_done: &Receiver<()>) {
    let mut input = io::stdin().lock().bytes().map_while(Result::ok);
    let is_asked = input.any(|byte| {
        let is_stop = [byte] == STOP_REQUEST.as_bytes();
        if !is_stop {
            _ = request_check.send(());
        }
        is_stop
    });
    drop(request_check);
    IS_ORPHANED.store(!is_asked, SeqCst);
    request_stop();
    // A supervisor that lives kills a hung service before this does.
    if checks_done.recv_timeout(CHECK_TIMEOUT).is_ok() {
        thread::sleep(STOP_TIMEOUT + CHECK_TIMEOUT);
    }
    log::error!("it hangs, and has no supervisor to end it");
    std::process::abort();
}
