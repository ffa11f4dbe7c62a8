//! Sleeping until another thread's work has ended. Only those who wait for that work are woken, since a
//! busy volume ends hundreds of reads while one commit is written.

use std::thread::{self, Thread};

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
}

#[derive(Default)]
pub struct Sleepers(Vec<(End, Thread)>);

impl Sleepers {
    pub fn wake(&mut self, end: End) {
        let due = self.0.extract_if(.., |(awaited, _)| *awaited == end);
        due.for_each(|(_, thread)| thread.unpark());
    }
}

impl Engine {
    /// Lets go of the lock until `end`. It may return early.
    pub(super) fn wait<'a>(&'a self, mut state: Guard<'a>, end: End) -> Guard<'a> {
        state.sleepers.0.push((end, thread::current()));
        drop(state);
        thread::park();
        self.state()
    }
}
