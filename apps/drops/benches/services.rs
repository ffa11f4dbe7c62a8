//! What the services cost, on the Ultrastar model: `cargo bench -p drops --bench services [-- PART]`.
//!
//! - `restart` kills each service under a recording and 64 readers, and times its return.
//! - `cpu` measures the processor's time, when idle and when the disk is saturated.
//! - `soak` lets clients come, go and die for ten minutes, and watches memory and descriptors.

#[allow(dead_code)]
#[path = "../tests/commands/rig.rs"]
mod rig;

use std::ops::ControlFlow::Continue;
use std::process::Stdio;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::thread::{scope, sleep};
use std::time::{Duration, Instant};

use dropsfs_api::{Demand, Dropsfs};
use fastrand::Rng;
use stream_demo::Run;
use units::{Bytes, Direction, Histogram, show_duration};

use rig::{Rig, signal};

const SYSTEM: &str = "[[disk]]\npath = 'disk.img'\nmodel = 'ultrastar-36z15'\n\
                      [dropsfs]\ndevice = 'disk:/0'\ncache = '8MiB'\n";
const SERVICES: [&str; 2] = ["qasd", "dropsfs"];
const KILLS: u32 = 15;
/// Many times the cache.
const LARGE: Bytes = Bytes::mib(128);

fn main() {
    let parts = [
        ("restart", restart as fn(&Rig)),
        ("cpu", cpu),
        ("soak", soak),
    ];
    let wanted = std::env::args().skip(1).find(|word| !word.starts_with('-'));
    for (name, part) in parts {
        if wanted.as_ref().is_none_or(|wanted| wanted == name) {
            let rig = Rig::default();
            rig.ok("mkfs disk.img --size 2GiB");
            let up = rig.up(SYSTEM);
            rig.write("film", vec![1; 4 << 20]);
            rig.ok("put film dropsfs:/film");
            part(&rig);
            up.stop();
        }
    }
}

/// Returns once the service answers.
fn pid(rig: &Rig, service: &str) -> u32 {
    loop {
        let about = match service {
            "qasd" => qasd_api::status(&rig.namespace())
                .ok()
                .map(|status| status.service),
            _ => dropsfs_api::about(&rig.namespace()).ok(),
        };
        match about {
            Some(about) => return about.pid,
            None => sleep(Duration::from_millis(1)),
        }
    }
}

fn restart(rig: &Rig) {
    let mut record = rig.drops("record dropsfs:/recording --bandwidth 2MiB/s --duration 5min");
    let mut record = record
        .stdin(std::fs::File::open("/dev/zero").unwrap())
        .spawn()
        .unwrap();
    rig.write("large", vec![1; LARGE.as_usize()]);
    rig.ok("put large dropsfs:/large");
    let (dropsfs, is_over) = (Dropsfs::new(&rig.namespace()), AtomicBool::new(false));
    let reads = AtomicU64::new(0);
    let read = |seed| {
        let (file, mut random) = (
            dropsfs.open("dropsfs:/large").unwrap(),
            Rng::with_seed(seed),
        );
        let mut data = vec![0; 64 << 10];
        while !is_over.load(Relaxed) {
            let at = Bytes(random.u64(..LARGE.0)).round_down(Bytes::of(&data));
            file.read_at(at, &mut data).unwrap();
            reads.fetch_add(1, Relaxed);
        }
    };
    scope(|scope| {
        (0..64).for_each(|seed| _ = scope.spawn(move || read(seed)));
        SERVICES
            .iter()
            .for_each(|service| kill_often(rig, service, &reads));
        is_over.store(true, Relaxed);
    });
    signal("INT", record.id());
    record.wait().unwrap();
}

/// Times the way from the kill to the next generation's first answer, and on to the next read that ends.
fn kill_often(rig: &Rig, service: &str, reads: &AtomicU64) {
    let [mut answers, mut serves] = [(); 2].map(|()| Histogram::default());
    let mut random = Rng::with_seed(1);
    for _ in 0..KILLS {
        sleep(Duration::from_millis(random.u64(1500..3000)));
        let (victim, start) = (pid(rig, service), Instant::now());
        signal("KILL", victim);
        while pid(rig, service) == victim {}
        answers.record(start.elapsed());
        let before = reads.load(Relaxed);
        while reads.load(Relaxed) == before {
            sleep(Duration::from_millis(1));
        }
        serves.record(start.elapsed());
    }
    for (what, times) in [("answers", answers), ("has served a reader", serves)] {
        let [median, longest] = [times.quantile(0.5), times.longest()].map(show_duration);
        println!("{service} {what} after {median} (median of {KILLS}), and {longest} at most");
    }
}

