//! Sleeping until another thread's work has ended. Only those who wait for that work are woken, since a
//! busy volume ends hundreds of reads while one commit is written.

use std::sync::Arc;

use platform::Monitor;

use super::cache::Ticket;
use super::{Engine, Guard};

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum End {
    Read(Ticket),
    /// Of any batch of data.
    Write,
    Commit,
    /// Of any file.
    Truncation,
    /// Of any helper thread.
    Helper,
}

#[derive(Default)]
pub struct Sleepers(Vec<(End, Arc<Monitor<bool>>)>);

impl Sleepers {
    pub fn wake(&mut self, end: End) {
        let due = self.0.extract_if(.., |(awaited, _)| *awaited == end);
        for (_, has_ended) in due {
            *has_ended.lock() = true;
            has_ended.notify_one();
        }
    }
}

impl Engine {
    /// Lets go of the lock until `end`.
    pub(super) fn wait<'a>(&'a self, mut state: Guard<'a>, end: End) -> Guard<'a> {
        let has_ended = Arc::new(Monitor::new(false));
        state.sleepers.0.push((end, Arc::clone(&has_ended)));
        drop(state);
        drop(has_ended.wait_until(|has_ended| *has_ended));
        self.state()
    }
}
