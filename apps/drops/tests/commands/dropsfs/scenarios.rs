//! Situations that people who record and play media have reported.

use std::io::{BufRead, BufReader, Read, Write};
use std::process::Stdio;
use std::time::Duration;

use dropsfs_api::{Error, OnMiss, Stream};
use ext2::{Ino, New, User, Volume};
use serde_json::Value;
use units::{Bytes, Direction};

use super::{PERIOD, System, TODAY, ULTRASTAR, demand, offline, until};
use crate::qasd::noise;
use crate::rig::signal;

fn make_file(volume: &Volume, directory: Ino, name: &str, block: Option<Bytes>, data: &[u8]) {
    let file = volume.create_open(directory, name.as_bytes(), block, 0o644, &User::ROOT);
    assert_eq!(file.unwrap().write(Bytes::ZERO, data).unwrap(), data.len());
}

fn make_directory(volume: &Volume, name: &str) -> Ino {
    let made = volume.create(
        Ino::ROOT,
        name.as_bytes(),
        New::DIRECTORY,
        0o755,
        &User::ROOT,
    );
    made.unwrap().ino
}

#[test]
fn a_recording_that_will_not_fit_is_refused_and_no_space_is_promised_twice() {
    let system = System::new("203MiB", ULTRASTAR);
    let free = system.free();
    assert!(free.0.abs_diff(200_000_000) < 3_000_000, "{free}");
    let refusal = system.fails(
        1,
        "record dropsfs:/a --bandwidth 18.2Mbit/s --duration 2min",
    );
    assert!(
        refusal.contains("260.35 MiB") && refusal.contains(&free.to_string()),
        "{refusal}"
    );
    assert_eq!(system.ok("ls"), "lost+found\n");

    let camera = demand(Direction::Write, "18.2Mbit/s");
    let minute = camera.bandwidth.over(Duration::from_secs(60));
    let record = |name| {
        system
            .dropsfs
            .record(&format!("dropsfs:/{name}"), &camera, Some(minute))
    };
    let rivals = std::thread::scope(|scope| {
        ["a", "b", "c"]
            .map(|name| scope.spawn(move || record(name)))
            .map(|rival| rival.join().unwrap())
    });
    let (admitted, refused): (Vec<_>, Vec<_>) = rivals.into_iter().partition(Result::is_ok);
    assert_eq!(admitted.len(), 1);
    for error in refused.into_iter().filter_map(Result::err) {
        assert!(
            matches!(error, Error::NoSpace { needed, .. } if needed == minute),
            "{error}"
        );
    }
    admitted
        .into_iter()
        .flatten()
        .for_each(|recording| _ = recording.finish().unwrap());
    assert_eq!(system.free(), free);
    system.stop();
}

#[test]
fn old_recordings_are_deleted_by_the_hundred_while_cameras_write_to_a_full_volume() {
    let rig = System::image("384MiB");
    offline(&rig, |volume| {
        let (old, data) = (make_directory(volume, "old"), vec![1; 512 << 10]);
        let is_roomy = |_: &u32| volume.usage().free > Bytes(volume.usage().size.0 / 20);
        for number in (0..).take_while(is_roomy) {
            make_file(
                volume,
                old,
                &number.to_string(),
                Some(Bytes::kib(512)),
                &data,
            );
        }
    });
    let system = System::on(rig, TODAY);
    let (free, data) = (system.free(), noise(1, 7 << 20));
    let mut camera = demand(Direction::Write, "2MiB/s");
    (camera.period, camera.on_miss) = (Some(PERIOD * 2), Some(OnMiss::Gap));
    camera.request_size = Some(Bytes::kib(512));

    // Together they need more than is free at the start.
    let start = |name| {
        let mut recording = system
            .dropsfs
            .record(&format!("dropsfs:/{name}"), &camera, None)
            .unwrap();
        recording.start().unwrap();
        recording
    };
    let cameras = ["a", "b", "c"];
    assert!(Bytes::of(&data) * cameras.len() as u64 > free);
    std::thread::scope(|scope| {
        for mut recording in cameras.map(start) {
            let data = &data;
            scope.spawn(move || {
                recording.write_all(data).unwrap();
                let account = recording.finish().unwrap().account;
                // Where the last free space is in pieces, a packet takes more than one request.
                assert!(account.due >= 14 && account.done == account.due);
            });
        }
        for first in [0, 100, 200] {
            let paths = (first..first + 100).map(|number| format!(" dropsfs:/old/{number}"));
            system.ok(&format!("rm{}", String::from_iter(paths)));
        }
    });
    assert!(cameras.iter().all(|name| system.content(name) == data));
    assert!(system.free() >= free + Bytes::mib(150 - 22));
    system.stop();
}

