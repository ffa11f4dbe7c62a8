//! Leaving no client behind.
//!
//! The kernel never wakes a client whose service exits in the middle of its request. So a process
//! that exits first turns new requests away, and gives those in progress a moment to finish.

#![allow(unsafe_code)]

use std::sync::Once;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::time::Duration;

use super::TICK;
use crate::clock;

const GRACE: Duration = Duration::from_secs(1);

static EXITING: AtomicBool = AtomicBool::new(false);
static UNANSWERED: AtomicUsize = AtomicUsize::new(0);

/// Holds up the exit for as long as it lives.
pub struct Unanswered(());

impl Unanswered {
    /// `None` once the process is exiting.
    pub fn begin() -> Option<Self> {
        UNANSWERED.fetch_add(1, SeqCst);
        Some(Self(())).filter(|_| !EXITING.load(SeqCst))
    }
}

impl Drop for Unanswered {
    fn drop(&mut self) {
        UNANSWERED.fetch_sub(1, SeqCst);
    }
}

pub fn answer_before_exit() {
    static REGISTERED: Once = Once::new();
    // SAFETY: the handler uses only statics, and may run on any thread.
    REGISTERED.call_once(|| _ = unsafe { libc::atexit(finish) });
}

extern "C" fn finish() {
    EXITING.store(true, SeqCst);
    let end = clock::now() + GRACE;
    while UNANSWERED.load(SeqCst) > 0 && clock::now() < end {
        std::thread::sleep(TICK);
    }
    // A client that has just had its answer asks again at once, and must hear the refusal.
    std::thread::sleep(10 * TICK);
}
