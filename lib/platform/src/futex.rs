//! Sleeping on a word of memory, which may be shared with other processes.

use std::sync::atomic::AtomicU32;
use std::time::Duration;

use crate::os;

/// Sleeps for at most `limit`, unless `word` has changed from `seen`. It may return early.
///
/// There is no wait without a limit: the process that would end it may have died.
pub fn wait(word: &AtomicU32, seen: u32, limit: Duration) {
    if_simulated!(return sim::futex::wait(word, seen, limit));
    os::futex_wait(word, seen, limit);
}

/// Wakes all who sleep on `word`. It never blocks.
pub fn wake(word: &AtomicU32) {
    if_simulated!(return sim::futex::wake(word));
    os::futex_wake(word);
}
