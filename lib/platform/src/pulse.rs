//! A service's end of the two pipes to its supervisor.

use std::io::{self, Read, Write};
use std::sync::OnceLock;
use std::sync::mpsc::{self, Receiver, Sender};
use std::thread;
use std::time::Duration;

use crate::process::{WELL, request_stop};

/// How long a question may stay unanswered, once there is no supervisor to count.
const SILENCE: Duration = Duration::from_secs(5);
/// A supervisor that lives kills a service before this, if it does not stop.
const PATIENCE: Duration = Duration::from_secs(120);

pub static HEALTH_CHECK: OnceLock<Box<dyn Fn() + Send + Sync>> = OnceLock::new();

/// One thread answers, and may hang with the service. The other only listens, and so cannot.
pub fn start() {
    let (ask, questions) = mpsc::channel();
    let (all_answered, answers) = mpsc::channel();
    thread::spawn(move || {
        questions.into_iter().for_each(|()| answer());
        all_answered.send(())
    });
    thread::spawn(move || listen(ask, &answers));
}

fn answer() {
    if let Some(check) = HEALTH_CHECK.get() {
        check();
    }
    _ = writeln!(io::stdout(), "{WELL}");
}

/// When the supervisor lets go or dies, the service stops. If it hangs, nobody else will end it.
fn listen(ask: Sender<()>, all_answered: &Receiver<()>) {
    for _question in io::stdin().lock().bytes().map_while(Result::ok) {
        _ = ask.send(());
    }
    drop(ask);
    request_stop();
    if all_answered.recv_timeout(SILENCE).is_ok() {
        thread::sleep(PATIENCE + SILENCE);
    }
    log::error!("it hangs, and has no supervisor to end it");
    std::process::abort();
}
