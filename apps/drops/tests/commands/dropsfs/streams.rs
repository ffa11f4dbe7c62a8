use std::io::{Read, Write};
use std::ops::ControlFlow;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use dropsfs_api::{Error, Stream};
use stream_demo::{Run, video};
use units::Direction::{Read as Reads, Write as Writes};
use units::{Bytes, Quality};

use super::{PERIOD, System, TODAY, ULTRASTAR, beside, debugfs_reads, demand, judge, until};
use crate::qasd::noise;
use crate::rig::{Rig, signal};

#[test]
fn windows_are_whole_across_the_end_of_the_ring_after_seeks_and_over_holes() {
    let system = System::new("64MiB", TODAY);
    let mut film = noise(1, (9 << 20) + 77);
    let file = system.dropsfs.create("dropsfs:/film").unwrap();
    file.set_block_size(Bytes::mib(1)).unwrap();
    film[(2 << 20) + 4096..(4 << 20) + 8192].fill(0);
    for part in [0..(2 << 20) + 4096, (4 << 20) + 8192..film.len()] {
        file.write_at(Bytes(part.start as u64), &film[part])
            .unwrap();
    }
    let mut playback = file.play(&demand(Reads, "8MiB/s")).unwrap();
    assert!(playback.grant().buffer.size() < film.len());
    // Its blocks stay its own.
    system.ok("rm dropsfs:/film");
    system.put("other", 10 << 20);
    playback.start().unwrap();

    for (from, to) in [
        (0, film.len()),
        (1_234_567, 1_500_000),
        (1_600_001, 1_700_000),
        (8 << 20, film.len()),
    ] {
        playback.seek(Bytes(from as u64)).unwrap();
        for offset in (from..to).step_by(333_333) {
            let window = playback.window(1_000_003).unwrap();
            assert!(
                window.data == &film[offset..film.len().min(offset + 1_000_003)],
                "at {offset}"
            );
            assert_eq!(
                (window.offset.as_usize(), window.gaps),
                (offset, Vec::new())
            );
            playback.advance(333_333).unwrap();
        }
    }
    assert!(playback.is_over() && playback.window(1).unwrap().data.is_empty());
    playback.seek(Bytes::ZERO).unwrap();
    assert!(matches!(
        playback.window(film.len()),
        Err(Error::Invalid(_))
    ));
    playback.close().unwrap();
    system.stop();
}

#[test]
fn a_stream_stops_resumes_and_changes_its_rate() {
    let system = System::new("64MiB", TODAY);
    let film = system.put("film", 5 << 20);
    let mut slow = demand(Reads, "1MiB/s");
    (slow.request_size, slow.buffer) = (Some(Bytes::kib(256)), Bytes::mib(2));
    let mut playback = system.dropsfs.play("dropsfs:/film", &slow).unwrap();
    playback.start().unwrap();
    playback.window(1).unwrap();
    playback.stop().unwrap();

    let mut played = Vec::new();
    let error = playback.read_to_end(&mut played).unwrap_err();
    assert!(error.to_string().contains("not running") && played.len() < film.len());
    let too_fast = playback.change("1GiB/s".parse().unwrap());
    assert!(matches!(too_fast, Err(Error::Refused(_))) && playback.grant().requests == 1);
    assert_eq!(
        playback.change("4MiB/s".parse().unwrap()).unwrap().requests,
        4
    );
    playback.start().unwrap();
    playback.read_to_end(&mut played).unwrap();
    assert!(played == film);
    assert_eq!(playback.close().unwrap().due, 20);
    assert_eq!(system.json("status")["streams"], serde_json::json!([]));
    system.stop();
}

#[test]
fn a_gap_in_a_recording_reads_as_zeros_and_never_as_old_data() {
    let rig = Rig::default();
    rig.write("disk.img", vec![0xAA; 32 << 20]);
    rig.ok("mkfs disk.img --force");
    let system = System::on(rig, ULTRASTAR);
    let mut soft = demand(Writes, "2MiB/s");
    (soft.quality, soft.request_size) = (Quality::new(0.5).unwrap(), Some(Bytes::kib(64)));
    let mut recording = system.dropsfs.record("dropsfs:/r", &soft, None).unwrap();
    let (data, [qasd, _]) = (noise(1, (3 << 20) + 99), system.pids());
    let taken = recording.offer(&data).unwrap();
    recording.start().unwrap();
    // The disk is away for some periods, whose requests are then too late.
    signal("STOP", qasd);
    std::thread::sleep(PERIOD * 5);
    signal("CONT", qasd);
    recording.write_all(&data[taken..]).unwrap();
    let recorded = recording.finish().unwrap();
    assert_eq!(
        (recorded.size, recorded.durable),
        (Bytes::of(&data), Bytes::of(&data))
    );

    let found = debugfs_reads(&system.stop(), "r");
    assert_eq!(found.len(), data.len());
    let pairs = found.chunks(64 << 10).zip(data.chunks(64 << 10));
    let gaps = Vec::from_iter(
        pairs
            .filter(|(found, sent)| found != sent)
            .map(|(found, _)| found),
    );
    assert!(!gaps.is_empty() && gaps.concat().iter().all(|&byte| byte == 0));
    assert_eq!(gaps.len() as u64, recorded.account.gaps);
}

