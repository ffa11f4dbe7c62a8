//! Locks between the threads of one process.

use std::ops::{Deref, DerefMut};
use std::sync::{Mutex, MutexGuard, PoisonError};

use crate::os;

/// Locks `mutex`, poisoned or not. A panic ends a service, so nobody lives to see what it left.
pub fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    if_simulated!(return sim::scheduler::lock(mutex));
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

/// A mutex that a real-time thread shares with ordinary ones.
///
/// While that thread waits, the holder runs at its priority, so no busy program can keep the holder
/// from letting go. Redox has no such priorities, and there it is an ordinary mutex.
pub struct PriorityMutex<T> {
    /// Threads wait here, so that none finds `value` taken.
    gate: os::Gate,
    value: Mutex<T>,
}

/// Its fields are dropped in this order.
pub struct PriorityGuard<'a, T> {
    value: MutexGuard<'a, T>,
    _passage: Option<os::Passage<'a>>,
}

impl<T> PriorityMutex<T> {
    pub fn new(value: T) -> Self {
        let (gate, value) = (os::Gate::new(), Mutex::new(value));
        Self { gate, value }
    }

    pub fn lock(&self) -> PriorityGuard<'_, T> {
        let _passage = self.enter();
        let value = lock(&self.value);
        PriorityGuard { value, _passage }
    }

    fn enter(&self) -> Option<os::Passage<'_>> {
        if_simulated!(return None);
        Some(self.gate.enter())
    }
}

impl<T> Deref for PriorityGuard<'_, T> {
    type Target = T;

    fn deref(&self) -> &T {
        &self.value
    }
}

impl<T> DerefMut for PriorityGuard<'_, T> {
    fn deref_mut(&mut self) -> &mut T {
        &mut self.value
    }
}

#[cfg(test)]
mod tests {
    use std::{thread, time::Duration};

    use super::*;

    /// By the kernel's word. Real-time priorities are negative.
    fn own_priority() -> i32 {
        let stat = std::fs::read_to_string("/proc/thread-self/stat").unwrap();
        let fields = stat.rsplit(") ").next().unwrap();
        fields.split(' ').nth(15).unwrap().parse().unwrap()
    }

    #[test]
    fn the_holder_gets_the_priority_of_a_real_time_thread_that_waits() {
        if thread::spawn(os::raise_priority).join().unwrap().is_err() {
            return println!("SKIPPED: this user may not have a real-time priority");
        }
        let (mutex, usual) = (PriorityMutex::new(0), own_priority());
        thread::scope(|scope| {
            let mut held = mutex.lock();
            let urgent = scope.spawn(|| os::raise_priority().map(|()| *mutex.lock()));
            let is_raised = (0..10_000).any(|_| {
                thread::sleep(Duration::from_millis(1));
                own_priority() < usual
            });
            *held = 7;
            drop(held);
            assert_eq!((is_raised, urgent.join().unwrap()), (true, Ok(7)));
        });
        assert_eq!(own_priority(), usual);
    }
}
