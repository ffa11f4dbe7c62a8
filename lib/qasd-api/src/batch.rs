//! Blocking transfers of many ranges, which keep a queue as full as its memory allows.

use std::collections::VecDeque;
use std::ops::Range;

use platform::{Span, clock};
use units::{Bytes, Direction};

use crate::protocol::LIVENESS_INTERVAL;
use crate::{Error, Geometry, Queue, Request, Result};

/// It takes a hard disk longer to write this than to turn once.
const LONG_WRITE: usize = 1 << 20;

/// A part of one of the caller's ranges, while it has a place in the queue's memory.
struct Chunk {
    range: usize,
    part: Range<usize>,
    buffer: usize,
    complete: bool,
}

impl Queue {
    /// Reads each buffer from its position, as best effort. No request may be in flight.
    pub fn read_all(&mut self, ranges: &mut [(Bytes, &mut [u8])]) -> Result<()> {
        let places: Vec<_> = ranges.iter().map(|(at, data)| (*at, data.len())).collect();
        self.transfer_across_restarts(Direction::Read, &places, |chunk, span| {
            span.copy_to(&mut ranges[chunk.range].1[chunk.part.clone()]);
        })
    }

    /// Writes each buffer to its position, as best effort. No request may be in flight.
    pub fn write_all(&mut self, ranges: &[(Bytes, &[u8])]) -> Result<()> {
        let places: Vec<_> = ranges.iter().map(|(at, data)| (*at, data.len())).collect();
        self.transfer_across_restarts(Direction::Write, &places, |chunk, span| {
            span.copy_from(&ranges[chunk.range].1[chunk.part.clone()]);
        })
    }

    /// If qasd is restarted, this becomes a new queue and does everything again.
    fn transfer_across_restarts(
        &mut self,
        direction: Direction,
        places: &[(Bytes, usize)],
        mut copy: impl FnMut(&Chunk, Span<'_>),
    ) -> Result<()> {
        let attempt = |is_repeat| {
            if is_repeat {
                let memory = Bytes(self.memory().size() as u64);
                *self = Self::open(&self.address, self.depth, memory)?;
            }
            self.transfer_all(direction, places, &mut copy)
        };
        platform::across_restarts(attempt, Error::errno)
    }

    /// Uses the memory as a ring: chunks take their places in order, and give them up in order.
    /// After an error it submits no more, and returns once the rest has completed.
    fn transfer_all(
        &mut self,
        direction: Direction,
        places: &[(Bytes, usize)],
        mut copy: impl FnMut(&Chunk, Span<'_>),
    ) -> Result<()> {
        if self.in_flight() > 0 {
            return Err(Error::Invalid("the queue has requests in flight".into()));
        }
        let capacity = self.memory().size();
        let chunk = self.geometry.largest_request.as_usize().min(capacity);
        let most = match direction {
            Direction::Read => chunk,
            // Each write waits for the platter to come round, and qasd can join only one request's
            // pieces. With enough memory, one half is filled while the other is written.
            Direction::Write => (capacity / 2).max(LONG_WRITE).min(capacity) / chunk * chunk,
        };
        let mut parts = (places.iter().enumerate())
            .flat_map(|(range, &(_, size))| {
                let part = move |start: usize| (range, start..size.min(start + most));
                (0..size).step_by(most).map(part)
            })
            .peekable();
        let mut chunks = VecDeque::<Chunk>::new();
        let mut oldest_tag = 0_u32;
        let mut outcome = Ok(());

        loop {
            let mut requests = Vec::new();
            while outcome.is_ok()
                && chunks.len() < self.depth as usize
                && let Some((range, part)) = parts.peek().cloned()
                && let Some(buffer) = place(&chunks, part.len(), capacity)
            {
                parts.next();
                requests.push(Request {
                    tag: oldest_tag.wrapping_add(chunks.len() as u32),
                    direction,
                    at: Bytes(places[range].0.0.saturating_add(part.start as u64)),
                    size: Bytes(part.len() as u64),
                    buffer,
                    deadline: None,
                });
                let chunk = Chunk {
                    range,
                    part,
                    buffer,
                    complete: false,
                };
                if direction == Direction::Write
                    && let Some(span) = self.span_of(&chunk)
                {
                    copy(&chunk, span);
                }
                chunks.push_back(chunk);
            }
            if !requests.is_empty() {
                outcome = self.send(&requests);
            }
            if self.in_flight() == 0 {
                return outcome;
            }

            let mut next = Some(self.wait()?);
            self.last_heard = Some(clock::now());
            while let Some(completion) = next {
                outcome = outcome.and(completion.result);
                if let Some(chunk) =
                    chunks.get_mut(completion.tag.wrapping_sub(oldest_tag) as usize)
                {
                    chunk.complete = true;
                    if direction == Direction::Read
                        && let Some(span) = self.span_of(chunk)
                    {
                        copy(chunk, span);
                    }
                }
                next = self.poll()?;
            }
            while chunks.front().is_some_and(|chunk| chunk.complete) {
                chunks.pop_front();
                oldest_tag = oldest_tag.wrapping_add(1);
            }
        }
    }

    /// The submission ring saves two thread switches. A call is better after a pause, since it tells at once if
    /// qasd has ended meanwhile, and for a request that is wrong, since it tells why.
    fn send(&mut self, requests: &[Request]) -> Result<()> {
        let Geometry { size, sector, .. } = self.geometry;
        let is_right = |request: &Request| {
            (request.direction == Direction::Read || self.address.may_write())
                && request.at.is_multiple_of(sector)
                && request.size.is_multiple_of(sector)
                && request.size <= size.saturating_sub(request.at)
        };
        let is_fresh =
            (self.last_heard).is_some_and(|then| clock::now() - then < LIVENESS_INTERVAL);
        match is_fresh && requests.iter().all(is_right) {
            true => self.submitter().post(requests),
            false => self.submit(requests),
        }
    }

    fn span_of(&self, chunk: &Chunk) -> Option<Span<'_>> {
        self.memory()
            .span(chunk.buffer..chunk.buffer + chunk.part.len())
    }
}

/// Where `size` bytes fit behind the newest chunk without running into the oldest.
fn place(chunks: &VecDeque<Chunk>, size: usize, capacity: usize) -> Option<usize> {
    let (Some(oldest), Some(newest)) = (chunks.front(), chunks.back()) else {
        return Some(0);
    };
    let end = newest.buffer + newest.part.len();
    if newest.buffer < oldest.buffer {
        (end + size <= oldest.buffer).then_some(end)
    } else if end + size <= capacity {
        Some(end)
    } else {
        (size <= oldest.buffer).then_some(0)
    }
}
