//! Starting, stopping, and services that die.

use std::fs::{self, File};
use std::io::Write;

use super::{Mounted, RULE, eventually, shell, stored};
use crate::qasd::noise;
use crate::rig::Rig;

#[test]
fn stopping_unmounts_under_a_writer_and_saves_what_it_has_written() {
    let Some(mount) = Mounted::start("256MiB", RULE) else {
        return;
    };
    let (mut file, data) = (
        File::create(mount.path("cameras/a")).unwrap(),
        noise(6, 9_000_001),
    );
    file.write_all(&data).unwrap();
    let rig = mount.stop();
    assert!(file.write_all(b"too late").is_err());
    assert!(stored(&rig, "/cameras/a") == data);
}

#[test]
fn a_restarted_stub_replaces_its_dead_mount() {
    let Some(mount) = Mounted::start("256MiB", RULE) else {
        return;
    };
    let mut file = File::create(mount.path("cameras/a")).unwrap();
    file.write_all(b"synced").unwrap();
    file.sync_all().unwrap();
    file.write_all(b" and buffered").unwrap();
    let options = || shell(&mount.rig, "grep -F \" $PWD/mnt \" /proc/self/mounts");
    let before = options();
    mount.restart("linux-stub");
    assert!(file.sync_all().is_err());
    eventually(|| mount.path("cameras/a").exists());
    assert!(
        fs::read(mount.path("cameras/a"))
            .unwrap()
            .starts_with(b"synced")
    );
    assert_eq!(options(), before);
    mount.stop();
}

#[test]
fn a_recording_outlives_a_restart_of_qasd_with_its_data_and_its_reservation() {
    let Some(mount) = Mounted::start("256MiB", RULE) else {
        return;
    };
    let (mut file, data) = (
        File::create(mount.path("cameras/a")).unwrap(),
        noise(7, 40_000_000),
    );
    let (before, after) = data.split_at(30_000_001);
    file.write_all(before).unwrap();
    mount.restart("qasd");
    file.write_all(after).unwrap();
    file.sync_all().unwrap();
    assert_eq!(
        (mount.streams(), mount.standings()),
        (1, vec!["/cameras/a reserved".into()])
    );
    assert!(stored(&mount.stop(), "/cameras/a") == data);
}

#[test]
fn after_a_restart_of_dropsfs_fsync_tells_of_what_may_be_lost_and_the_mount_goes_on() {
    let Some(mount) = Mounted::start("256MiB", RULE) else {
        return;
    };
    let [mut safe, mut stream, mut exposed] =
        ["safe", "cameras/a", "exposed"].map(|path| File::create(mount.path(path)).unwrap());
    safe.write_all(b"synced").unwrap();
    safe.sync_all().unwrap();
    stream.write_all(b"synced").unwrap();
    stream.sync_all().unwrap();
    exposed.write_all(b"cached").unwrap();
    let mut unborn = File::create(mount.path("unborn")).unwrap();
    mount.restart("dropsfs");

    // On a slow machine the mount's own sync may have come first. Then nothing may be missing.
    let is_lost = exposed.sync_all().is_err();
    assert!(is_lost || fs::read(mount.path("exposed")).unwrap() == b"cached");
    exposed.sync_all().unwrap();
    fs::write(mount.path("successor"), "its own").unwrap();
    let is_kept = unborn
        .write_all(b"astray")
        .and_then(|()| unborn.sync_all())
        .is_ok();
    assert!(!is_kept || fs::read(mount.path("unborn")).unwrap() == b"astray");

    for file in [&mut safe, &mut stream] {
        file.write_all(b" and more").unwrap();
        file.sync_all().unwrap();
    }
    assert_eq!(mount.streams(), 1);
    let rig = mount.stop();
    assert_eq!(stored(&rig, "/safe"), b"synced and more");
    assert_eq!(stored(&rig, "/cameras/a"), b"synced and more");
    assert_eq!(stored(&rig, "/successor"), b"its own");
}

#[test]
fn a_folder_that_cannot_take_the_mount_is_refused_with_the_cause() {
    let Some(other) = Mounted::start("64MiB", "") else {
        return;
    };
    let rig = Rig::default();
    rig.ok("mkfs disk.img --size 64MiB");
    let taken = other.rig.path("mnt");
    for (folder, cause) in [
        ("disk.img", "not a folder"),
        (".", "would hide the disk"),
        (taken.to_str().unwrap(), "another system"),
    ] {
        let system = format!(
            "[[disk]]\npath = 'disk.img'\nmodel = 'hdd-7200'\n[dropsfs]\ndevice = 'disk:/0'\n\
             [fuse]\nmountpoint = '{folder}'"
        );
        rig.write("system.toml", system);
        let message = rig.fails(1, "up system.toml");
        assert!(message.contains(cause), "{message}");
    }
    assert!(other.path("cameras").is_dir());
    other.stop();
}

#[test]
fn a_close_that_nobody_checks_does_not_hide_a_loss_from_a_later_sync() {
    let Some(mount) = Mounted::start("256MiB", "") else {
        return;
    };
    let mut file = File::create(mount.path("a")).unwrap();
    file.sync_all().unwrap();
    file.write_all(b"cached").unwrap();
    mount.restart("dropsfs");
    drop(file);
    // On a slow machine the mount's own sync may have come first.
    let is_lost = File::open(mount.path("a")).unwrap().sync_all().is_err();
    assert!(is_lost || fs::read(mount.path("a")).unwrap() == b"cached");
    mount.stop();
}
