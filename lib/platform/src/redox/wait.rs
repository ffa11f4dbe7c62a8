//! The clock, and sleeping on a word.

#![allow(unsafe_code)]

use std::ptr;
use std::sync::atomic::AtomicU32;
use std::time::Duration;

use syscall::{FUTEX_WAIT, FUTEX_WAKE, TimeSpec};

/// The kernel looks at its timers once in a tick.
pub const TICK: Duration = Duration::from_micros(4060);

/// The kernel knows a waiter by its word's physical page. Starting a child can move a private page,
/// and a wake-up is then lost.
const LONGEST_WAIT: Duration = Duration::from_secs(1);

/// A reading is too early by whole ticks while the timer's interrupt is on its way.
pub fn read_clock() -> u64 {
    let now = libredox::call::clock_gettime(libredox::flag::CLOCK_MONOTONIC);
    now.map_or(0, |now| {
        now.tv_sec as u64 * 1_000_000_000 + now.tv_nsec as u64
    })
}

pub fn futex_wait(word: &AtomicU32, seen: u32, limit: Duration) {
    let end = Duration::from_nanos(read_clock()).saturating_add(limit.min(LONGEST_WAIT));
    let end = TimeSpec {
        tv_sec: end.as_secs().try_into().unwrap_or(i64::MAX),
        tv_nsec: end.subsec_nanos() as i32,
    };
    let (word, end) = (word.as_ptr().cast(), ptr::from_ref(&end) as usize);
    // SAFETY: the kernel reads the word and the deadline, and both outlive the call.
    let woken = unsafe { syscall::futex(word, FUTEX_WAIT, seen as i32, end, ptr::null_mut()) };
    // The caller looks again in every case. A signal's handler, though, runs only when we yield.
    if woken.is_err_and(|error| error.errno == libc::EINTR) {
        std::thread::yield_now();
    }
}

pub fn futex_wake(word: &AtomicU32) {
    let word = word.as_ptr().cast();
    // SAFETY: the kernel uses the word's address only as a key.
    _ = unsafe { syscall::futex(word, FUTEX_WAKE, i32::MAX, 0, ptr::null_mut()) };
}
