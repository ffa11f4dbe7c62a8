//! A system whose supervisor is killed.

use std::fs::{self, File};
use std::io::{ErrorKind, Write};
use std::path::PathBuf;
use std::process::{Command, Stdio};
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::thread;
use std::time::Duration;

use super::{Mounted, RULE, eventually, stored};
use crate::qasd::noise;
use crate::rig::signal;

/// Takes away a mount that a failed test has left.
struct Unmount(PathBuf);

impl Drop for Unmount {
    fn drop(&mut self) {
        for (program, flags) in [("umount", "-l"), ("fusermount3", "-uz")] {
            let mut command = Command::new(program);
            _ = (command.arg(flags).arg(&self.0).stderr(Stdio::null())).status();
        }
    }
}

fn has_ended(pid: u32) -> bool {
    let stat = fs::read_to_string(format!("/proc/{pid}/stat"));
    stat.map_or(true, |stat| stat.contains(") Z "))
}

#[test]
fn a_killed_system_saves_what_it_accepted_and_leaves_a_dead_mount_that_a_new_start_replaces() {
    let Some(mut mount) = Mounted::start("64MiB", RULE) else {
        return;
    };
    let _also_on_a_panic = Unmount(mount.path(""));
    let services = ["qasd", "dropsfs"].map(|name| mount.pid(name).unwrap());
    let (data, accepted) = (noise(21, 20 << 20), AtomicUsize::new(0));
    let mut file = File::create(mount.path("cameras/a")).unwrap();
    thread::scope(|scope| {
        scope.spawn(|| {
            let next = || &data[accepted.load(Relaxed)..];
            while let Ok(size @ 1..) = file.write(&next()[..next().len().min(10_000)]) {
                accepted.fetch_add(size, Relaxed);
                thread::sleep(Duration::from_millis(10));
            }
        });
        eventually(|| accepted.load(Relaxed) > 300_000);
        signal("KILL", mount.up.pid());
        mount.up.wait();
        eventually(|| services.into_iter().all(has_ended));
    });

    let astray = File::create(mount.path("astray")).map(drop);
    assert_eq!(
        astray.map_err(|error| error.kind()),
        Err(ErrorKind::NotConnected)
    );
    let system = String::from_utf8(mount.rig.read("system.toml")).unwrap();
    mount.up = mount.rig.up(&system);
    let accepted = &data[..accepted.into_inner()];
    let kept = fs::read(mount.path("cameras/a")).unwrap();
    assert!(kept.starts_with(accepted) && data.starts_with(&kept));

    drop(file);
    let rig = mount.stop();
    assert_eq!(fs::read_dir(rig.path("mnt")).unwrap().count(), 0);
    assert!(stored(&rig, "cameras/a") == kept);
}
