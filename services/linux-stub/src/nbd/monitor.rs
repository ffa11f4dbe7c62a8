//! State that threads share and wait on.

use std::sync::{Condvar, Mutex, MutexGuard, PoisonError};

/// A change costs no system call while nobody waits.
#[derive(Default)]
pub struct Monitor<T> {
    /// With the number of threads that wait.
    state: Mutex<(T, usize)>,
    changed: Condvar,
}

impl<T> Monitor<T> {
    pub fn new(state: T) -> Self {
        Self {
            state: Mutex::new((state, 0)),
            changed: Condvar::new(),
        }
    }

    pub fn look<R>(&self, look: impl FnOnce(&T) -> R) -> R {
        look(&self.lock().0)
    }

    pub fn change<R>(&self, change: impl FnOnce(&mut T) -> R) -> R {
        let mut guard = self.lock();
        let (result, waiting) = (change(&mut guard.0), guard.1);
        drop(guard);
        if waiting > 0 {
            self.changed.notify_all();
        }
        result
    }

    /// Makes `attempt` now and after each change, until it succeeds.
    pub fn wait_for<R>(&self, mut attempt: impl FnMut(&mut T) -> Option<R>) -> R {
        let mut guard = self.lock();
        loop {
            if let Some(result) = attempt(&mut guard.0) {
                return result;
            }
            guard.1 += 1;
            guard = (self.changed.wait(guard)).unwrap_or_else(PoisonError::into_inner);
            guard.1 -= 1;
        }
    }

    /// A panic ends the process, so the lock is never found poisoned.
    fn lock(&self) -> MutexGuard<'_, (T, usize)> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }
}
