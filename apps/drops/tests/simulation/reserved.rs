//! What a rule promises to a program that keeps to its rate.

use std::cell::Cell;
use std::io::Write;
use std::ops::Range;
use std::rc::Rc;
use std::time::Duration;

use dropsfs_api::{Demand, Stream};
use platform::sim::Process;
use platform::{Errno, OpenFlags, clock};
use units::{Bytes, Direction};

use crate::model::compare;
use crate::opening::Way;
use crate::seeds::for_each_seed;
use crate::system::{self, Fault, RULE_RATE, System, url, volume};
use crate::{SECOND, any_time, noise, sleep};

const SEEDS: u64 = 3;
/// Preemption can add a few milliseconds to a call. One that waits for the flooded disk takes far longer.
const LONGEST_CALL: Duration = Duration::from_millis(25);
const LEAD_IN: usize = 8 * RULE_RATE;
const NEW: OpenFlags = OpenFlags::WRITE.union(OpenFlags::CREATE);

fn put(path: &str, data: &[u8]) {
    let file = volume().create(&url(path)).unwrap();
    file.write_at(Bytes::ZERO, data).unwrap();
    file.sync().unwrap();
}

/// Programs that read at random, from a file much larger than the cache.
struct Flood {
    readers: Vec<Process>,
    longest_call: Rc<Cell<Duration>>,
}

impl Flood {
    fn start() -> Self {
        Self::of_size(32 << 20)
    }

    fn of_size(size: usize) -> Self {
        put("plain/large", &noise(size));
        let longest_call = Rc::new(Cell::new(Duration::ZERO));
        let start_reader = |_| {
            let longest = Rc::clone(&longest_call);
            Process::start("reader", move || {
                let (file, mut data) = (volume().open(&url("plain/large")).unwrap(), [0; 1 << 16]);
                loop {
                    let (start, offset) = (clock::now(), fastrand::u64(..size as u64));
                    file.read_at(Bytes(offset), &mut data).unwrap();
                    longest.set(longest.get().max(clock::now() - start));
                }
            })
        };
        Self {
            readers: (0..24).map(start_reader).collect(),
            longest_call,
        }
    }

    fn stop(self) {
        self.readers.into_iter().for_each(Process::kill);
        assert!(
            self.longest_call.get() > 10 * LONGEST_CALL,
            "it was no flood"
        );
    }
}

/// Makes a `call` for each part of a `range` of a file, at `rate` bytes a second. It never hurries to catch
/// up. Gives the time of the longest call, and its offset.
fn paced(
    range: Range<usize>,
    rate: usize,
    mut call: impl FnMut(Range<usize>),
) -> (Duration, usize) {
    let (size, end) = (fastrand::usize(10_000..200_000), range.end);
    let timed = |offset: usize| {
        let start = clock::now();
        call(offset..end.min(offset + size));
        let took = clock::now() - start;
        clock::sleep_until(start + SECOND.mul_f64(size as f64 / rate as f64));
        (took, offset)
    };
    range.step_by(size).map(timed).max().unwrap()
}

fn assert_no_wait((took, offset): (Duration, usize)) {
    let name = Process::current().name();
    assert!(
        took <= LONGEST_CALL,
        "the {name}'s call at {offset} took {took:?}"
    );
}

#[test]
fn a_paced_recorder_and_player_never_wait_beside_greedy_readers() {
    for_each_seed(SEEDS, || {
        let system = System::start(Bytes::mib(160));
        let [film, take] = [(); 2].map(|()| Rc::new(noise(30 * RULE_RATE)));
        put("reserved/film", &film);
        let flood = Flood::start();

        let data = Rc::clone(&take);
        let recorder = Process::start("recorder", move || {
            let file = Way::any().open("reserved/take", NEW).unwrap();
            assert_no_wait(paced(0..data.len(), RULE_RATE, |part| {
                assert_eq!(file.write(part.start, &data[part.clone()]), Ok(part.len()));
            }));
        });
        let player = Process::start("player", move || {
            let file = Way::any().open("reserved/film", OpenFlags::READ).unwrap();
            let read = |part: Range<usize>| {
                assert!(file.read(part.start, part.len()).unwrap() == film[part]);
            };
            // A period's requests are promised only for its end, so the buffer must first gain a lead.
            paced(0..LEAD_IN, RULE_RATE / 2, read);
            assert_no_wait(paced(LEAD_IN..film.len(), RULE_RATE, read));
        });
        recorder.wait_until_ended();
        player.wait_until_ended();

        flood.stop();
        system.stop();
        assert_eq!(
            compare(&system::stored("reserved/take").unwrap(), &take),
            Ok(())
        );
    });
}

