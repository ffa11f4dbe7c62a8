//! A drive that serves one request at a time, on whatever clock its caller keeps.

use std::time::Duration;

use units::{Bytes, Direction, Time};

use crate::{Estimator, Model};

/// The chance that the head fails to settle in time, and waits for another revolution.
const MISS: f64 = 0.01;
/// The chance that it then fails again.
const MISS_AGAIN: f64 = 0.1;

/// One drive of a [`Model`], with its write cache off. The same seed gives the same times.
#[derive(Clone, Debug)]
pub struct Drive {
    /// An estimator that is never wrong, since the drive does as it says.
    mechanism: Estimator,
    most_misses: u32,
    random: fastrand::Rng,
}

impl Drive {
    pub fn new(model: Model, seed: u64) -> Self {
        Self::with_capacity(model, model.capacity(), seed)
    }

    /// A drive that holds an image of another size: see [`Model::geometry_for`].
    pub fn with_capacity(model: Model, capacity: Bytes, seed: u64) -> Self {
        Self {
            mechanism: Estimator::new(&model.geometry_for(capacity)),
            most_misses: model.most_revolutions() - 1,
            random: fastrand::Rng::with_seed(seed),
        }
    }

    /// Starts a request `now`, and says how long it takes. The one before it must be over.
    pub fn serve(
        &mut self,
        now: Time,
        offset: Bytes,
        size: Bytes,
        direction: Direction,
    ) -> Duration {
        let target = self.mechanism.locate(offset, size, direction);
        let mut access = self.mechanism.access(now, &target);
        if access.positions() {
            access.delay(self.missed_revolutions());
        }
        self.mechanism.follow(&target, &access);
        self.mechanism.time_until(now, &access)
    }

    fn missed_revolutions(&mut self) -> u32 {
        let (mut misses, mut chance) = (0, MISS);
        while misses < self.most_misses && self.random.f64() < chance {
            (misses, chance) = (misses + 1, MISS_AGAIN);
        }
        misses
    }
}
