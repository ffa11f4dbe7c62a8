//! qasd's end of a client's queue.
//!
//! A request may be larger than a stream can wait for, so it is served in pieces. Only a few
//! pieces of each queue are with the scheduler at a time, which bounds what a flood can cost.

use std::collections::VecDeque;
use std::sync::Arc;

use dsi::Content;
use dsi::ring::{self, Producer};
use platform::{Errno, Memory};
use qasd_api::{Completion, Error, Grant, Request, Result};
use units::{Bytes, Time};

use crate::engine::{Job, Owner};
use crate::stream::Source;

/// The most best-effort pieces of one queue that the scheduler sees.
pub const WINDOW: usize = 64;
const RESERVED_WINDOW: usize = 4;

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
    issued: Bytes,
    finished: Bytes,
    result: Result<()>,
}

pub struct Port {
    id: PortId,
    data: Arc<Memory>,
    completions: Producer,
    piece_size: Bytes,
    slots: Vec<Option<Pending>>,
    free: Vec<u32>,
    /// The requests without a deadline that have pieces yet to be issued.
    backlog: VecDeque<u32>,
    window: usize,
    in_window: usize,
    with_deadline: usize,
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
            window: WINDOW,
            in_window: 0,
            with_deadline: 0,
        }
    }

    /// Leaves most requests for a stream's periods to take.
    pub fn narrow_window(&mut self) {
        self.window = RESERVED_WINDOW;
    }

    /// Whether the scheduler and the disk have nothing of it, but for what a stream has taken.
    pub fn is_idle(&self) -> bool {
        self.in_window + self.with_deadline == 0
    }

    /// Whether so many more requests would each have a place for their completion.
    pub fn has_room_for(&mut self, requests: usize) -> Result<bool> {
        let in_progress = self.slots.len() - self.free.len();
        Ok(self.completions.room()? as usize >= in_progress + requests)
    }

    /// Takes a request for which there is room, and returns its slot. One with a deadline is then
    /// to be issued [at once](Self::all_pieces), or [refused](Self::answer).
    pub fn take(&mut self, request: Request, arrived: Time) -> Option<u32> {
        let slot = self.free.pop()?;
        self.slots[slot as usize] = Some(Pending {
            request,
            arrived,
            issued: Bytes::ZERO,
            finished: Bytes::ZERO,
            result: Ok(()),
        });
        match request.deadline {
            Some(_) => self.with_deadline += 1,
            None => self.backlog.push_back(slot),
        }
        Some(slot)
    }

    pub fn all_pieces(
        &self,
        slot: u32,
        request: &Request,
    ) -> impl ExactSizeIterator<Item = das::Request<Job>> {
        let size = self.piece_size;
        let pieces = 0..request.size.div_ceil(size) as u32;
        pieces.map(move |index| self.piece(slot, request, size * index.into(), size))
    }

    /// The next best-effort piece, if the window has room for it.
    pub fn issue(&mut self) -> Option<das::Request<Job>> {
        let piece = (self.in_window < self.window).then(|| self.cut(self.piece_size))??;
        self.in_window += 1;
        Some(piece)
    }

    /// Cuts a piece of at most `size` off the backlog.
    fn cut(&mut self, size: Bytes) -> Option<das::Request<Job>> {
        let slot = *self.backlog.front()?;
        let pending = self.slots[slot as usize].as_mut()?;
        let (request, skip) = (pending.request, pending.issued);
        pending.issued += size;
        if pending.issued >= request.size {
            self.backlog.pop_front();
        }
        Some(self.piece(slot, &request, skip, size))
    }

    fn piece(&self, slot: u32, request: &Request, skip: Bytes, most: Bytes) -> das::Request<Job> {
        das::Request {
            token: Job {
                owner: Owner::Port(self.id),
                number: slot.into(),
                memory: Arc::clone(&self.data),
                start: request.buffer + skip.as_usize(),
            },
            position: request.at + skip,
            size: (request.size - skip).min(most),
            direction: request.direction,
        }
    }

    /// Notes the end of a piece that this port has issued. See [`Self::credit`].
    pub fn finish_piece(
        &mut self,
        slot: u64,
        size: Bytes,
        result: platform::Result<()>,
    ) -> Option<Pending> {
        let pending = self.slots[slot as usize].as_ref()?;
        self.in_window -= usize::from(pending.request.deadline.is_none());
        self.credit(slot as u32, size, result)
    }

    /// With a request's last piece the client is answered, and this returns the request.
    fn credit(&mut self, slot: u32, size: Bytes, result: platform::Result<()>) -> Option<Pending> {
        let pending = self.slots[slot as usize].as_mut()?;
        pending.finished += size;
        if let (Ok(()), Err(errno)) = (&pending.result, result) {
            pending.result = Err(errno.into());
        }
        if pending.finished < pending.request.size {
            return None;
        }
        let result = pending.result.clone();
        self.answer(slot, result)
    }

    pub fn answer(&mut self, slot: u32, result: Result<()>) -> Option<Pending> {
        let pending = self.slots[slot as usize].take()?;
        self.free.push(slot);
        self.with_deadline -= usize::from(pending.request.deadline.is_some());
        let tag = pending.request.tag;
        // The room was seen when the request was taken, and no client can take that back.
        _ = self.completions.push(Completion { tag, result }.encode());
        Some(pending)
    }

    /// Issues no more, for a client that has gone. What the scheduler has will still be served.
    pub fn abandon_backlog(&mut self) {
        self.backlog.clear();
    }
}

impl Source for Port {
    fn claim(&mut self, grant: &Grant) -> Option<das::Request<Job>> {
        let mut piece = self.cut(grant.request_size)?;
        piece.token.owner = Owner::Stream(grant.id);
        Some(piece)
    }

    fn settle(&mut self, slot: u64, size: Bytes, content: Content) {
        let result = (content == Content::Data).then_some(()).ok_or(Errno::IO);
        self.credit(slot as u32, size, result);
    }
}
