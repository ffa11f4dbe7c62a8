//! The running system: its promises, its restarts and its end.

use std::fs;
use std::thread::sleep;
use std::time::Duration;

use libc::{SIGKILL, SIGTERM};

use crate::data::{leave, noise};
use crate::programs::{System, command, find, json, run, signal};
use crate::say;

const SECOND: Duration = Duration::from_secs(1);

/// stream-demo fails unless each quality is met, each byte is right and a stream too many is refused.
fn stream_demo(folder: &str) {
    let mut demo = command(&format!("stream-demo --keep --folder dropsfs:{folder}"));
    let outcome = demo.status().unwrap();
    let disk = &json(&run("drops status --json"))["disks"][0];
    let (overruns, requests) = (&disk["overruns"], &disk["requests"]);
    say!("{overruns} of {requests} requests took longer than their worst case");
    assert!(outcome.success());

    let recording = fs::read(format!("dropsfs:{folder}/recording")).unwrap();
    assert_eq!(recording.len(), 10 << 20);
    leave(&format!("{folder}/recording"), &recording);
}

pub fn streams_keep_their_promises_under_load() {
    stream_demo("/demo");
}

pub fn a_playback_outlives_a_killed_dropsfs_and_qasd() {
    let data = noise(6, 8 << 20);
    fs::write("/tmp/original", &data).unwrap();
    run("drops put /tmp/original dropsfs:/film");
    let before = ["dropsfs", "qasd"].map(find);
    let mut play = command("drops play dropsfs:/film --bandwidth 512KiB/s -o /tmp/copy");
    let mut play = play.spawn().unwrap();
    for (pid, _) in before {
        sleep(5 * SECOND);
        assert!(play.try_wait().unwrap().is_none(), "it ended too soon");
        signal(pid, SIGKILL);
    }
    assert!(play.wait().unwrap().success());
    assert!(fs::read("/tmp/copy").unwrap() == data);
    let generations = ["dropsfs", "qasd"].map(|service| find(service).1);
    assert_eq!(generations, before.map(|(_, generation)| generation + 1));
    leave("/film", &data);
}

/// The processes that run `drops`.
fn processes() -> Vec<u64> {
    let table = fs::read_to_string("/scheme/sys/context").unwrap();
    let rows = table.lines().filter(|row| row.trim().ends_with("/drops"));
    let pids = rows.filter_map(|row| row.split_whitespace().next()?.parse().ok());
    pids.collect()
}

pub fn the_system_stops_when_asked() {
    let supervisor = processes().into_iter().min().unwrap();
    signal(supervisor, SIGTERM);
    while processes().contains(&supervisor) {
        sleep(SECOND / 10);
    }
    assert!(fs::metadata("dropsfs:/").is_err() && fs::metadata("disk:/0").is_err());
}

/// The model's times are far finer than the kernel's tick.
pub fn streams_keep_their_promises_on_a_drive_model() {
    let system = System::up("/etc/drops/modelled.toml");
    stream_demo("/modelled");
    system.stop();
}
