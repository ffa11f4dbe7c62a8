//! dropsfs on the Ultrastar model: `cargo bench -p drops --bench dropsfs [-- PART]`.
//!
//! - `throughput` compares a large file with the same part of the raw disk.
//! - `memory` has many clients fill the cache, and takes the service's peak.
//! - `loss` records beside readers and writers, and watches what a power cut would lose.

#[allow(dead_code)]
#[path = "../tests/commands/rig.rs"]
mod rig;

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread::{scope, sleep};
use std::time::{Duration, Instant};

use dropsfs_api::{Demand, Dropsfs, Stream};
use qasd_api::Disk;
use units::{Bandwidth, Bytes, Direction, Histogram, show_duration};

use rig::Rig;

const DISK: &str = "[[disk]]\npath = 'disk.img'\nmodel = 'ultrastar-36z15'\n";
const CACHE: Bytes = Bytes::mib(64);
const LARGE: Bytes = Bytes::mib(256);
const CHUNK: Bytes = Bytes::mib(1);

fn main() {
    let wanted = std::env::args().skip(1).find(|word| !word.starts_with('-'));
    for (name, part) in [
        ("throughput", throughput as fn(&Rig)),
        ("memory", memory),
        ("loss", loss),
    ] {
        if wanted.as_ref().is_none_or(|wanted| wanted == name) {
            let rig = Rig::default();
            rig.ok("mkfs disk.img --size 4GiB");
            part(&rig);
        }
    }
}

/// Each time with an empty cache.
fn mounted<T>(rig: &Rig, work: impl FnOnce(&Dropsfs) -> T) -> T {
    let up = rig.up(&format!(
        "{DISK}[dropsfs]\ndevice = 'disk:/0'\ncache = '{CACHE}'\n"
    ));
    let outcome = work(&Dropsfs::new(&rig.namespace()));
    up.stop();
    outcome
}

fn rate(work: impl FnOnce()) -> Bandwidth {
    let start = Instant::now();
    work();
    Bandwidth::of(LARGE, start.elapsed())
}

fn chunks() -> impl Iterator<Item = Bytes> {
    (0..LARGE.0).step_by(CHUNK.as_usize()).map(Bytes)
}

fn write_large(dropsfs: &Dropsfs, path: &str, block_size: Bytes) {
    let (file, data) = (dropsfs.create(path).unwrap(), vec![1; CHUNK.as_usize()]);
    file.set_block_size(block_size).unwrap();
    chunks().for_each(|offset| file.write_at(offset, &data).unwrap());
    file.sync().unwrap();
}

fn throughput(rig: &Rig) {
    // One transfer from the disk's fastest zone, whose queue never runs dry.
    let up = rig.up(DISK);
    let disk = Disk::open(&rig.namespace(), "disk:/0", Direction::Write).unwrap();
    let mut queue = disk.queue(256, Bytes::mib(16)).unwrap();
    let mut data = vec![1; LARGE.as_usize()];
    let raw_read = rate(|| queue.read_all(&mut [(Bytes::ZERO, &mut data)]).unwrap());
    let raw_write = rate(|| {
        queue.write_all(&[(Bytes::ZERO, &data)]).unwrap();
        disk.flush().unwrap();
    });
    up.stop();
    println!("{LARGE} on the raw disk: read {raw_read}, write {raw_write}");

    for block_size in [Bytes::mib(4), Bytes::kib(4)] {
        let write = mounted(rig, |dropsfs| {
            rate(|| write_large(dropsfs, "dropsfs:/large", block_size))
        });
        let read = mounted(rig, |dropsfs| {
            let (file, buffer) = (
                dropsfs.open("dropsfs:/large").unwrap(),
                &mut data[..CHUNK.as_usize()],
            );
            rate(|| {
                chunks()
                    .for_each(|offset| assert_eq!(file.read_at(offset, buffer), Ok(buffer.len())))
            })
        });
        let of = |file: Bandwidth, raw: Bandwidth| {
            format!("{file} ({:.1}%)", 100.0 * file.0 as f64 / raw.0 as f64)
        };
        println!(
            "in blocks of {block_size}: read {}, write {}",
            of(read, raw_read),
            of(write, raw_write)
        );
        rig.ok("mkfs disk.img --force");
    }
}

