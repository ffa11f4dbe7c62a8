//! A lock with priority inheritance.

#![allow(unsafe_code)]

use std::cell::UnsafeCell;
use std::marker::PhantomData;

/// Boxed, since a pthread mutex must not move.
pub struct Gate(Box<UnsafeCell<libc::pthread_mutex_t>>);

// SAFETY: a pthread mutex is made to be shared between threads.
unsafe impl Sync for Gate {}

/// It stays on its thread, as only that one may unlock.
pub struct Passage<'a>(&'a Gate, PhantomData<*const ()>);

impl Gate {
    pub fn new() -> Self {
        let mutex = Box::new(UnsafeCell::new(libc::PTHREAD_MUTEX_INITIALIZER));
        // SAFETY: the attributes are initialised before their use, and nobody else has the mutex yet.
        // A kernel without priority inheritance fails the call, which leaves an ordinary mutex.
        unsafe {
            let mut attributes = std::mem::zeroed();
            libc::pthread_mutexattr_init(&mut attributes);
            libc::pthread_mutexattr_setprotocol(&mut attributes, libc::PTHREAD_PRIO_INHERIT);
            libc::pthread_mutex_init(mutex.get(), &attributes);
            libc::pthread_mutexattr_destroy(&mut attributes);
        }
        Self(mutex)
    }

    pub fn enter(&self) -> Passage<'_> {
        // SAFETY: the mutex is initialised, and has not moved.
        unsafe { libc::pthread_mutex_lock(self.0.get()) };
        Passage(self, PhantomData)
    }
}

impl Drop for Passage<'_> {
    fn drop(&mut self) {
        // SAFETY: this thread has locked it.
        unsafe { libc::pthread_mutex_unlock(self.0.0.get()) };
    }
}