fn cpu(rig: &Rig) {
    let pids = SERVICES.map(|service| pid(rig, service));
    let measure = |state: &str| {
        sleep(Duration::from_secs(6));
        let disk = || qasd_api::status(&rig.namespace()).unwrap().disks.remove(0);
        let (first, before, start) = (disk(), pids.map(processor_time), Instant::now());
        sleep(Duration::from_secs(10));
        let share = |time: Duration| 100.0 * time.div_duration_f64(start.elapsed());
        let [qasd, dropsfs] =
            [0, 1].map(|n| share(processor_time(pids[n]).saturating_sub(before[n])));
        let last = disk();
        let (busy, moved) = (share(last.busy - first.busy), last.bytes - first.bytes);
        println!(
            "{state}: qasd {qasd:.2}% and dropsfs {dropsfs:.2}% of a core; \
             the disk was {busy:.0}% busy, and moved {moved} in 10 s"
        );
        (last.requests - first.requests) as u32
    };
    measure("idle");

    let stream = |number, direction| {
        let mut demand = Demand::new(
            format!("stream-{number}"),
            direction,
            "2MiB/s".parse().unwrap(),
        );
        (demand.quality, demand.request_size) = ("95%".parse().unwrap(), Some(Bytes::kib(64)));
        demand
    };
    let run = Run {
        folder: "dropsfs:/load".into(),
        streams: (0..6)
            .map(|n| stream(n, [Direction::Read, Direction::Write][n % 2]))
            .collect(),
        readers: 64,
        source_size: Bytes::mib(256),
        length: Duration::from_secs(20),
    };
    let dropsfs = Dropsfs::new(&rig.namespace());
    run.prepare(&dropsfs, |_| Continue(())).unwrap();
    scope(|scope| {
        scope.spawn(|| run.perform(&dropsfs, |_| Continue(())).unwrap());
        let requests = measure("6 streams and 64 readers");
        let waiting = share_of_sleeping(requests);
        println!("the model's waiting: {waiting:.2}% for a thread that only sleeps as often");
    });
}

/// The percentage of a core that it takes to sleep so many `times` in 10 s.
fn share_of_sleeping(times: u32) -> f64 {
    let used = || {
        let text = std::fs::read_to_string("/proc/thread-self/schedstat").unwrap();
        Duration::from_nanos(text.split(' ').next().unwrap().parse().unwrap())
    };
    let (before, start) = (used(), Instant::now());
    (0..times / 5).for_each(|_| sleep(Duration::from_secs(10) / times));
    100.0 * (used() - before).div_duration_f64(start.elapsed())
}

/// Of all threads, also those that have ended, in the kernel's ticks of 10 ms.
fn processor_time(pid: u32) -> Duration {
    let stat = std::fs::read_to_string(format!("/proc/{pid}/stat")).unwrap();
    let ticks = stat
        .split(' ')
        .skip(13)
        .take(2)
        .map(|field| field.parse::<u32>().unwrap());
    Duration::from_millis(10) * ticks.sum()
}

fn soak(rig: &Rig) {
    let pids = SERVICES.map(|service| pid(rig, service));
    let mut clients = 0;
    for minute in 1..=10 {
        let end = Instant::now() + Duration::from_secs(60);
        scope(|scope| {
            let users =
                [0, 1, 2, 3].map(|user| scope.spawn(move || come_and_go(rig, user, minute, end)));
            clients += users
                .into_iter()
                .map(|user| user.join().unwrap())
                .sum::<u32>();
        });
        sleep(Duration::from_secs(2));
        let [qasd, dropsfs] = pids.map(footprint);
        println!("minute {minute:2}, {clients:4} clients: qasd {qasd}; dropsfs {dropsfs}");
    }
    assert_eq!(SERVICES.map(|service| pid(rig, service)), pids);
}

/// Runs commands until `end`, and kills every third in the middle. Returns how many there were.
fn come_and_go(rig: &Rig, user: u64, minute: u64, end: Instant) -> u32 {
    let commands = [
        "play dropsfs:/film --bandwidth 3MiB/s --quality 90%".into(),
        format!("record dropsfs:/r{user} --bandwidth 1MiB/s --duration 1s"),
        format!("put film dropsfs:/p{user}"),
        format!("get dropsfs:/film copy{user}"),
        format!("rm dropsfs:/r{user}"),
        format!("rm dropsfs:/p{user}"),
        "ls dropsfs:/".into(),
        "status".into(),
    ];
    let (mut random, mut count) = (Rng::with_seed(minute * 4 + user), 0);
    while Instant::now() < end {
        let mut command = rig.drops(&commands[random.usize(..commands.len())]);
        command.stdin(std::fs::File::open("/dev/zero").unwrap());
        let mut client = command
            .stdout(Stdio::null())
            .stderr(Stdio::null())
            .spawn()
            .unwrap();
        if random.u8(..3) == 0 {
            sleep(Duration::from_millis(random.u64(..500)));
            client.kill().unwrap();
        }
        client.wait().unwrap();
        count += 1;
    }
    count
}

fn footprint(pid: u32) -> String {
    let status = std::fs::read_to_string(format!("/proc/{pid}/status")).unwrap();
    let resident = status
        .lines()
        .find_map(|line| line.strip_prefix("VmRSS:"))
        .unwrap();
    let resident = Bytes::kib(resident.trim_end_matches("kB").trim().parse().unwrap());
    let count = |folder| {
        std::fs::read_dir(format!("/proc/{pid}/{folder}"))
            .unwrap()
            .count()
    };
    format!(
        "{resident}, {} descriptors, {} threads",
        count("fd"),
        count("task")
    )
}
