//! The threads that wait for a completion from one disk.
//!
//! A qasd that dies wakes nobody, so a sleeper has to poll for that. If each of many did so often,
//! that would cost more than their requests. So a few poll, and wake the others.

use std::sync::{Arc, Mutex};
use std::time::Duration;

use platform::{Memory, lock};

use crate::protocol::LIVENESS_INTERVAL;

/// Up to so many sleepers all poll.
const FEW: usize = 4;
/// For the others, in case the pollers have left.
const BACKUP_INTERVAL: Duration = Duration::from_secs(1);

/// The ring on which each sleeps, and whether it polls.
#[derive(Default)]
pub struct Sleepers(Mutex<Vec<(Arc<Memory>, bool)>>);

impl Sleepers {
    /// Lets `wait` sleep on the `ring`, and tells it for how long. If it fails, all are woken.
    pub fn sleep_on<T, E>(
        &self,
        ring: &Arc<Memory>,
        wait: impl FnOnce(Duration) -> Result<T, E>,
    ) -> Result<T, E> {
        let mut sleepers = lock(&self.0);
        let polls = sleepers.len() < FEW || !sleepers.iter().any(|&(_, polls)| polls);
        sleepers.push((Arc::clone(ring), polls));
        drop(sleepers);

        let outcome = wait(if polls {
            LIVENESS_INTERVAL
        } else {
            BACKUP_INTERVAL
        });

        let mut sleepers = lock(&self.0);
        sleepers.retain(|(other, _)| !Arc::ptr_eq(other, ring));
        if outcome.is_err() {
            for (ring, _) in sleepers.drain(..) {
                dsi::ring::rouse_consumer(&ring);
            }
        }
        outcome
    }
}
