//! Processor time and memory of admission and of scheduling.
//!
//! The workload of Table A.1 lies beside the folder that DROPS_DRIVES names. With the argument
//! `quick`, the printed equations, which take most of a minute, are left out.

use std::path::PathBuf;
use std::time::{Duration, Instant};

use config::Workload;
use das::{ClientId, Request, Scheduler, Settings, Step};
use disk_model::{Drive, Estimator, Layout, Model};
use qas::{Admission, Demand, Disk, Method, Plan, Rate, RequestSize};
use units::{Bytes, Direction, Histogram, Quality, Time, show_duration};

const MODEL: Model = Model::Ultrastar36z15;

fn main() {
    let Some(drives) = std::env::var_os("DROPS_DRIVES").map(PathBuf::from) else {
        return println!("SKIPPED: DROPS_DRIVES is not set");
    };
    let workload = Workload::load(&drives.join("../workloads/table-a1.toml")).unwrap();
    let disk = sim::workload::disk(&workload).unwrap();
    let demands = sim::workload::demands(&workload, &disk);

    let (table, fast) = time_admission("Table A.1", &disk, &demands);
    let mut thousand = Plan::default();
    for (what, distinct) in [
        ("1,000 streams of 32 kinds", 4),
        ("1,000 streams, all different", 1000),
    ] {
        thousand = time_admission(what, &disk, &thousand_streams(&disk, distinct)).0;
    }
    if let Some(peak) = peak_memory() {
        println!("peak memory of this process so far: {peak}");
    }
    for layout in [Layout::Linear, Layout::Random] {
        time_decisions("Table A.1", &table, layout);
        time_decisions("1,000 streams", &thousand, layout);
    }
    time_a_flood();

    if !std::env::args().any(|argument| argument == "quick") {
        let start = Instant::now();
        let literal = Admission {
            method: Method::Literal,
            ..Admission::new(&disk)
        }
        .admit(&demands);
        let took = start.elapsed();
        let pairs = table.streams.iter().zip(literal.unwrap().streams);
        let apart =
            pairs.map(|(fast, literal)| fast.terms.reservation.abs_diff(literal.terms.reservation));
        println!(
            "admitting Table A.1 by the printed equations: {}, {:.0} times as long; reservations differ by at most {}",
            show_duration(took),
            took.div_duration_f64(fast),
            show_duration(apart.max().unwrap()),
        );
    }
}

/// Each run has a new thread, so that none finds the plans for its transforms ready.
fn time_admission(what: &str, disk: &Disk, demands: &[Demand]) -> (Plan, Duration) {
    let once = || {
        let start = Instant::now();
        (
            Admission::new(disk).admit(demands).unwrap(),
            start.elapsed(),
        )
    };
    let in_a_thread = |_| std::thread::scope(|scope| scope.spawn(once).join().unwrap());
    let mut runs: Vec<_> = (0..21).map(in_a_thread).collect();
    runs.sort_by_key(|&(_, took)| took);
    let (plan, median) = runs.swap_remove(10);
    println!(
        "admitting {what}, at {:.0} % load: median {}",
        plan.load() * 100.0,
        show_duration(median)
    );
    (plan, median)
}

/// With 1 to 8 requests in 4 or 8 s and so many `distinct` qualities, the last as large as fits.
fn thousand_streams(disk: &Disk, distinct: u32) -> Vec<Demand> {
    let stream = |number: u32| Demand {
        request_size: RequestSize::Exactly(Bytes::kib(64)),
        period: Some(Duration::from_secs(if number % 8 < 2 { 4 } else { 8 })),
        quality: Quality::new(
            0.99 - 0.2 * f64::from(number * distinct / 1000) / f64::from(distinct),
        )
        .unwrap(),
        ..Demand::new("", Rate::Requests(1 + number % 8))
    };
    let mut demands: Vec<_> = (0..999).map(stream).collect();
    let most = Admission::new(disk).highest_bandwidth(&demands, &stream(999));
    demands.push(Demand {
        rate: Rate::Bandwidth(most.unwrap()),
        ..stream(999)
    });
    demands
}

fn peak_memory() -> Option<Bytes> {
    let status = std::fs::read_to_string("/proc/self/status").ok()?;
    let line = status
        .lines()
        .find_map(|line| line.strip_prefix("VmHWM:"))?;
    Some(Bytes::kib(line.trim().strip_suffix(" kB")?.parse().ok()?))
}