/// A recorder never syncs its data, and after an error repeats only the write that has failed.
fn record_through(faults: &[Fault]) {
    let mut system = System::start(Bytes::mib(160));
    let take = Rc::new(noise(20 * RULE_RATE));
    let flood = fastrand::bool().then(Flood::start);

    let (way, data) = (Way::any(), Rc::clone(&take));
    let recorder = Process::start("recorder", move || {
        let mut file = way.open("reserved/take", NEW);
        file.as_ref().unwrap().sync().unwrap();
        platform::process::announce_ready();
        paced(0..data.len(), RULE_RATE, |part| {
            let (offset, part) = (part.start, &data[part]);
            while let Err(errno) = file.clone().and_then(|file| file.write(offset, part)) {
                assert!(
                    matches!(errno, Errno::STALE | Errno::NOT_RUNNING),
                    "{errno}"
                );
                log::debug!("opens its file again by {way:?}, at {offset}");
                volume().wait_for_restart().unwrap();
                file = way.open("reserved/take", OpenFlags::WRITE);
            }
        });
    });
    assert!(recorder.wait_until_ready());
    while recorder.is_alive() {
        sleep(any_time(8 * SECOND));
        system.suffer(*fastrand::choice(faults).unwrap());
    }

    flood.into_iter().for_each(Flood::stop);
    system.stop();
    assert_eq!(
        compare(&system::stored("reserved/take").unwrap(), &take),
        Ok(())
    );
}

#[test]
fn a_restart_of_dropsfs_loses_nothing_that_a_paced_recorder_has_written() {
    for_each_seed(SEEDS, || record_through(&[Fault::KillDropsfs]));
}

#[test]
fn a_restart_of_qasd_loses_nothing_that_a_paced_recorder_has_written() {
    for_each_seed(SEEDS, || record_through(&[Fault::KillQasd]));
}

#[test]
fn a_recording_keeps_its_space_on_a_full_volume_through_restarts_of_qasd() {
    for_each_seed(SEEDS, || {
        let mut system = System::start(Bytes::mib(32));
        let take = Rc::new(noise(12 << 20));
        let data = Rc::clone(&take);
        let recorder = Process::start("recorder", move || {
            let demand = Demand::new("take", Direction::Write, "1 MiB/s".parse().unwrap());
            let limit = Some(Bytes::of(&data));
            let mut recording = (volume().record(&url("plain/take"), &demand, limit)).unwrap();
            platform::process::announce_ready();
            recording.start().unwrap();
            recording.write_all(&data).unwrap();
            assert_eq!(Some(recording.finish().unwrap().durable), limit);
        });
        assert!(recorder.wait_until_ready());
        let rival = Process::start("rival", || {
            let file = volume().create(&url("plain/rival")).unwrap();
            loop {
                let end = Bytes(file.stat().unwrap().size);
                if file.write_at(end, &[1; 1 << 20]).is_err() {
                    sleep(SECOND / 1000);
                }
            }
        });
        while recorder.is_alive() {
            sleep(SECOND + any_time(4 * SECOND));
            system.suffer(Fault::KillQasd);
        }

        assert!(volume().status().unwrap().free < Bytes::mib(1));
        rival.kill();
        system.stop();
        let stored = system::stored("plain/take").unwrap();
        assert_eq!(compare(&stored, &take), Ok(()));
    });
}

/// Until then, a restart of dropsfs would take the file with all that was written to it.
#[test]
fn a_new_file_is_durable_within_seconds_beside_greedy_readers_and_writers() {
    for_each_seed(SEEDS, || {
        let system = System::with_cache(Bytes::mib(160), "32MiB");
        let flood = Flood::of_size(128 << 20);
        // The volume goes by the last few seconds, in which the disk was fast.
        sleep(5 * SECOND);
        let start_writer = |_| {
            Process::start("writer", || {
                let file = (volume().open_with(&url("plain/large"), OpenFlags::WRITE, 0)).unwrap();
                loop {
                    let offset = Bytes::kib(64 * fastrand::u64(..2048));
                    file.write_at(offset, &[1; 1 << 16]).unwrap();
                }
            })
        };
        let writers = Vec::from_iter((0..2).map(start_writer));
        sleep(2 * SECOND);

        let start = clock::now();
        put("reserved/take", b"new");
        let took = clock::now() - start;
        assert!(took < 8 * SECOND, "it took {took:?}");
        writers.into_iter().for_each(Process::kill);
        flood.stop();
        system.stop();
    });
}