#[test]
fn a_recording_that_is_dropped_keeps_what_was_written_and_gives_the_rest_back() {
    let system = System::new("64MiB", TODAY);
    let (free, data) = (system.free(), noise(1, 2 << 20));
    let (camera, limit) = (demand(Writes, "2MiB/s"), Some(Bytes::mib(30)));
    let mut recording = system.dropsfs.record("dropsfs:/r", &camera, limit).unwrap();
    assert!(system.free() <= free - Bytes::mib(30));
    let rival = system
        .dropsfs
        .create("dropsfs:/r")
        .unwrap()
        .record(&camera, None);
    assert!(rival.is_err_and(|error| error.to_string().contains("being recorded")));
    recording.start().unwrap();
    recording.write_all(&data).unwrap();
    let written =
        until(|| Some(recording.progress().unwrap().size).filter(|&size| size > Bytes::ZERO));
    drop(recording);

    until(|| (system.dropsfs.status().unwrap().claimed == Bytes::ZERO).then_some(()));
    let kept = system.content("r");
    assert!(Bytes::of(&kept) >= written && data.starts_with(&kept));
    assert!(system.free() > free - Bytes::mib(3));
    system.stop();
}

#[test]
fn a_file_that_linux_laid_out_plays_in_large_requests() {
    let (rig, film) = (Rig::default(), noise(1, 300_000));
    rig.write("film", &film);
    judge(
        &rig,
        "mkdir tree && cp film tree && mke2fs -q -t ext3 -b 4096 -d tree disk.img 32M",
    );
    let system = System::on(rig, ULTRASTAR);
    let played = system.json("play dropsfs:/film --bandwidth 4MiB/s --period 250ms -o out");
    assert!(system.read("out") == film);
    // Its indirect block lies after the first 48 KiB.
    assert!(played["request_size"].as_u64() > Some(48 << 10), "{played}");
    system.stop();
}

#[test]
fn a_storm_of_commits_costs_a_stream_nothing_even_at_the_limit_of_admission() {
    let system = System::new("64MiB", ULTRASTAR);
    let film = system.put("film", 3 << 20);
    let mut terms = demand(Reads, "100MiB/s");
    (terms.period, terms.request_size) = (Some(PERIOD * 4), Some(Bytes::kib(64)));
    let Err(Error::Refused(refusal)) = system.dropsfs.play("dropsfs:/film", &terms) else {
        panic!("the disk is not that fast");
    };
    terms.bandwidth = refusal.bandwidth.unwrap();
    let mut playback = system.dropsfs.play("dropsfs:/film", &terms).unwrap();

    let commit = |number, is_over: &AtomicBool| {
        let files = (0..).map(|count| {
            let file = system
                .dropsfs
                .create(&format!("dropsfs:/{number}-{}", count % 50))
                .unwrap();
            file.write_at(Bytes::ZERO, &film[..20_000]).unwrap();
            file.sync().unwrap();
        });
        assert!(files.take_while(|()| !is_over.load(Relaxed)).count() > 0);
    };
    let mut played = Vec::new();
    beside(4, commit, || {
        playback.start().unwrap();
        playback.read_to_end(&mut played).unwrap();
    });
    let account = playback.close().unwrap();
    assert!(
        played == film && (account.due, account.done) == (48, 48),
        "{account:?}"
    );
    system.stop();
}

#[test]
fn the_stream_demo_keeps_its_promises_and_leaves_nothing() {
    let system = System::new("64MiB", ULTRASTAR);
    let mut streams = vec![
        demand(Reads, "1MiB/s"),
        demand(Reads, "1MiB/s"),
        demand(Writes, "1MiB/s"),
    ];
    streams[1].quality = Quality::new(0.9).unwrap();
    streams
        .iter_mut()
        .for_each(|stream| stream.period = Some(PERIOD * 2));
    let run = Run {
        folder: "dropsfs:/demo".into(),
        streams,
        readers: 6,
        source_size: Bytes::mib(16),
        length: Duration::from_secs(1),
    };
    let (fs, go_on) = (&system.dropsfs, ControlFlow::Continue(()));
    run.prepare(fs, |_| go_on).unwrap();
    let report = run.perform(fs, |_| go_on).unwrap();
    assert!(report.load.bytes > Bytes::ZERO && report.wrong_bytes() == Bytes::ZERO);
    assert!(report.too_many.1.bandwidth < Some(report.too_many.0));

    let video = video::play(fs, &run, || go_on).unwrap();
    assert!(video.frames == 24 && video.decodable >= 2, "{video:?}");
    for stream in report.streams.iter().chain(&video.substreams) {
        assert!(
            stream.promise_kept() && stream.checked > Bytes::ZERO,
            "{stream:?}"
        );
        assert_eq!(stream.wrong, Bytes::ZERO);
    }
    run.clean_up(fs).unwrap();
    assert_eq!(system.ok("ls"), "lost+found\n");
    system.stop();
}