/// Times the `next` that says `Run`, with SATF on a drive model and 64 best-effort requests waiting.
fn time_decisions(what: &str, plan: &Plan, layout: Layout) {
    let estimator = Some(Estimator::new(&MODEL.geometry()));
    let mut scheduler = Scheduler::new(
        Settings::default(),
        MODEL.worst_case(Bytes::kib(64)),
        estimator,
    );
    let add = |stream: &qas::Admitted| scheduler.add(stream.terms).unwrap();
    let ids: Vec<_> = plan.streams.iter().map(add).collect();
    let mut now = scheduler.start(Time::ZERO, &ids).unwrap();

    // The last file is best effort's.
    let (size, load) = (Bytes::kib(64), ids.len());
    let start = |file| Bytes(MODEL.capacity().0 / (load as u64 + 1) * file);
    let file = |number| layout.blocks(MODEL.capacity(), size, start(number), number);
    let mut files: Vec<_> = (0..=load as u64).map(file).collect();
    let mut request = |token: usize| Request {
        token,
        position: files[token].advance(),
        size,
        direction: Direction::Read,
    };
    (0..64).for_each(|_| scheduler.submit(now, ClientId(0), request(load)).unwrap());

    let (mut drive, mut decisions) = (Drive::new(MODEL, 1), Histogram::default());
    let (mut total, mut served) = (Duration::ZERO, 0);
    while served < 200_000 {
        let start = Instant::now();
        match scheduler.next(now) {
            Step::Period {
                stream, requests, ..
            } => {
                let index = ids.binary_search(&stream).unwrap();
                (0..requests)
                    .for_each(|_| scheduler.submit_to_stream(stream, request(index)).unwrap());
            }
            Step::Run(running) => {
                decisions.record(start.elapsed());
                now += drive.serve(now, running.position, running.size, running.direction);
                scheduler.complete(now);
                if running.token == load {
                    scheduler.submit(now, ClientId(0), request(load)).unwrap();
                }
                served += 1;
            }
            Step::Drop(..) => {}
            Step::Idle { until } => now = until,
        }
        total += start.elapsed();
    }
    let [median, p99] = [0.5, 0.99].map(|share| show_duration(decisions.quantile(share)));
    println!(
        "one decision, {what}, {layout}: median {median}, 99 % within {p99}; all work for a request: mean {}",
        show_duration(total / served),
    );
}

/// Streams with the most requests that admission allows, all at random places, beside a full queue
/// of best effort. The disk is idle for as long as a period takes to begin.
fn time_a_flood() {
    let disk = Disk::of_model(MODEL);
    let flood = Demand {
        request_size: RequestSize::Exactly(Bytes::kib(4)),
        period: Some(Duration::from_secs(60)),
        quality: Quality::new(0.05).unwrap(),
        ..Demand::new("", Rate::Requests(16_384))
    };
    let plan = Admission::new(&disk).admit(&vec![flood; 4]).unwrap();
    let (settings, estimator) = (Settings::default(), Estimator::new(&MODEL.geometry()));
    let mut scheduler = Scheduler::new(settings, disk.best_effort_worst_case(), Some(estimator));
    let add = |stream: &qas::Admitted| scheduler.add(stream.terms).unwrap();
    let ids: Vec<_> = plan.streams.iter().map(add).collect();
    let mut now = scheduler.start(Time::ZERO, &ids).unwrap();

    let size = Bytes::kib(4);
    let places = Layout::Random.blocks(MODEL.capacity(), size, Bytes::ZERO, 1);
    let mut flood = places.map(|position| Request {
        token: (),
        position,
        size,
        direction: Direction::Read,
    });
    for (client, request) in (0..512)
        .cycle()
        .zip(flood.by_ref().take(settings.queue_limit))
    {
        scheduler.submit(now, ClientId(client), request).unwrap();
    }
    let (mut drive, mut pauses) = (Drive::new(MODEL, 1), Histogram::default());
    let mut idle_since = Instant::now();
    while pauses.count() < 10_000 {
        match scheduler.next(now) {
            Step::Period {
                stream, requests, ..
            } => (flood.by_ref().take(requests as usize))
                .for_each(|request| scheduler.submit_to_stream(stream, request).unwrap()),
            Step::Run(running) => {
                pauses.record(idle_since.elapsed());
                now += drive.serve(now, running.position, running.size, running.direction);
                scheduler.complete(now);
                idle_since = Instant::now();
            }
            Step::Drop(..) | Step::Idle { .. } => unreachable!("the first period has work enough"),
        }
    }
    let [median, p99, longest] =
        [0.5, 0.99, 1.0].map(|share| show_duration(pauses.quantile(share)));
    println!(
        "one decision, 65,536 requests of streams and 4,096 of 512 clients: median {median}, 99 % within {p99}; the start of the period: {longest}"
    );
}
