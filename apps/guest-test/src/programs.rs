//! Running other programs.

use std::io::{self, BufRead, BufReader};
use std::process::{Child, Command, ExitStatus, Stdio};
use std::time::{Duration, Instant};

/// This program, as one of its checks or roles.
pub fn this(name: &str) -> Command {
    let mut command = Command::new("guest-test");
    command.arg(name).env_remove("INIT_NOTIFY");
    command
}

/// Starts a service, and waits for its line `ready`.
pub fn start(command: &mut Command) -> Child {
    let mut child = command.stdout(Stdio::piped()).spawn().unwrap();
    let mut lines = BufReader::new(child.stdout.as_mut().unwrap()).lines();
    let ready = lines.any(|line| line.unwrap() == "ready");
    assert!(ready, "{command:?} ended before it was ready");
    child
}

/// Kills a child that takes longer than `limit`.
pub fn wait_within(child: &mut Child, limit: Duration) -> io::Result<ExitStatus> {
    let start = Instant::now();
    while start.elapsed() < limit {
        if let Some(status) = child.try_wait()? {
            return Ok(status);
        }
        std::thread::sleep(Duration::from_millis(100));
    }
    child.kill()?;
    Err(io::ErrorKind::TimedOut.into())
}

#[allow(unsafe_code)]
pub fn signal(pid: u64, signal: libc::c_int) {
    // SAFETY: the call takes only numbers.
    assert_eq!(unsafe { libc::kill(pid as _, signal) }, 0);
}

/// The command `line`, split at spaces.
pub fn command(line: &str) -> Command {
    let mut words = line.split(' ');
    let mut command = Command::new(words.next().unwrap());
    command.args(words);
    command
}

/// What a command prints. It must succeed.
pub fn output(command: &mut Command) -> String {
    let output = command.stderr(Stdio::inherit()).output().unwrap();
    assert!(output.status.success(), "{command:?}: {output:?}");
    String::from_utf8(output.stdout).unwrap()
}

pub fn run(line: &str) -> String {
    output(&mut command(line))
}

pub fn json(text: &str) -> serde_json::Value {
    serde_json::from_str(text).unwrap()
}

/// A system of a check's own.
pub struct System(Child);

impl System {
    pub fn up(file: &str) -> Self {
        Self(start(&mut command(&format!("drops up {file}"))))
    }

    pub fn stop(mut self) {
        signal(self.0.id().into(), libc::SIGTERM);
        assert!(self.0.wait().unwrap().success());
    }
}