#[test]
fn a_recording_on_a_stalled_disk_stays_small_tells_of_it_and_can_be_stopped() {
    let system = System::new("64MiB", ULTRASTAR);
    let mut command = system.drops("record dropsfs:/r --bandwidth 1MiB/s --period 250ms --json");
    let endless = std::fs::File::open("/dev/urandom").unwrap();
    let mut child = command
        .stdin(endless)
        .stdout(Stdio::piped())
        .stderr(Stdio::piped())
        .spawn()
        .unwrap();
    let durable = until(|| {
        system
            .dropsfs
            .stat("dropsfs:/r")
            .ok()
            .filter(|stat| stat.size > 0)
    })
    .size;

    // Without its supervisor, which would replace it, qasd stays away for as long as we like.
    let [qasd, dropsfs] = system.pids();
    let stall = |name| [system.up.pid(), qasd].map(|pid| signal(name, pid));
    stall("STOP");
    let mut errors = BufReader::new(child.stderr.take().unwrap())
        .lines()
        .map(Result::unwrap);
    let warning = errors.next();
    let memory = [child.id(), dropsfs].map(peak_memory);
    signal("INT", child.id());
    let output = child.wait_with_output().unwrap();
    stall("CONT");

    assert!(warning.unwrap().contains("stalled") && errors.any(|line| line.contains("were lost")));
    assert!(
        memory.iter().all(|&peak| peak < Bytes::mib(40)),
        "{memory:?}"
    );
    let report: Value = serde_json::from_slice(&output.stdout).unwrap();
    assert!(!output.status.success() && report["unwritten_bytes"].as_u64() > Some(0));
    until(|| (system.dropsfs.status().unwrap().claimed == Bytes::ZERO).then_some(()));
    assert!(system.content("r").len() as u64 >= durable.max(report["bytes"].as_u64().unwrap()));
    system.stop();
}

fn peak_memory(pid: u32) -> Bytes {
    let status = std::fs::read_to_string(format!("/proc/{pid}/status")).unwrap();
    let line = status
        .lines()
        .find_map(|line| line.strip_prefix("VmHWM:"))
        .unwrap();
    Bytes::kib(line.trim_end_matches("kB").trim().parse().unwrap())
}

#[test]
fn a_film_of_70_mbit_has_no_gap_while_a_scanner_reads_10_000_files() {
    let (rig, film) = (System::image("256MiB"), noise(1, 16 << 20));
    offline(&rig, |volume| {
        make_file(volume, Ino::ROOT, "film", Some(Bytes::mib(4)), &film);
        for album in 0..100 {
            let directory = make_directory(volume, &album.to_string());
            for track in 0..100 {
                make_file(
                    volume,
                    directory,
                    &track.to_string(),
                    None,
                    format!("{album}/{track}").as_bytes(),
                );
            }
        }
    });
    let system = System::on(rig, TODAY);
    let mut terms = demand(Direction::Read, "70Mbit/s");
    (terms.period, terms.on_miss) = (None, Some(OnMiss::Gap));
    let mut playback = system.dropsfs.play("dropsfs:/film", &terms).unwrap();
    playback.start().unwrap();

    let scan = || {
        let mut scanned = 0;
        for album in system.dropsfs.list("dropsfs:/").unwrap() {
            let tracks = system.dropsfs.list(&format!("dropsfs:/{}", album.name));
            let mut tracks = tracks.unwrap_or_default();
            tracks.sort_by_key(|track| track.inode);
            for path in tracks
                .iter()
                .map(|track| format!("{}/{}", album.name, track.name))
            {
                assert_eq!(system.content(&path), path.as_bytes());
                scanned += 1;
            }
        }
        assert_eq!(scanned, 10_000);
    };
    std::thread::scope(|scope| {
        let (scanner, mut played) = (scope.spawn(scan), Vec::new());
        while !scanner.is_finished() {
            played.clear();
            playback.seek(Bytes::ZERO).unwrap();
            playback.read_to_end(&mut played).unwrap();
            assert!(played == film);
        }
    });
    let account = playback.close().unwrap();
    assert!(
        account.due > 0 && account.done == account.due,
        "{account:?}"
    );
    system.stop();
}
