//! Running a test once for each seed. Killed processes leak, so each run is a child of the test.

use std::backtrace::Backtrace;
use std::env;
use std::ops::Range;
use std::process::Command;
use std::time::Duration;

use platform::clock;
use platform::sim::{self, Process};
use units::Time;

/// Holds the seed, in a child.
const CHILD: &str = "DROPS_SIMULATION_CHILD";
const FINGERPRINT: &str = "fingerprint: ";
/// A run that takes more virtual time hangs.
const TIME_LIMIT: Duration = Duration::from_secs(1800);
/// On the real clock. Code that blocks behind the back of `platform` stops every simulated thread.
const WATCHDOG: Duration = Duration::from_secs(300);
const LINES_OF_A_FAILURE: usize = 40;

/// Simulates `main` with so many seeds, unless the environment asks for others.
pub fn for_each_seed(count: u64, main: impl FnOnce() + 'static) {
    let seeds = chosen_seeds().unwrap_or(0..count);
    fingerprints(seeds, main);
}

/// Simulates `main` with each seed, in a folder of its own. A child has no fingerprints.
pub fn fingerprints(
    seeds: impl IntoIterator<Item = u64>,
    main: impl FnOnce() + 'static,
) -> Option<Vec<String>> {
    if let Ok(seed) = env::var(CHILD) {
        simulate(seed.parse().unwrap(), main);
        return None;
    }
    let (mut fingerprints, mut failed) = (Vec::new(), Vec::new());
    for seed in seeds {
        match run_child(seed) {
            Some(fingerprint) => fingerprints.push(fingerprint),
            None => failed.push(seed),
        }
    }
    assert!(
        failed.is_empty(),
        "the seeds {failed:?} fail; DROPS_SEED=n repeats one"
    );
    Some(fingerprints)
}

fn chosen_seeds() -> Option<Range<u64>> {
    let number = |text: &str| text.parse::<u64>().expect("a seed is a number");
    if let Ok(seed) = env::var("DROPS_SEED") {
        return Some(number(&seed)..number(&seed) + 1);
    }
    let seeds = env::var("DROPS_SEEDS").ok()?;
    let (start, end) = seeds.split_once("..").unwrap_or(("0", &seeds));
    Some(number(start)..number(end))
}

fn run_child(seed: u64) -> Option<String> {
    let folder = tempfile::tempdir_in("/dev/shm").or_else(|_| tempfile::tempdir());
    let (folder, test) = (folder.unwrap(), std::thread::current());
    let mut child = Command::new(platform::process::own_program().unwrap());
    child.args([test.name().unwrap(), "--exact", "--nocapture"]);
    child.env(CHILD, seed.to_string()).current_dir(&folder);
    let output = child.output().unwrap();

    let log = String::from_utf8_lossy(&output.stderr);
    let lines = Vec::from_iter(log.lines());
    if env::var_os("DROPS_SEED").is_some() {
        println!("{log}");
    } else if !output.status.success() {
        let last = &lines[lines.len().saturating_sub(LINES_OF_A_FAILURE)..];
        println!("seed {seed}, {}:\n{}\n", output.status, last.join("\n"));
    }
    let fingerprint = lines.last()?.strip_prefix(FINGERPRINT)?;
    output.status.success().then(|| fingerprint.into())
}

fn simulate(seed: u64, main: impl FnOnce() + 'static) {
    // Unwinding would let other threads run on, and bury the cause.
    std::panic::set_hook(Box::new(|panic| {
        eprintln!("{panic}");
        if env::var_os("DROPS_SEED").is_some() {
            eprintln!("{}", Backtrace::force_capture());
        }
        std::process::exit(1);
    }));
    std::thread::spawn(|| {
        std::thread::sleep(WATCHDOG);
        panic!("a simulated thread spins, or blocks on something real");
    });
    let fingerprint = sim::run(seed, TIME_LIMIT, || {
        log::set_boxed_logger(Box::new(Log(clock::now()))).unwrap();
        log::set_max_level(log::LevelFilter::Debug);
        main();
        sim::fingerprint()
    });
    eprintln!("{FINGERPRINT}{fingerprint:016x}");
}

/// Gives each line its process, and the virtual time since this one.
struct Log(Time);

impl log::Log for Log {
    fn enabled(&self, _: &log::Metadata<'_>) -> bool {
        true
    }

    fn log(&self, record: &log::Record<'_>) {
        let (time, name) = (clock::now() - self.0, Process::current().name());
        eprintln!("{:9.4} {name}: {}", time.as_secs_f64(), record.args());
    }

    fn flush(&self) {}
}
