//! The threads of this process that wait for a completion.
//!
//! A qasd that dies wakes nobody, so a sleeper has to get up and ask. If each of many did so often,
//! that would cost more than their requests. So one keeps watch, and wakes the others.

use std::sync::{Arc, Mutex};
use std::time::Duration;

use platform::{Memory, lock};

use crate::protocol::PATIENCE;

/// So many can all keep watch.
const FEW: usize = 4;
/// For the others, in case the watcher has left or waits for another qasd.
const LONG_PATIENCE: Duration = Duration::from_secs(1);

/// The ring on which each sleeps, and whether it keeps watch.
static SLEEPERS: Mutex<Vec<(Arc<Memory>, bool)>> = Mutex::new(Vec::new());

/// Lets `wait` sleep on the `ring`, and tells it for how long. If it fails, all look for themselves.
pub fn sleep_on<T, E>(
    ring: &Arc<Memory>,
    wait: impl FnOnce(Duration) -> Result<T, E>,
) -> Result<T, E> {
    let mut sleepers = lock(&SLEEPERS);
    let watches = sleepers.len() < FEW || !sleepers.iter().any(|&(_, watches)| watches);
    sleepers.push((Arc::clone(ring), watches));
    drop(sleepers);

    let outcome = wait(if watches { PATIENCE } else { LONG_PATIENCE });

    let mut sleepers = lock(&SLEEPERS);
    sleepers.retain(|(other, _)| !Arc::ptr_eq(other, ring));
    if outcome.is_err() {
        for (ring, _) in sleepers.drain(..) {
            dsi::ring::rouse_consumer(&ring);
        }
    }
    outcome
}
