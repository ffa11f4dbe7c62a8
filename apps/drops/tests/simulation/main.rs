//! The real qasd, dropsfs and client crates, together on a drive model and on virtual time.
//!
//! `DROPS_SEEDS=500` runs each test with so many seeds, and `DROPS_SEEDS=500..900` with those.
//! `DROPS_SEED=7` repeats one, and prints its whole log.

mod client;
mod inodes;
mod mixed;
mod model;
mod opening;
mod reserved;
mod seeds;
mod system;

use std::time::Duration;

use platform::clock;

const SECOND: Duration = Duration::from_secs(1);

fn sleep(time: Duration) {
    clock::sleep_until(clock::now() + time);
}

// The simulation seeds `fastrand`'s own generator, which all its threads share.

fn noise(size: usize) -> Vec<u8> {
    let mut bytes = vec![0; size];
    fastrand::fill(&mut bytes);
    bytes
}

fn one_in(odds: u32) -> bool {
    fastrand::u32(..odds) == 0
}

/// From 1 to `most`, with each order of magnitude as likely as any other.
fn any_size(most: usize) -> usize {
    ((most as f64 + 1.0).powf(fastrand::f64()) as usize).clamp(1, most)
}

fn any_time(longest: Duration) -> Duration {
    longest.mul_f64(fastrand::f64())
}
