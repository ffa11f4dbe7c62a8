//! The rules: who gets a reservation, and what the status says of it.

use std::fs::{self, File};
use std::io::{ErrorKind, Read, Seek, SeekFrom, Write};
use std::os::unix::fs::FileExt;

use super::{Mounted, RULE, eventually, shell};
use crate::qasd::noise;

/// The model has room for one such stream, and not for two.
const GREEDY: &str = "[[reserve]]\npath = '/cameras/**'\nbandwidth = '24 MiB/s'\n";

#[test]
fn ffmpeg_keeps_one_reservation_from_segment_to_segment_and_every_one_decodes() {
    let Some(mount) = Mounted::start("256MiB", RULE) else {
        return;
    };
    let rig = &mount.rig;
    shell(
        rig,
        "ffmpeg -v error -f lavfi -i testsrc2=size=320x240:rate=10,noise=alls=40:allf=t -t 4 \
         -c:v mpeg4 -g 10 -b:v 6M clip.mp4",
    );
    let record = |camera| {
        let arguments = format!(
            "-v error -re -i clip.mp4 -c copy -f segment -segment_time 1 mnt/cameras/{camera}-%d.mp4"
        );
        rig.command("ffmpeg", &arguments).spawn().unwrap()
    };
    for mut recorder in ["door", "yard"].map(record) {
        assert!(recorder.wait().unwrap().success());
    }
    // It is read at once, since a closed file's reservation is kept for only a few seconds.
    let status = mount.status();
    let files = status["mount"]["files"].as_array().unwrap();
    assert!(
        files.iter().any(|file| file["files_served"] == 4),
        "{status}"
    );

    let checksums = "ffmpeg -v error -xerror -i $file -f framecrc - | grep -v '^#' | cut -d, -f6";
    let frames = |files| shell(rig, &format!("for file in {files}; do {checksums}; done"));
    let original = frames("clip.mp4");
    assert_eq!(original.lines().count(), 40);
    assert_eq!(frames("mnt/cameras/*"), original.repeat(2));
    eventually(|| mount.streams() == 0);
    mount.stop();
}

#[test]
fn a_glance_reserves_nothing_and_a_player_gets_a_stream_that_survives_its_seeks() {
    let Some(mount) = Mounted::start("256MiB", RULE) else {
        return;
    };
    let film = noise(4, 30 << 20);
    mount.rig.write("film", &film);
    mount.rig.ok("put film dropsfs:/cameras/film");
    let mut files = [(); 20].map(|()| File::open(mount.path("cameras/film")).unwrap());
    let play = |file: &mut File, start: usize, size: usize, step| {
        file.seek(SeekFrom::Start(start as u64)).unwrap();
        for expected in film[start..][..size].chunks(step) {
            let mut data = vec![0; expected.len()];
            file.read_exact(&mut data).unwrap();
            assert!(data == expected);
        }
    };
    for file in &mut files {
        play(file, 0, 128 << 10, 32 << 10);
        play(file, film.len() - 5000, 5000, 5000);
    }
    assert_eq!((mount.streams(), mount.standings()), (0, vec![]));

    let player = &mut files[0];
    play(player, 0, 600_000, 1316);
    play(player, 20 << 20, 10 << 20, 3_000_001);
    assert_eq!(player.read(&mut [0]).unwrap(), 0);
    play(player, 12_345, 20 << 20, 65_536);
    assert_eq!(mount.standings(), ["/cameras/film reserved"]);
    assert_eq!(mount.streams(), 1);
    drop(files);
    eventually(|| mount.streams() == 0);
    mount.stop();
}

