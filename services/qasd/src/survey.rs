//! Costly questions that anyone may ask, as often as they like.

use std::sync::Mutex;
use std::time::Duration;

use platform::{clock, lock};
use units::Time;

/// Finds an answer for one caller at a time, and shares it with all who were waiting.
///
/// So a thousand callers cost no more than one, each waits for two surveys at most, and none is told
/// what was out of date when it asked.
pub struct Survey<T> {
    /// With the time at which the survey began.
    latest: Mutex<Option<(Time, T)>>,
    /// The least time from one beginning to the next.
    interval: Duration,
}

impl<T: Clone> Survey<T> {
    pub fn at_most_every(interval: Duration) -> Self {
        let latest = Mutex::new(None);
        Self { latest, interval }
    }

    pub fn answer(&self, survey: impl FnOnce() -> T) -> T {
        let asked = clock::now();
        let mut latest = lock(&self.latest);
        match &*latest {
            Some((began, answer)) if *began > asked => return answer.clone(),
            Some((began, _)) => clock::sleep_until(*began + self.interval),
            None => {}
        }
        latest.insert((clock::now(), survey())).1.clone()
    }
}

#[test]
fn a_crowd_costs_few_surveys_and_nobody_gets_an_old_answer() {
    use std::sync::atomic::{AtomicU32, Ordering::SeqCst};

    let survey = Survey::at_most_every(Duration::from_millis(10));
    let (truth, surveys, start) = (AtomicU32::new(0), AtomicU32::new(0), clock::now());
    let ask = || {
        let known = truth.fetch_add(1, SeqCst);
        let answer = survey.answer(|| {
            surveys.fetch_add(1, SeqCst);
            truth.load(SeqCst)
        });
        assert!(answer > known);
    };
    std::thread::scope(|scope| {
        for _ in 0..64 {
            scope.spawn(|| (0..10).for_each(|_| ask()));
        }
    });
    let allowed = (clock::now() - start).div_duration_f64(survey.interval) + 1.0;
    assert!(f64::from(surveys.into_inner()) <= allowed);
}
