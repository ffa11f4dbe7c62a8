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

/// The process and the generation of a service.
pub fn find(service: &str) -> (u64, u64) {
    let status = json(&run("drops status --json"));
    let mut services = status["services"].as_array().unwrap().iter();
    let found = services.find(|about| about["name"] == service).unwrap();
    let number = |field: &str| found[field].as_u64().unwrap();
    (number("pid"), number("generation"))
}

/// A system of a check's own.
pub struct System(Child);

impl System {
    pub fn up(file: &str) -> Self {
        Self(start(&mut command(&format!("drops up {file}"))))
    }

    pub fn stop(mut self) {
        signal(self.0.id().into(), libc::SIGTERM);
        let status = wait_within(&mut self.0, Duration::from_secs(30));
        let threads = || std::fs::read_to_string("/scheme/sys/context").unwrap();
        let status = status.unwrap_or_else(|_| panic!("it does not stop:\n{}", threads()));
        assert!(status.success());
    }
}
