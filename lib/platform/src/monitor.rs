//! A mutex with its condition variable.

use std::sync::{Condvar, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use crate::{clock, lock};

/// No system's clock overflows with this. Redox can lose a wake-up when a private page moves.
const LONGEST_WAIT: Duration =
    Duration::from_secs(if cfg!(target_os = "redox") { 1 } else { 3600 });

/// State that threads wait on. Whoever changes it in a way that another may wait for must notify.
#[derive(Debug, Default)]
pub struct Monitor<T> {
    state: Mutex<T>,
    changed: Condvar,
}

impl<T> Monitor<T> {
    pub const fn new(state: T) -> Self {
        Self {
            state: Mutex::new(state),
            changed: Condvar::new(),
        }
    }

    pub fn lock(&self) -> MutexGuard<'_, T> {
        lock(&self.state)
    }

    /// Lets go of the lock until it is notified, or `limit` has passed. It may return early.
    pub fn wait_for<'a>(&'a self, state: MutexGuard<'a, T>, limit: Duration) -> MutexGuard<'a, T> {
        let limit = limit.min(LONGEST_WAIT);
        if_simulated!(return sim::scheduler::wait_unlocked(&self.state, state, limit));
        let waited = self.changed.wait_timeout(state, limit);
        waited.unwrap_or_else(PoisonError::into_inner).0
    }

    /// As [`wait_for`](Self::wait_for), without a limit.
    pub fn wait<'a>(&'a self, state: MutexGuard<'a, T>) -> MutexGuard<'a, T> {
        self.wait_for(state, Duration::MAX)
    }

    /// Takes the lock at a moment at which the condition `holds`.
    pub fn wait_until(&self, holds: impl FnMut(&mut T) -> bool) -> MutexGuard<'_, T> {
        self.wait_until_within(Duration::MAX, holds)
    }

    /// As [`wait_until`](Self::wait_until), but once `limit` has passed, it takes the lock anyway.
    pub fn wait_until_within(
        &self,
        limit: Duration,
        mut holds: impl FnMut(&mut T) -> bool,
    ) -> MutexGuard<'_, T> {
        let (mut state, end) = (self.lock(), clock::now() + limit);
        while !holds(&mut state) && clock::now() < end {
            state = self.wait_for(state, end - clock::now());
        }
        state
    }

    pub fn notify_one(&self) {
        if_simulated!(return sim::scheduler::notify_one(&self.state));
        self.changed.notify_one();
    }

    pub fn notify_all(&self) {
        if_simulated!(return sim::scheduler::notify_all(&self.state));
        self.changed.notify_all();
    }
}
