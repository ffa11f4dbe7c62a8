//! The whole stack on QEMU's LSI adapter, through our own driver.

#![cfg(target_os = "linux")]

use std::fs;
use std::time::Duration;

use crate::qasd::noise;
use crate::rig::{Rig, signal};

const DISK: &str = "[[disk]]\npath = 'disk.img'\nvia = 'qemu-lsi'\n";
const FILES: &str = "[dropsfs]\ndevice = 'disk:/0'\n";

fn volume() -> Rig {
    let rig = Rig::default();
    rig.ok("mkfs disk.img --size 64MiB");
    rig
}

/// The state and the parent of a process.
fn state(pid: u32) -> Option<(String, u32)> {
    let stat = fs::read_to_string(format!("/proc/{pid}/stat")).ok()?;
    let mut fields = stat.rsplit_once(") ")?.1.split(' ');
    Some((fields.next()?.into(), fields.next()?.parse().ok()?))
}

/// The IDs of qasd and of its one child.
fn qasd_and_qemu(rig: &Rig) -> (u32, u32) {
    let qasd = qasd_api::status(&rig.namespace()).unwrap().service.pid;
    let names = fs::read_dir("/proc").unwrap().flatten();
    let mut pids = names.filter_map(|entry| entry.file_name().to_str()?.parse().ok());
    let child = pids.find(|&pid| state(pid).is_some_and(|(_, parent)| parent == qasd));
    (qasd, child.expect("qasd has started no QEMU"))
}

fn ends(pid: u32) -> bool {
    (0..3000).any(|_| {
        std::thread::sleep(Duration::from_millis(10));
        state(pid).is_none_or(|(state, _)| state == "Z")
    })
}

#[test]
fn files_and_streams_pass_through_the_adapter_to_a_clean_volume() {
    let (rig, film) = (volume(), noise(3, 1_500_000));
    let up = rig.up(&format!("{DISK}{FILES}"));
    assert_eq!(rig.json("status")["disks"][0]["write_cache"], false);
    rig.write("film", &film);
    rig.ok("put film dropsfs:/film");
    rig.ok("get dropsfs:/film got");
    assert!(rig.read("got") == film);

    // A busy machine may leave gaps, which are zeros.
    let played = rig.json("play dropsfs:/film --bandwidth 1MiB/s -o played");
    assert_eq!(played["bytes"], film.len());
    assert!(played["gaps"] != 0 || rig.read("played") == film);

    let (_, qemu) = qasd_and_qemu(&rig);
    up.stop();
    assert!(ends(qemu));
    let check = rig.command("/usr/sbin/e2fsck", "-fn disk.img").output();
    assert!(check.unwrap().status.success());
    let mut debugfs = rig.command("/usr/sbin/debugfs", "disk.img -R");
    assert!(debugfs.arg("cat /film").output().unwrap().stdout == film);
}

#[test]
fn a_write_cache_that_is_left_on_is_reported() {
    let rig = volume();
    let _up = rig.up(&format!("{DISK}write_cache = true\n"));
    assert_eq!(rig.json("status")["disks"][0]["write_cache"], true);
    assert!(rig.ok("status").contains("the write cache is on"));
}

#[test]
fn when_qasd_or_qemu_is_killed_both_are_replaced_and_files_go_on() {
    let (rig, data) = (volume(), noise(4, 100_000));
    let up = rig.up(&format!("{DISK}{FILES}"));
    rig.write("data", &data);
    for victim in ["qasd", "qemu"] {
        let (qasd, qemu) = qasd_and_qemu(&rig);
        signal("KILL", if victim == "qasd" { qasd } else { qemu });
        assert!(ends(qemu));
        rig.ok(&format!("put data dropsfs:/{victim}"));
        rig.ok(&format!("get dropsfs:/{victim} {victim}"));
        assert!(rig.read(victim) == data && ends(qasd));
    }
    up.stop();
}

#[test]
fn up_says_that_qemu_is_missing() {
    let rig = volume();
    rig.write("system.toml", DISK);
    let output = rig
        .drops("up system.toml")
        .env("PATH", rig.path(""))
        .output()
        .unwrap();
    let message = String::from_utf8_lossy(&output.stderr);
    assert_eq!(output.status.code(), Some(1));
    assert!(
        message.contains("qemu-system-x86_64 is not installed"),
        "{message}"
    );
}
