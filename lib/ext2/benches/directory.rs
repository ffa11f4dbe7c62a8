//! What making and finding a file cost among 10,000 and among 100,000, on the Ultrastar model.
//!
//! A cost is the processor's time as measured, plus the drive's as modelled. The drive serves
//! requests in the order in which they come.

#[allow(dead_code)]
#[path = "../tests/volume/support/mod.rs"]
mod support;

use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use disk_model::{Drive, Model};
use ext2::{Ino, New, Volume};
use support::disk::Request;
use support::{Disk, Image, alone, find, formatted, make};
use units::{Direction, Time};

const MODEL: Model = Model::Ultrastar36z15;
const RUNS: usize = 5;
const CASES: [&str; 4] = [
    "make each, then sync",
    "find one, nothing cached",
    "find each, starting cold",
    "find each, all cached",
];

/// A volume whose requests advance a clock.
struct Timed {
    disk: Arc<Disk>,
    volume: Volume,
    busy: Arc<Mutex<Duration>>,
}

impl Timed {
    fn mount(image: Image) -> Self {
        let (disk, busy) = (Disk::new(image), Arc::new(Mutex::new(Duration::ZERO)));
        let (drive, clock) = (Mutex::new(Drive::new(MODEL, 1)), busy.clone());
        disk.intercept(move |request| {
            let (offset, length, direction) = match request {
                Request::Read { offset, length } => (offset, length, Direction::Read),
                Request::Write { offset, length } => (offset, length, Direction::Write),
                Request::Flush => return Ok(()),
            };
            let mut busy = clock.lock().unwrap();
            let now = Time::ZERO + *busy;
            *busy += drive.lock().unwrap().serve(now, offset, length, direction);
            Ok(())
        });
        let volume = Volume::mount(disk.clone(), &alone()).unwrap();
        Self { disk, volume, busy }
    }

    fn cost(&self, work: impl FnOnce(&Volume)) -> Duration {
        let (start, busy) = (Instant::now(), *self.busy.lock().unwrap());
        work(&self.volume);
        start.elapsed() + (*self.busy.lock().unwrap() - busy)
    }
}

/// The cost for each file, in each of the `CASES`.
fn measure(empty: &Image, files: u32) -> [Duration; 4] {
    let mut names: Vec<_> = (0..files)
        .map(|index| format!("frame-{index:06}.jpg"))
        .collect();
    let timed = Timed::mount(empty.clone());
    let making = timed.cost(|volume| {
        names
            .iter()
            .for_each(|name| _ = make(volume, Ino::ROOT, name, New::FILE));
        volume.sync().unwrap();
    });
    timed.volume.unmount().unwrap();
    let full = timed.disk.image();

    fastrand::Rng::with_seed(1).shuffle(&mut names);
    let first = |name: &String| Timed::mount(full.clone()).cost(|volume| _ = find(volume, name));
    let one = names[..50].iter().map(first).sum::<Duration>() / 50;
    let timed = Timed::mount(full);
    let find_each = |volume: &Volume| names.iter().for_each(|name| _ = find(volume, name));
    let (cold, warm) = (timed.cost(find_each), timed.cost(find_each));
    [making / files, one, cold / files, warm / files]
}

fn main() {
    let empty = formatted(MODEL.capacity());
    let runs = [(); RUNS].map(|()| [10_000, 100_000].map(|files| measure(&empty, files)));
    println!(
        "{:26} {:>12} {:>12} {:>6}",
        "for each file, best run", "10,000", "100,000", "ratio"
    );
    for (case, name) in CASES.into_iter().enumerate() {
        let [few, many] = [0, 1].map(|size| runs.iter().map(|run| run[size][case]).min().unwrap());
        println!(
            "{name:26} {few:>12.1?} {many:>12.1?} {:>6.2}",
            many.div_duration_f64(few)
        );
    }
}
