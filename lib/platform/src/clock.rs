//! A monotonic clock that all processes share.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use units::Time;

use crate::os;

/// How much longer than asked a sleep takes on an idle system.
pub const TICK: Duration = os::TICK;

/// The time now. It never steps back, although Redox's own clock does.
pub fn now() -> Time {
    static LATEST: AtomicU64 = AtomicU64::new(0);
    if_simulated!(return sim::scheduler::now());
    let reading = os::read_clock();
    Time::from_nanos(LATEST.fetch_max(reading, Relaxed).max(reading))
}

pub fn sleep_until(moment: Time) {
    if_simulated!(return sim::scheduler::sleep_until(moment));
    while now() < moment {
        std::thread::sleep(moment - now());
    }
}
