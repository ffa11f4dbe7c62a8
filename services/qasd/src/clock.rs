//! The time on which a disk is scheduled.
//!
//! For a real disk it is the wall clock. A disk that is slowed to a model would be at the mercy of
//! the host's timers: a sleep that ends 4 ms late, as on Redox, misses a whole revolution. So its
//! clock waits at the next event until the dispatcher has dealt with it, and then catches up.

use std::time::Duration;

use units::Time;

/// A model's clock trails the wall clock by no more. Beyond that, lateness counts against the disk.
pub const MAX_LAG: Duration = Duration::from_millis(250);

pub struct Clock {
    epoch: Time,
    max_lag: Duration,
    /// The next event.
    horizon: Time,
    latest: Time,
}

impl Clock {
    pub fn new(modelled: bool) -> Self {
        Self {
            epoch: platform::clock::now(),
            max_lag: if modelled { MAX_LAG } else { Duration::ZERO },
            horizon: Time::NEVER,
            latest: Time::ZERO,
        }
    }

    pub fn now(&mut self) -> Time {
        let wall = Time::ZERO + (platform::clock::now() - self.epoch);
        self.latest = wall
            .min(self.horizon)
            .max(wall - self.max_lag)
            .max(self.latest);
        self.latest
    }

    /// Announces the next event, and returns its time on the platform's clock.
    pub fn expect(&mut self, event: Time) -> Time {
        self.horizon = event;
        self.epoch + (event - Time::ZERO)
    }
}
