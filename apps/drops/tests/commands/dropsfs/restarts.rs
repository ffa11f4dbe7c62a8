use std::io::Write;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use dropsfs_api::{Error, Stream};
use platform::Errno;
use stream_demo::Pattern;
use units::{Bytes, Direction};

use super::{System, TODAY, beside, debugfs_reads, demand, judge, until};
use crate::qasd::noise;
use crate::rig::signal;

impl System {
    /// Kills qasd (0) or dropsfs (1), and waits for the next.
    fn kill(&self, service: usize) {
        let victim = self.pids()[service];
        signal("KILL", victim);
        until(|| (self.pids()[service] != victim).then_some(()));
    }
}

/// `DROPS_KILLS` says how often each service is killed.
#[test]
fn streams_and_copies_lose_no_byte_while_the_services_are_killed() {
    let kills: usize = std::env::var("DROPS_KILLS").map_or(2, |kills| kills.parse().unwrap());
    let system = System::new("2GiB", TODAY);
    let (fs, film) = (&system.dropsfs, system.put("film", 4 << 20));
    let pattern = Pattern::of("r");

    let play = |is_over: &AtomicBool| {
        let mut playback = fs
            .play("dropsfs:/film", &demand(Direction::Read, "2MiB/s"))
            .unwrap();
        playback.start().unwrap();
        while !is_over.load(Relaxed) {
            let window = playback.window(100_001).unwrap();
            assert_eq!(window.gaps, []);
            assert!(film[window.offset.as_usize()..].starts_with(window.data));
            match window.data.len() {
                0 => playback.seek(Bytes::ZERO).unwrap(),
                _ => playback.advance(40_000).unwrap(),
            }
            // It stays behind the disk, as a player does.
            std::thread::sleep(Duration::from_millis(25));
        }
    };
    let record = |is_over: &AtomicBool| {
        let mut recording = fs
            .record("dropsfs:/r", &demand(Direction::Write, "2MiB/s"), None)
            .unwrap();
        recording.start().unwrap();
        while !is_over.load(Relaxed) {
            pattern.fill(recording.position(), recording.window(50_001).unwrap());
            recording.advance(50_001).unwrap();
        }
        let (size, recorded) = (recording.position(), recording.finish().unwrap());
        assert_eq!((recorded.durable, recorded.account.gaps), (size, 0));
    };
    let copy = |is_over: &AtomicBool| {
        while !is_over.load(Relaxed) {
            // One that starts while dropsfs is away says so.
            let put = system.drops("put film dropsfs:/copy").output().unwrap();
            let error = String::from_utf8(put.stderr).unwrap();
            assert!(
                put.status.success() || error.contains("not running"),
                "{error}"
            );
            if put.status.success() {
                fs.wait_for_restart().unwrap();
                let file = until(|| fs.open("dropsfs:/copy").map_or_else(gone, Some));
                let mut data = vec![0; film.len()];
                assert!(file.read_at(Bytes::ZERO, &mut data) == Ok(film.len()) && data == film);
                judge(&system, "$DROPS rm dropsfs:/copy || true");
            }
        }
    };
    let clients = |number, is_over: &AtomicBool| {
        [&play as &dyn Fn(&AtomicBool), &record, &copy][number as usize](is_over)
    };
    beside(3, clients, || {
        until(|| Some(fs.stat("dropsfs:/r").ok()?.size).filter(|&size| size > 0));
        let mut random = fastrand::Rng::with_seed(7);
        for service in [1, 0].repeat(kills) {
            system.kill(service);
            std::thread::sleep(Duration::from_millis(random.u64(100..1500)));
        }
    });
    let recorded = debugfs_reads(&system.stop(), "r");
    assert!(recorded.len() > 1 << 20 && pattern.wrong_in(Bytes::ZERO, &recorded) == Bytes::ZERO);
}

/// Only a restart excuses an error.
fn gone<T>(error: Error) -> Option<T> {
    assert!(
        [Errno::STALE, Errno::NOT_RUNNING].contains(&error.errno()),
        "{error}"
    );
    None
}

#[test]
fn a_file_outlives_a_restart_unless_it_has_lost_changes_or_its_name() {
    let system = System::new("16MiB", TODAY);
    let fs = &system.dropsfs;
    let [synced, unsynced, replaced] = ["a", "b", "c"].map(|name| {
        let file = fs.create(&format!("dropsfs:/{name}")).unwrap();
        file.write_at(Bytes::ZERO, b"old").unwrap();
        file.sync().unwrap();
        file
    });
    unsynced.write_at(Bytes::ZERO, b"new").unwrap();
    system.kill(1);
    system.ok("rm dropsfs:/c");
    fs.create("dropsfs:/c").unwrap();

    synced.write_at(Bytes(3), b"er").unwrap();
    assert_eq!(system.content("a"), b"older");
    assert_eq!(unsynced.sync(), Err(Error::ChangesLost));
    assert_eq!(replaced.stat().err(), Some(Errno::NOT_FOUND.into()));
    system.stop();
}

#[test]
fn what_a_recording_calls_durable_is_there_after_every_service_has_died_at_once() {
    let mut system = System::new("64MiB", TODAY);
    let mut recording =
        (system
            .dropsfs
            .record("dropsfs:/r", &demand(Direction::Write, "2MiB/s"), None))
        .unwrap();
    recording.start().unwrap();
    let data = noise(1, 32 << 20);
    let mut chunks = data.chunks(100_000);
    let durable = until(|| {
        recording.write_all(chunks.next()?).unwrap();
        Some(recording.progress().unwrap().durable).filter(|&durable| durable > Bytes::ZERO)
    });
    let [qasd, dropsfs] = system.pids();
    signal("STOP", system.up.pid());
    [qasd, dropsfs, system.up.pid()]
        .into_iter()
        .for_each(|pid| signal("KILL", pid));
    system.up.wait();
    // The image is locked until qasd has quite gone.
    judge(&system, "flock disk.img true");

    let system = System::on(system.rig, TODAY);
    let kept = system.content("r");
    assert!(Bytes::of(&kept) >= durable && data.starts_with(&kept));
    system.stop();
}
