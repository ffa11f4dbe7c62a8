//! What dropsfs has sent of a file beyond what was asked for.
//!
//! A trip to dropsfs costs a fast reader as much as the data does. So dropsfs answers it with more, and its
//! next few reads are served from the connection's memory.

use std::ops::Range;
use std::time::Duration;

use platform::clock;
use units::{Bytes, Time};

/// For so long it may overlook what dropsfs's other clients do.
const LIFETIME: Duration = Duration::from_millis(500);

#[derive(Default)]
pub struct Window {
    pub opening: u64,
    /// The file's, from before the data was asked for.
    version: u64,
    range: Range<Bytes>,
    until: Time,
}

impl Window {
    pub fn new(opening: u64, version: u64, range: Range<Bytes>) -> Self {
        let until = clock::now() + LIFETIME;
        Self {
            opening,
            version,
            range,
            until,
        }
    }

    pub fn is_open(&self) -> bool {
        clock::now() < self.until
    }

    pub fn has(&self, opening: u64, version: u64, asked: &Range<Bytes>) -> bool {
        (self.opening, self.version) == (opening, version)
            && self.range.start <= asked.start
            && asked.end <= self.range.end
            && self.is_open()
    }

    /// Where the memory has what was `asked`. The window closes once its end has been read.
    pub fn take(&mut self, asked: &Range<Bytes>) -> Range<usize> {
        let Range { start, end } = self.range;
        if asked.end >= end {
            self.until = Time::ZERO;
        }
        (asked.start - start).as_usize()..(asked.end.min(end) - start).as_usize()
    }
}
