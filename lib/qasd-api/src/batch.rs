//! Blocking transfers of many ranges, which keep a queue as full as its memory allows.

use std::collections::VecDeque;
use std::ops::Range;

use platform::{Span, clock};
use units::{Bytes, Direction};

use crate::protocol::PATIENCE;
use crate::{Error, Geometry, Queue, Request, Result};

/// It takes a hard disk longer to write this than to turn once.
const LONG_WRITE: usize = 1 << 20;

/// A part of one of the caller's ranges, while it has a place in the queue's memory.
struct Piece {
    range: usize,
    part: Range<usize>,
    buffer: usize,
    complete: bool,
}

impl Queue {
    /// Reads each buffer from its position, as best effort. No request may be in flight.
    pub fn read_all(&mut self, ranges: &mut [(Bytes, &mut [u8])]) -> Result<()> {
        let places: Vec<_> = ranges.iter().map(|(at, data)| (*at, data.len())).collect();
        self.transfer_across_restarts(Direction::Read, &places, |piece, span| {
            span.copy_to(&mut ranges[piece.range].1[piece.part.clone()]);
        })
    }

    /// Writes each buffer to its position, as best effort. No request may be in flight.
    pub fn write_all(&mut self, ranges: &[(Bytes, &[u8])]) -> Result<()> {
        let places: Vec<_> = ranges.iter().map(|(at, data)| (*at, data.len())).collect();
        self.transfer_across_restarts(Direction::Write, &places, |piece, span| {
            span.copy_from(&ranges[piece.range].1[piece.part.clone()]);
        })
    }

    /// If qasd is restarted, this becomes a new queue and does everything again.
    fn transfer_across_restarts(
        &mut self,
        direction: Direction,
        places: &[(Bytes, usize)],
        mut copy: impl FnMut(&Piece, Span<'_>),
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

    /// Uses the memory as a ring: pieces take their places in order, and give them up in order.
    /// After an error it submits no more, and returns once the rest has completed.
    fn transfer_all(
        &mut self,
        direction: Direction,
        places: &[(Bytes, usize)],
        mut copy: impl FnMut(&Piece, Span<'_>),
    ) -> Result<()> {
        if self.in_flight() > 0 {
            return Err(Error::Invalid("the queue has requests in flight".into()));
        }
        let capacity = self.memory().size();
        let piece = self.geometry.largest_request.as_usize().min(capacity);
        let most = match direction {
            Direction::Read => piece,
            // Each write waits for the platter to come round, and qasd can join only one request's
            // pieces. With enough memory, one half is filled while the other is written.
            Direction::Write => (capacity / 2).max(LONG_WRITE).min(capacity) / piece * piece,
        };
        let mut parts = (places.iter().enumerate())
            .flat_map(|(range, &(_, size))| {
                let part = move |start: usize| (range, start..size.min(start + most));
                (0..size).step_by(most).map(part)
            })
            .peekable();
        let mut pieces = VecDeque::<Piece>::new();
        let mut oldest_tag = 0_u32;
        let mut outcome = Ok(());

        loop {
            let mut requests = Vec::new();
            while outcome.is_ok()
                && pieces.len() < self.depth as usize
                && let Some((range, part)) = parts.peek().cloned()
                && let Some(buffer) = place(&pieces, part.len(), capacity)
            {
                parts.next();
                requests.push(Request {
                    tag: oldest_tag.wrapping_add(pieces.len() as u32),
                    direction,
                    at: Bytes(places[range].0.0.saturating_add(part.start as u64)),
                    size: Bytes(part.len() as u64),
                    buffer,
                    deadline: None,
                });
                let piece = Piece {
                    range,
                    part,
                    buffer,
                    complete: false,
                };
                if direction == Direction::Write
                    && let Some(span) = self.span_of(&piece)
                {
                    copy(&piece, span);
                }
                pieces.push_back(piece);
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
                if let Some(piece) =
                    pieces.get_mut(completion.tag.wrapping_sub(oldest_tag) as usize)
                {
                    piece.complete = true;
                    if direction == Direction::Read
                        && let Some(span) = self.span_of(piece)
                    {
                        copy(piece, span);
                    }
                }
                next = self.poll()?;
            }
            while pieces.front().is_some_and(|piece| piece.complete) {
                pieces.pop_front();
                oldest_tag = oldest_tag.wrapping_add(1);
            }
        }
    }

    /// Posting saves two thread switches. A call is better after a pause, since it tells at once if
    /// qasd has ended meanwhile, and for a request that is wrong, since it tells why.
    fn send(&mut self, requests: &[Request]) -> Result<()> {
        let Geometry { size, sector, .. } = self.geometry;
        let is_right = |request: &Request| {
            (request.direction == Direction::Read || self.address.may_write())
                && request.at.is_multiple_of(sector)
                && request.size.is_multiple_of(sector)
                && request.size <= size.saturating_sub(request.at)
        };
        let is_fresh = (self.last_heard).is_some_and(|then| clock::now() - then < PATIENCE);
        match is_fresh && requests.iter().all(is_right) {
            true => self.submitter().post(requests),
            false => self.submit(requests),
        }
    }

    fn span_of(&self, piece: &Piece) -> Option<Span<'_>> {
        self.memory()
            .span(piece.buffer..piece.buffer + piece.part.len())
    }
}

/// Where `size` bytes fit behind the newest piece without running into the oldest.
fn place(pieces: &VecDeque<Piece>, size: usize, capacity: usize) -> Option<usize> {
    let (Some(oldest), Some(newest)) = (pieces.front(), pieces.back()) else {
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
