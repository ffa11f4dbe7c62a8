//! qasd's end of a client's queue.
//!
//! A request may be larger than a stream can wait for, so it is served in pieces. Only a few
//! pieces of each queue are with the scheduler at a time, which bounds what a flood can cost.

use std::collections::VecDeque;
use std::sync::Arc;

use dsi::ring::{self, Producer};
use platform::{Errno, Memory};
use qasd_api::{Completion, Error, Request, Result};
use units::{Bytes, Time};

use crate::engine::{Job, Owner};

/// The most best-effort pieces of one queue that the scheduler sees.
pub const WINDOW: usize = 64;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct PortId(pub u64);

/// What a queue shares with its client.
#[derive(Clone)]
pub struct Shared {
    pub completions: Arc<Memory>,
    pub data: Arc<Memory>,
    pub depth: u32,
}

impl Shared {
    const MOST_DEPTH: u32 = 1024;
    const MOST_MEMORY: Bytes = Bytes::mib(64);

    pub fn new(depth: u32, memory: Bytes) -> Result<Self> {
        if !(1..=Self::MOST_DEPTH).contains(&depth) || memory > Self::MOST_MEMORY {
            return Err(Error::Invalid(format!(
                "a queue has a depth from 1 to {}, and at most {} of memory",
                Self::MOST_DEPTH,
                Self::MOST_MEMORY
            )));
        }
        Ok(Self {
            completions: Arc::new(Memory::new(ring::size_for(depth))?),
            data: Arc::new(Memory::new(memory.as_usize())?),
            depth,
        })
    }
}

/// A request in progress. Its position is on the whole disk.
pub struct Pending {
    pub request: Request,
    pub arrived: Time,
    pieces: u32,
    issued: u32,
    finished: u32,
    result: Result<()>,
}

pub struct Port {
    id: PortId,
    data: Arc<Memory>,
    completions: Producer,
    piece_size: Bytes,
    slots: Vec<Option<Pending>>,
    free: Vec<u32>,
    /// The best-effort requests that have pieces yet to be issued.
    backlog: VecDeque<u32>,
    in_window: usize,
}

impl Port {
    pub fn new(id: PortId, shared: &Shared, piece_size: Bytes) -> Self {
        Self {
            id,
            data: Arc::clone(&shared.data),
            completions: Producer::new(Arc::clone(&shared.completions), shared.depth),
            piece_size,
            slots: (0..shared.depth).map(|_| None).collect(),
            free: (0..shared.depth).collect(),
            backlog: VecDeque::with_capacity(shared.depth as usize),
            in_window: 0,
        }
    }

    pub fn is_idle(&self) -> bool {
        self.in_progress() == 0
    }

    fn in_progress(&self) -> usize {
        self.slots.len() - self.free.len()
    }

    /// Whether so many more requests would each have a place for their completion.
    pub fn has_room_for(&mut self, requests: usize) -> Result<bool> {
        Ok(self.completions.room()? as usize >= self.in_progress() + requests)
    }

    /// Takes a request for which there is room, and returns its slot. One with a deadline is then
    /// to be issued [at once](Self::all_pieces), or [refused](Self::answer).
    pub fn take(&mut self, request: Request, arrived: Time) -> Option<u32> {
        let slot = self.free.pop()?;
        self.slots[slot as usize] = Some(Pending {
            request,
            arrived,
            pieces: request.size.div_ceil(self.piece_size).max(1) as u32,
            issued: 0,
            finished: 0,
            result: Ok(()),
        });
        if request.deadline.is_none() {
            self.backlog.push_back(slot);
        }
        Some(slot)
    }

    pub fn all_pieces(&self, slot: u32) -> impl ExactSizeIterator<Item = das::Request<Job>> {
        let pending = self.slots[slot as usize].as_ref();
        let pending = pending.expect("the slot has just been taken");
        (0..pending.pieces).map(move |index| self.piece(slot, &pending.request, index))
    }

    /// The next best-effort piece, if the window has room for it.
    pub fn issue(&mut self) -> Option<das::Request<Job>> {
        let slot = *self.backlog.front().filter(|_| self.in_window < WINDOW)?;
        let pending = self.slots[slot as usize].as_mut()?;
        let (request, index) = (pending.request, pending.issued);
        pending.issued += 1;
        if pending.issued == pending.pieces {
            self.backlog.pop_front();
        }
        self.in_window += 1;
        Some(self.piece(slot, &request, index))
    }

    fn piece(&self, slot: u32, request: &Request, index: u32) -> das::Request<Job> {
        let skip = self.piece_size * index.into();
        das::Request {
            token: Job {
                owner: Owner::Port(self.id, slot),
                memory: Arc::clone(&self.data),
                start: request.buffer + skip.as_usize(),
            },
            position: request.at + skip,
            size: (request.size - skip).min(self.piece_size),
            direction: request.direction,
        }
    }

    /// Notes the end of a piece. With the last one the client is answered, and this returns what.
    pub fn finish_piece(&mut self, slot: u32, result: platform::Result<()>) -> Option<Pending> {
        let pending = self.slots[slot as usize].as_mut()?;
        self.in_window -= usize::from(pending.request.deadline.is_none());
        pending.finished += 1;
        if let (Ok(()), Err(errno)) = (&pending.result, result) {
            pending.result = Err(errno.into());
        }
        if pending.finished < pending.pieces {
            return None;
        }
        let result = pending.result.clone();
        self.answer(slot, result)
    }

    pub fn answer(&mut self, slot: u32, result: Result<()>) -> Option<Pending> {
        let pending = self.slots[slot as usize].take()?;
        self.free.push(slot);
        let tag = pending.request.tag;
        // The room was seen when the request was taken, and no client can take that back.
        _ = self.completions.push(Completion { tag, result }.encode());
        Some(pending)
    }

    /// Issues no more, for a client that has gone. What the scheduler has will still be served.
    pub fn abandon_backlog(&mut self) {
        while let Some(slot) = self.backlog.pop_front() {
            let Some(pending) = &mut self.slots[slot as usize] else {
                continue;
            };
            (pending.pieces, pending.result) = (pending.issued, Err(Errno::STALE.into()));
            if pending.finished == pending.pieces {
                self.answer(slot, Err(Errno::STALE.into()));
            }
        }
    }
}