#[test]
fn a_recording_can_be_watched_as_a_stream_while_it_grows_and_its_header_changes() {
    let Some(mount) = Mounted::start("256MiB", RULE) else {
        return;
    };
    let mut film = noise(8, 12_000_000);
    let mut recorder = File::create(mount.path("cameras/a")).unwrap();
    recorder.write_all(&film[..4_000_000]).unwrap();
    recorder.sync_all().unwrap();
    let (mut player, mut seen) = (File::open(mount.path("cameras/a")).unwrap(), Vec::new());
    for part in film[4_000_000..].chunks(100_000) {
        recorder.write_all(part).unwrap();
        (&player).take(130_000).read_to_end(&mut seen).unwrap();
    }
    assert_eq!(mount.streams(), 2);
    player.read_to_end(&mut seen).unwrap();
    assert!(seen == film);

    recorder.write_all_at(b"patched", 40).unwrap();
    film[40..47].copy_from_slice(b"patched");
    for _ in ["in the buffer", "on the disk"] {
        player.read_exact_at(&mut seen, 0).unwrap();
        assert!(seen == film);
        recorder.sync_all().unwrap();
    }
    mount.stop();
}

#[test]
fn a_refused_file_goes_on_as_best_effort_and_gets_the_reservation_that_comes_free() {
    let Some(mount) = Mounted::start("256MiB", GREEDY) else {
        return;
    };
    let [first, mut second] =
        ["a", "b"].map(|name| File::create(mount.path("cameras").join(name)).unwrap());
    let mut data = noise(5, 3 << 20);
    assert_eq!(
        mount.standings(),
        ["/cameras/a reserved", "/cameras/b best-effort"]
    );
    let text = mount.rig.ok("status");
    assert!(
        text.contains("refused: best effort") && text.contains("would fit"),
        "{text}"
    );
    second.write_all(&data).unwrap();
    drop(first);
    eventually(|| {
        second.write_all(b"more").unwrap();
        data.extend(b"more");
        mount.standings() == ["/cameras/b reserved"]
    });
    assert!(fs::read(mount.path("cameras/b")).unwrap() == data);
    mount.stop();
}

#[test]
fn a_rule_can_fail_the_open_of_a_writer_or_a_reader_and_no_file_is_left() {
    let Some(mount) = Mounted::start("256MiB", &format!("{GREEDY}on_refusal = 'fail'")) else {
        return;
    };
    let mut first = File::create(mount.path("cameras/a")).unwrap();
    for open in [
        |path| File::create(path),
        |path: std::path::PathBuf| File::open(path.with_file_name("a")),
    ] {
        first.write_all(b"busy").unwrap();
        let error = open(mount.path("cameras/b")).unwrap_err();
        assert_eq!(error.kind(), ErrorKind::ResourceBusy);
    }
    assert!(!mount.path("cameras/b").exists());
    assert!(mount.standings().contains(&"/cameras/b failed".into()));
    drop(first);
    eventually(|| fs::read(mount.path("cameras/a")).is_ok_and(|data| data == b"busybusy"));
    mount.stop();
}

#[test]
fn a_refusal_is_not_taken_for_a_restart_of_dropsfs() {
    let Some(mount) = Mounted::start("256MiB", &RULE.replace("1 MiB/s", "1 GiB/s")) else {
        return;
    };
    let mut file = File::create(mount.path("unnamed")).unwrap();
    fs::remove_file(mount.path("unnamed")).unwrap();
    for name in 0..20 {
        file.write_all(b"not synced").unwrap();
        File::create(mount.path(&format!("cameras/{name}"))).unwrap();
    }
    file.sync_all().unwrap();
    let status = &mount.status()["mount"];
    assert!(
        status["refusals"] == 20 && status["losses"] == 0,
        "{status}"
    );
    mount.stop();
}

#[test]
fn a_file_gets_its_reservation_however_long_its_path() {
    let Some(mount) = Mounted::start("256MiB", RULE) else {
        return;
    };
    let folder = format!("cameras/{0}/{0}", "é".repeat(120));
    fs::create_dir_all(mount.path(&folder)).unwrap();
    let _file = File::create(mount.path(&folder).join("a")).unwrap();
    assert_eq!(mount.standings(), [format!("/{folder}/a reserved")]);
    mount.stop();
}
