//! The mount, as unmodified programs meet it.

mod durability;
mod full;
mod inodes;
mod kills;
mod orphaned;
mod programs;
mod restarts;
mod streams;

use std::fs::{self, File};
use std::path::PathBuf;
use std::time::Duration;

use serde_json::Value;

use crate::rig::{Rig, Up, signal};

const RULE: &str = "[[reserve]]\npath = '/cameras/**'\nbandwidth = '1 MiB/s'\n";

/// A system on the `hdd-7200` model, whose volume is mounted on `mnt` and has a folder `cameras`.
struct Mounted {
    up: Up,
    rig: Rig,
}

impl Mounted {
    fn start(size: &str, rules: &str) -> Option<Self> {
        if let Err(error) = File::options().read(true).write(true).open("/dev/fuse") {
            println!("SKIPPED: /dev/fuse: {error}");
            return None;
        }
        let rig = Rig::default();
        rig.ok(&format!("mkfs disk.img --size {size}"));
        let up = rig.up(&format!(
            "[[disk]]\npath = 'disk.img'\nmodel = 'hdd-7200'\n[dropsfs]\ndevice = 'disk:/0'\n\
             [fuse]\nmountpoint = 'mnt'\n{rules}"
        ));
        // Of a folder that it has just made itself, the mount would believe for a moment that it is empty.
        rig.ok("mkdir dropsfs:/cameras");
        File::open(rig.path("mnt")).unwrap().sync_all().unwrap();
        Some(Self { up, rig })
    }

    fn path(&self, path: &str) -> PathBuf {
        self.rig.path("mnt").join(path)
    }

    fn status(&self) -> Value {
        self.rig.json("status")
    }

    /// The state of each file that the status lists, in the order of their paths.
    fn standings(&self) -> Vec<String> {
        let status = self.status();
        let files = status["mount"]["files"].as_array().unwrap().iter();
        let text = |file: &Value, key| file[key].as_str().unwrap().to_owned();
        let mut lines =
            Vec::from_iter(files.map(|it| text(it, "path") + " " + &text(it, "standing")));
        lines.sort();
        lines
    }

    fn streams(&self) -> usize {
        self.status()["streams"].as_array().unwrap().len()
    }

    /// Starts the system again that has run in `rig`.
    fn start_again(rig: Rig) -> Self {
        let up = rig.up(&String::from_utf8(rig.read("system.toml")).unwrap());
        Self { up, rig }
    }

    fn pid(&self, name: &str) -> Option<u32> {
        let output = self.rig.drops("status --json").output().unwrap();
        let status: Value = serde_json::from_slice(&output.stdout).ok()?;
        let mut services = status["services"].as_array()?.iter();
        let pid = services.find(|service| service["name"] == name)?["pid"].as_u64();
        pid.map(|pid| pid as u32)
    }

    /// Kills a service, and waits for its next generation.
    fn restart(&self, name: &str) {
        let old = self.pid(name).unwrap();
        signal("KILL", old);
        eventually(|| self.pid(name).is_some_and(|new| new != old));
    }

    /// Stops the system, which must leave no mount and a clean volume.
    fn stop(self) -> Rig {
        self.up.stop();
        let mounts = fs::read_to_string("/proc/self/mounts").unwrap();
        assert!(!mounts.contains(self.rig.path("mnt").to_str().unwrap()));
        shell(&self.rig, "e2fsck -fn disk.img");
        self.rig
    }
}

/// What the stopped system's image holds at `path`, by the word of debugfs.
fn stored(rig: &Rig, path: &str) -> Vec<u8> {
    shell(rig, &format!("debugfs -R 'dump {path} dumped' disk.img"));
    rig.read("dumped")
}

/// What a script prints that must succeed.
#[track_caller]
fn shell(rig: &Rig, script: &str) -> String {
    let script = format!("PATH=$PATH:/usr/sbin:/sbin; {script}");
    let output = rig.command("sh", "-ec").arg(&script).output().unwrap();
    let text = String::from_utf8_lossy(&[output.stdout, output.stderr].concat()).into_owned();
    assert!(output.status.success(), "{script}\n{text}");
    text
}

#[track_caller]
fn eventually(mut condition: impl FnMut() -> bool) {
    for _ in 0..1200 {
        if condition() {
            return;
        }
        std::thread::sleep(Duration::from_millis(50));
    }
    panic!("it has not come true within a minute");
}