/// Does `work` beside `readers` of a large file, a writer of another, and a maker of small files.
fn under_load<T>(dropsfs: &Dropsfs, readers: u64, work: impl FnOnce() -> T) -> T {
    write_large(dropsfs, "dropsfs:/large", Bytes::mib(4));
    let is_over = &AtomicBool::new(false);
    let steps = || (0_u64..).take_while(|_| !is_over.load(Relaxed));
    scope(|scope| {
        for number in 0..readers {
            scope.spawn(move || {
                let file = dropsfs.open("dropsfs:/large").unwrap();
                // A quarter read on in large steps, and the others at random.
                let size = if number % 4 == 0 {
                    CHUNK
                } else {
                    Bytes::kib(64)
                };
                let (mut data, mut offset) =
                    (vec![0; size.as_usize()], CHUNK * fastrand::u64(..256));
                for _ in steps() {
                    let skipped = if size == CHUNK {
                        0
                    } else {
                        fastrand::u64(..LARGE.0)
                    };
                    offset = Bytes((offset.0 + size.0 + skipped) % LARGE.0).round_down(size);
                    file.read_at(offset, &mut data).unwrap();
                }
            });
        }
        scope.spawn(|| {
            let (file, data) = (
                dropsfs.create("dropsfs:/written").unwrap(),
                vec![1; CHUNK.as_usize()],
            );
            steps().for_each(|step| file.write_at(CHUNK * step, &data).unwrap());
        });
        scope.spawn(|| {
            for step in steps().take(100_000) {
                let file = dropsfs.create(&format!("dropsfs:/small-{step}")).unwrap();
                file.write_at(Bytes::ZERO, &[1; 100]).unwrap();
            }
        });
        let outcome = work();
        is_over.store(true, Relaxed);
        outcome
    })
}

fn memory(rig: &Rig) {
    const READERS: u64 = 32;
    let peak = mounted(rig, |dropsfs| {
        under_load(dropsfs, READERS, || sleep(Duration::from_secs(30)));
        let pid = dropsfs.status().unwrap().service.pid;
        let status = std::fs::read_to_string(format!("/proc/{pid}/status")).unwrap();
        let peak = status
            .lines()
            .find_map(|line| line.strip_prefix("VmHWM:"))
            .unwrap();
        Bytes::kib(peak.trim_end_matches("kB").trim().parse().unwrap())
    });
    let beside = peak.saturating_sub(CACHE);
    println!(
        "with {READERS} readers and 2 writers: a peak of {peak}, or {beside} beside the cache"
    );
}

fn loss(rig: &Rig) {
    const STEP: Duration = Duration::from_millis(20);
    let camera = Demand::new("camera", Direction::Write, "8Mbit/s".parse().unwrap());
    let record = |dropsfs: &Dropsfs, situation: &str| {
        let mut recording = dropsfs
            .create("dropsfs:/camera")
            .unwrap()
            .record(&camera, None)
            .unwrap();
        let (begin, step) = (
            recording.start().unwrap(),
            camera.bandwidth.over(STEP).as_usize(),
        );
        let mut exposed = Histogram::default();
        for number in 0..2000 {
            platform::clock::sleep_until(begin + STEP * number);
            recording.window(step).unwrap().fill(1);
            recording.advance(step).unwrap();
            let durable = camera
                .bandwidth
                .time_for(recording.progress().unwrap().durable);
            exposed.record(platform::clock::now() - (begin + durable));
        }
        let account = recording.finish().unwrap().account;
        let [median, most] = [exposed.quantile(0.5), exposed.longest()].map(show_duration);
        let (done, due) = (account.done, account.due);
        println!(
            "{situation}, a cut would lose {median} at the median and {most} at most; {done} of {due} requests on time"
        );
    };
    mounted(rig, |dropsfs| {
        record(dropsfs, "alone");
        under_load(dropsfs, 6, || {
            record(dropsfs, "beside 6 readers and 2 writers")
        });
    });
}
