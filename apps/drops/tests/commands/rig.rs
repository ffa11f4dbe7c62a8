//! A scratch folder in which `drops` runs, apart from every other system.

use std::io::{BufRead, BufReader};
use std::path::PathBuf;
use std::process::{Child, Command, ExitStatus, Stdio};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use platform::Namespace;

pub struct Rig {
    folder: tempfile::TempDir,
}

impl Default for Rig {
    fn default() -> Self {
        Self {
            folder: tempfile::tempdir().unwrap(),
        }
    }
}

impl Rig {
    pub fn path(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    pub fn write(&self, name: &str, content: impl AsRef<[u8]>) {
        std::fs::write(self.path(name), content).unwrap();
    }

    pub fn read(&self, name: &str) -> Vec<u8> {
        std::fs::read(self.path(name)).unwrap()
    }

    /// Where clients find the services of [`up`](Self::up).
    pub fn namespace(&self) -> Namespace {
        Namespace::at(self.path("run"))
    }

    /// `program` in the folder, with `arguments` split at spaces.
    pub fn command(&self, program: &str, arguments: &str) -> Command {
        let mut command = Command::new(program);
        command
            .args(arguments.split_whitespace())
            .current_dir(&self.folder)
            .stdin(Stdio::null());
        self.namespace().pass_to(&mut command);
        command
    }

    pub fn drops(&self, arguments: &str) -> Command {
        self.command(env!("CARGO_BIN_EXE_drops"), arguments)
    }

    /// What `drops` prints when it succeeds.
    #[track_caller]
    pub fn ok(&self, arguments: &str) -> String {
        self.ends_with(0, arguments).0
    }

    #[track_caller]
    pub fn json(&self, arguments: &str) -> serde_json::Value {
        serde_json::from_str(&self.ok(&format!("{arguments} --json"))).unwrap()
    }

    /// The message with which `drops` fails.
    #[track_caller]
    pub fn fails(&self, status: i32, arguments: &str) -> String {
        self.ends_with(status, arguments).1
    }

    /// Standard output and standard error of a run that must end with `status`.
    #[track_caller]
    pub fn ends_with(&self, status: i32, arguments: &str) -> (String, String) {
        let output = self.drops(arguments).output().unwrap();
        let [out, error] =
            [&output.stdout, &output.stderr].map(|text| String::from_utf8_lossy(text).into_owned());
        assert_eq!(
            output.status.code(),
            Some(status),
            "drops {arguments}\n{out}\n{error}"
        );
        (out, error)
    }

    /// Starts the services of the system file with this text.
    #[track_caller]
    pub fn up(&self, system: &str) -> Up {
        self.write("system.toml", system);
        let mut command = self.drops("up system.toml");
        command.stdout(Stdio::piped()).stderr(Stdio::piped());
        let mut up = Up(command.spawn().unwrap(), Arc::default());
        let (log, has_panicked) = (BufReader::new(up.0.stderr.take().unwrap()), up.1.clone());
        std::thread::spawn(move || {
            for line in log.lines().map_while(Result::ok) {
                has_panicked.fetch_or(line.contains("panicked at"), Relaxed);
                eprintln!("{line}");
            }
        });
        let mut line = String::new();
        BufReader::new(up.0.stdout.take().unwrap())
            .read_line(&mut line)
            .unwrap();
        assert_eq!(line, "ready\n");
        up
    }
}

/// A running `drops up`. It is stopped when this is dropped, and then fails the test if a service has
/// panicked: a restart hides that well.
pub struct Up(Child, Arc<AtomicBool>);

impl Up {
    /// Stops the services, which must go cleanly.
    #[track_caller]
    pub fn stop(mut self) {
        signal("TERM", self.0.id());
        assert!(self.wait().success());
    }

    pub fn wait(&mut self) -> ExitStatus {
        self.0.wait().unwrap()
    }

    pub fn pid(&self) -> u32 {
        self.0.id()
    }
}

impl Drop for Up {
    fn drop(&mut self) {
        if let Ok(None) = self.0.try_wait() {
            signal("TERM", self.0.id());
            self.wait();
        }
        let has_panicked = self.1.load(Relaxed) && !std::thread::panicking();
        assert!(!has_panicked, "a service has panicked");
    }
}

/// Sends the signal `name` to a process that the test has started.
pub fn signal(name: &str, pid: u32) {
    let kill = Command::new("sh")
        .arg("-c")
        .arg(format!("kill -s {name} {pid}"))
        .status();
    assert!(kill.unwrap().success());
}
