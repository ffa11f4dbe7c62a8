//! The part of a file that dropsfs has [lent](Lent) to one opening.
//!
//! A trip to dropsfs, and its copy, would cost a fast reader as much again as the data does. So the reads that
//! follow are answered straight from dropsfs's buffer.

use std::ops::Range;
use std::time::Duration;

use dropsfs_api::inodes::Lent;
use platform::{CallBuffer, Permit, clock};
use units::{Bytes, Time};

/// For so long it may overlook what dropsfs's other clients do.
const LIFETIME: Duration = Duration::from_millis(500);

#[derive(Default)]
pub struct Window {
    /// With the file's version from before it was lent, and its end.
    lent: Option<(Lent, u64, Time)>,
    /// With its name.
    pub memory: Option<(Time, CallBuffer, Permit)>,
    calls: usize,
    /// Another call may have taken back what one has been lent.
    have_overlapped: bool,
}

impl Window {
    pub fn find(&mut self, version: u64, asked: Range<Bytes>) -> Option<&[u8]> {
        let (Lent { range, at, .. }, known, end) = self.lent.as_ref()?;
        let is_inside = range.start <= asked.start && asked.end <= range.end;
        let place = |offset: Bytes| at + (offset - range.start).as_usize();
        (is_inside && version == *known && clock::now() < *end).then_some(())?;
        Some((self.memory.as_mut()?.1).get(place(asked.start)..place(asked.end))?)
    }

    pub fn begin_call(&mut self) {
        (self.lent, self.have_overlapped) = (None, self.calls > 0);
        self.calls += 1;
    }

    pub fn end_call(&mut self, version: u64, lent: Option<Lent>) {
        self.calls -= 1;
        let lent = lent.filter(|_| !self.have_overlapped);
        (self.memory).take_if(|(name, ..)| lent.as_ref().is_none_or(|lent| lent.memory != *name));
        self.lent = lent.map(|lent| (lent, version, clock::now() + LIFETIME));
    }

    /// What must be mapped before it is of use.
    pub fn unmapped(&self) -> Option<Lent> {
        Some(self.lent.as_ref()?.0.clone()).filter(|_| self.memory.is_none())
    }
}
