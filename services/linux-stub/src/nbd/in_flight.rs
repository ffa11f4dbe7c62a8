//! The segments that qasd has, kept so that they can be sent again if it is restarted.

use std::io::{self, ErrorKind, Result};
use std::ops::Range;
use std::sync::Mutex;

use platform::{Errno, RangeGuard, Span, lock};
use qasd_api::{Request, Submitter};
use units::Direction;

use super::slots::Slot;
use super::wire::{self, Fault};

/// One request to qasd, which does all or a part of a client's.
pub struct Segment<'a> {
    pub asked: wire::Request,
    /// Counts the connection's requests, since a client may use a cookie twice.
    pub serial: u64,
    /// Which of the bytes that were asked for it deals with.
    pub part: Range<u32>,
    /// Where those are in the queue's memory. The rest of the slot fills up their sectors.
    pub data: Range<usize>,
    pub step: Request,
    /// What is to be written over `data`, once the sector has been read.
    pub patch: Option<Vec<u8>>,
    pub fault: Option<Fault>,
    pub lock: Option<RangeGuard>,
    pub slot: Slot<'a>,
    /// The queue in whose memory the slot is. It may have ended since.
    pub queue: Submitter,
}

impl Segment<'_> {
    pub fn span(&self) -> Span<'_> {
        span(&self.queue, &self.data)
    }

    fn move_to(&mut self, queue: &Submitter) {
        if std::ptr::eq(self.queue.memory(), queue.memory()) {
            return;
        }
        if self.step.direction == Direction::Write {
            span(queue, &self.slot.bytes).copy_from_span(span(&self.queue, &self.slot.bytes));
        }
        self.queue = queue.clone();
    }
}

fn span<'q>(queue: &'q Submitter, bytes: &Range<usize>) -> Span<'q> {
    (queue.memory().span(bytes.clone()))
        .expect("all of a connection's queues hold all of its slots")
}

pub struct InFlight<'a>(Mutex<State<'a>>);

struct State<'a> {
    /// None once the connection is ending.
    queue: Option<Submitter>,
    by_tag: Vec<Option<Segment<'a>>>,
}

const ENDED: ErrorKind = ErrorKind::BrokenPipe;

impl<'a> InFlight<'a> {
    pub fn new(queue: Submitter, depth: u32) -> Self {
        Self(Mutex::new(State {
            queue: Some(queue),
            by_tag: (0..depth).map(|_| None).collect(),
        }))
    }

    /// The queue that serves the connection now.
    pub fn queue(&self) -> Result<Submitter> {
        Ok(lock(&self.0).queue.clone().ok_or(ENDED)?)
    }

    /// Empties `segments`, and wakes qasd once for all of them.
    pub fn submit(&self, segments: &mut Vec<Segment<'a>>) -> Result<()> {
        if segments.is_empty() {
            return Ok(());
        }
        let steps: Vec<_> = segments.iter().map(|segment| segment.step).collect();
        let segments = segments.drain(..);
        let mut state = lock(&self.0);
        let queue = state.queue.clone().ok_or(ENDED)?;
        for mut segment in segments {
            segment.move_to(&queue);
            let tag = segment.slot.tag as usize;
            debug_assert!(state.by_tag[tag].is_none());
            state.by_tag[tag] = Some(segment);
        }
        drop(state);
        self.send(&queue, &steps)
    }

    /// Goes on with a new queue, and sends it all that the old one has left undone.
    pub fn renew(&self, queue: Submitter) -> Result<()> {
        let mut state = lock(&self.0);
        *state.queue.as_mut().ok_or(ENDED)? = queue.clone();
        let moved = state.by_tag.iter_mut().flatten().map(|segment| {
            segment.move_to(&queue);
            segment.step
        });
        let steps: Vec<_> = moved.collect();
        drop(state);
        self.send(&queue, &steps)
    }

    fn send(&self, queue: &Submitter, steps: &[Request]) -> Result<()> {
        match queue.post(steps) {
            // Whoever waits for completions will notice too, and renew.
            Err(error) if error.errno() == Errno::STALE => Ok(()),
            Err(error) => {
                steps.iter().for_each(|step| drop(self.complete(step.tag)));
                Err(io::Error::other(error))
            }
            Ok(()) => Ok(()),
        }
    }

    /// Hands back the segment that a completion is about.
    pub fn complete(&self, tag: u32) -> Option<Segment<'a>> {
        lock(&self.0).by_tag.get_mut(tag as usize)?.take()
    }

    /// Takes no more segments.
    pub fn close(&self) {
        lock(&self.0).queue = None;
    }

    pub fn is_closed(&self) -> bool {
        lock(&self.0).queue.is_none()
    }

    /// Gives up on what will never complete.
    pub fn abandon(&self) {
        lock(&self.0).by_tag.fill_with(|| None);
    }
}
