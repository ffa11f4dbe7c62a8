//! Coalesces concurrent requests for a costly answer.

use std::sync::Mutex;
use std::time::Duration;

use platform::{clock, lock};
use units::Time;

/// Finds an answer for one caller at a time, and shares it with all who were waiting.
///
/// So a thousand callers cost no more than one, each waits for two computations at most, and none is told
/// what was out of date when it asked.
pub struct SingleFlight<T> {
    /// With the time at which its computation began.
    latest: Mutex<Option<(Time, T)>>,
    /// The least time from one beginning to the next.
    interval: Duration,
}

impl<T: Clone> SingleFlight<T> {
    pub fn at_most_every(interval: Duration) -> Self {
        let latest = Mutex::new(None);
        Self { latest, interval }
    }

    pub fn answer(&self, compute: impl FnOnce() -> T) -> T {
        let asked = clock::now();
        let mut latest = lock(&self.latest);
        match &*latest {
            Some((began, answer)) if *began > asked => return answer.clone(),
            Some((began, _)) => clock::sleep_until(*began + self.interval),
            None => {}
        }
        latest.insert((clock::now(), compute())).1.clone()
    }
}

#[test]
fn many_callers_cost_few_computations_and_none_gets_an_old_answer() {
    use std::sync::atomic::{AtomicU32, Ordering::SeqCst};

    let flight = SingleFlight::at_most_every(Duration::from_millis(10));
    let (truth, computed, start) = (AtomicU32::new(0), AtomicU32::new(0), clock::now());
    let ask = || {
        let known = truth.fetch_add(1, SeqCst);
        let answer = flight.answer(|| {
            computed.fetch_add(1, SeqCst);
            truth.load(SeqCst)
        });
        assert!(answer > known);
    };
    std::thread::scope(|scope| {
        for _ in 0..64 {
            scope.spawn(|| (0..10).for_each(|_| ask()));
        }
    });
    let allowed = (clock::now() - start).div_duration_f64(flight.interval) + 1.0;
    assert!(f64::from(computed.into_inner()) <= allowed);
}
