//! qasd's end of a client's queue.
//!
//! A request may be larger than a stream can wait for, so it is served in pieces. Only a few
//! pieces of each queue are with the scheduler at a time, which bounds what a flood can cost.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;

use dsi::Content;
use dsi::ring::{self, Producer};
use platform::{Errno, Memory};
use qasd_api::protocol::SubmissionReader;
use qasd_api::{Completion, Error, Grant, Request, Result, StreamId};
use units::{Bytes, Direction, Time};

use crate::engine::{Job, Owner};
use crate::region::Region;
use crate::stream::{Claim, Source};

/// The most best-effort pieces of one queue that the scheduler sees.
pub const WINDOW: usize = 64;
/// This leaves most requests for a reservation's periods to take.
const RESERVED_WINDOW: usize = 4;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct PortId(pub u64);

/// What a queue shares with its client.
#[derive(Clone)]
pub struct Shared {
    pub completions: Arc<Memory>,
    pub data: Arc<Memory>,
    pub depth: u32,
}

impl Shared {
    const MAX_DEPTH: u32 = 1024;
    /// 64 MiB of data, and room for a header.
    const MAX_MEMORY: Bytes = Bytes::mib(65);

    pub fn new(depth: u32, memory: Bytes) -> Result<Self> {
        if !(1..=Self::MAX_DEPTH).contains(&depth) || memory > Self::MAX_MEMORY {
            return Err(Error::Invalid(format!(
                "a queue has a depth from 1 to {}, and at most {} of memory",
                Self::MAX_DEPTH,
                Self::MAX_MEMORY
            )));
        }
        Ok(Self {
            completions: Arc::new(Memory::new(ring::size_for(depth))?),
            data: Arc::new(Memory::new(memory.as_usize())?),
            depth,
        })
    }
}

/// Whether a request's data is whole sectors of `memory`.
pub fn fits(request: &Request, memory: &Memory, sector: Bytes) -> bool {
    let end = request.buffer.checked_add(request.size.as_usize());
    request.buffer.is_multiple_of(sector.as_usize()) && end.is_some_and(|end| end <= memory.size())
}

/// A client's submission ring, and what its requests may do.
pub struct Submissions {
    pub ring: SubmissionReader,
    pub region: Region,
    pub may_write: bool,
}

/// A request in progress. Its position is on the whole disk.
pub struct Pending {
    pub request: Request,
    pub arrived: Time,
    /// The user to whom its deadline is charged.
    user: Option<u32>,
    issued: Bytes,
    /// What a stream has taken and not yet settled.
    claimed: Bytes,
    /// The slot of the request behind it in the same request of a stream.
    merged: Option<u32>,
    finished: Bytes,
    /// A stream has left without serving its part, so the whole is to be issued again.
    redo: bool,
    result: Result<()>,
}

pub struct Port {
    pub submissions: Option<Submissions>,
    id: PortId,
    data: Arc<Memory>,
    completions: Producer,
    piece_size: Bytes,
    slots: Vec<Option<Pending>>,
    free: Vec<u32>,
    /// The requests without a deadline that have pieces yet to be issued.
    backlog: VecDeque<u32>,
    /// These overtake the backlog, and are never a stream's.
    flushes: VecDeque<u32>,
    pub reservation: Option<StreamId>,
    in_window: usize,
    with_deadline: usize,
    is_abandoned: bool,
}

impl Port {
    pub fn new(id: PortId, shared: &Shared, piece_size: Bytes) -> Self {
        Self {
            submissions: None,
            id,
            data: Arc::clone(&shared.data),
            completions: Producer::new(Arc::clone(&shared.completions), shared.depth),
            piece_size,
            slots: (0..shared.depth).map(|_| None).collect(),
            free: (0..shared.depth).collect(),
            backlog: VecDeque::with_capacity(shared.depth as usize),
            flushes: VecDeque::with_capacity(shared.depth as usize),
            reservation: None,
            in_window: 0,
            with_deadline: 0,
            is_abandoned: false,
        }
    }

    /// Lets the periods of a stream take its requests.
    pub fn join(&mut self, stream: StreamId) -> Result<()> {
        match *self.reservation.get_or_insert(stream) == stream {
            true => Ok(()),
            false => Err(crate::invalid("this queue already has a reservation")),
        }
    }

    /// Goes on without a stream that has left. What that had taken becomes best effort.
    pub fn detach(&mut self) {
        self.reservation = None;
        for slot in 0..self.slots.len() {
            if let Some(pending) = &mut self.slots[slot]
                && pending.claimed > Bytes::ZERO
            {
                (pending.redo, pending.merged) = (true, None);
                let claimed = std::mem::take(&mut pending.claimed);
                self.credit(slot as u32, claimed, Ok(()));
            }
        }
    }

    /// Whether the scheduler and the disk have nothing of it.
    pub fn is_idle(&self) -> bool {
        self.in_window + self.with_deadline == 0
            && (self.slots.iter().flatten()).all(|pending| pending.claimed == Bytes::ZERO)
    }

    /// Whether so many more requests would each have a place for their completion.
    pub fn has_room_for(&mut self, requests: usize) -> Result<bool> {
        let in_progress = self.slots.len() - self.free.len();
        Ok(self.completions.room()? as usize >= in_progress + requests)
    }

    /// Takes a request for which there is room, and returns its slot. One with a deadline is then
    /// to be issued [at once](Self::all_pieces), or [refused](Self::answer).
    pub fn take(&mut self, request: Request, user: Option<u32>, arrived: Time) -> Option<u32> {
        let slot = self.free.pop()?;
        self.slots[slot as usize] = Some(Pending {
            request,
            arrived,
            user,
            issued: Bytes::ZERO,
            claimed: Bytes::ZERO,
            merged: None,
            finished: Bytes::ZERO,
            redo: false,
            result: Ok(()),
        });
        match request.deadline {
            Some(_) => self.with_deadline += 1,
            None if request.size > Bytes::ZERO => self.backlog.push_back(slot),
            None if request.is_flush() => self.flushes.push_back(slot),
            None => _ = self.answer(slot, Ok(())),
        }
        Some(slot)
    }

    /// Checks and takes what is in the submission ring, as far as there is room.
    pub fn take_submissions(&mut self, arrived: Time) {
        for _ in 0..self.free.len() {
            let has_room = self.submissions.is_some() && self.has_room_for(1) == Ok(true);
            let Some(submissions) = self.submissions.as_mut().filter(|_| has_room) else {
                return;
            };
            let Some(mut request) = submissions.ring.take() else {
                return;
            };
            if (submissions.may_write || request.direction == Direction::Read)
                && submissions.region.holds(request.at, request.size)
                && fits(&request, &self.data, submissions.region.sector)
            {
                request.at += submissions.region.start;
                self.take(request, None, arrived);
            } else {
                let (tag, is_nothing) = (request.tag, request == Request::nothing(request.tag));
                let result = is_nothing.then_some(()).ok_or(Errno::INVALID.into());
                _ = self.completions.push(Completion { tag, result }.encode());
            }
        }
    }

    pub fn user_of(&self, slot: u64) -> Option<u32> {
        self.slots[slot as usize].as_ref()?.user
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

    /// The next best-effort piece, if the window has room for it. A flush never `awaits_period`.
    pub fn issue(&mut self, awaits_period: bool) -> Option<das::Request<Job>> {
        if self.in_window >= self.reservation.map_or(WINDOW, |_| RESERVED_WINDOW) {
            return None;
        }
        let piece = match self.flushes.pop_front() {
            Some(slot) => self.piece(slot, &Request::flush(0), Bytes::ZERO, Bytes::ZERO),
            None if awaits_period => return None,
            None => self.cut(self.piece_size)?,
        };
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

    /// Notes the end of a piece that this port has issued, or of several that were joined. See [`Self::credit`].
    pub fn finish_piece(
        &mut self,
        slot: u64,
        size: Bytes,
        result: platform::Result<()>,
    ) -> Option<Pending> {
        let pending = self.slots[slot as usize].as_ref()?;
        if pending.request.deadline.is_none() {
            self.in_window -= size.div_ceil(self.piece_size).max(1) as usize;
        }
        self.credit(slot as u32, size, result)
    }

    /// Cuts a piece for a stream. Its promise counts requests, so short ones are merged as far as
    /// they follow each other on the disk and in memory.
    fn claim(&mut self, most: Bytes) -> Option<das::Request<Job>> {
        let mut piece = self.cut(most)?;
        let mut last = piece.token.number as usize;
        let first = self.slots[last].as_mut()?;
        first.claimed += piece.size;
        let is_whole = piece.size == first.request.size;
        while is_whole
            && let Some(&slot) = self.backlog.front()
            && let Some(next) = &mut self.slots[slot as usize]
            && next.request.direction == piece.direction
            && next.request.at == piece.position + piece.size
            && next.request.buffer == piece.token.start + piece.size.as_usize()
            && piece.size + next.request.size <= most
        {
            (next.issued, next.claimed) = (next.request.size, next.request.size);
            piece.size += next.request.size;
            self.backlog.pop_front();
            self.slots[last].as_mut()?.merged = Some(slot);
            last = slot as usize;
        }
        Some(piece)
    }

    /// Notes the end of a piece that a stream has claimed.
    fn settle(&mut self, first: u32, size: Bytes, result: platform::Result<()>) {
        let mut next = Some(first);
        while let Some(slot) = next
            && let Some(pending) = &mut self.slots[slot as usize]
        {
            let size = size.min(pending.claimed);
            pending.claimed -= size;
            next = pending.merged.take();
            self.credit(slot, size, result);
        }
    }

    /// With a request's last piece the client is answered, and this returns the request.
    fn credit(&mut self, slot: u32, size: Bytes, result: platform::Result<()>) -> Option<Pending> {
        let pending = self.slots[slot as usize].as_mut()?;
        pending.finished += size;
        if let (Ok(()), Err(errno)) = (&pending.result, result) {
            pending.result = Err(errno.into());
        }
        debug_assert!(pending.finished <= pending.request.size);
        if pending.finished < pending.request.size {
            return None;
        }
        if std::mem::take(&mut pending.redo) && !self.is_abandoned {
            (pending.issued, pending.finished) = (Bytes::ZERO, Bytes::ZERO);
            self.backlog.push_back(slot);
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

    /// Issues no more, for a client that has gone.
    pub fn abandon_backlog(&mut self) -> Option<Submissions> {
        self.is_abandoned = true;
        self.backlog.clear();
        self.flushes.clear();
        self.submissions.take()
    }
}

/// A stream finds its requests in all the ports that have joined it, the oldest first. It knows
/// each by its port and its slot.
impl Source for BTreeMap<PortId, Port> {
    fn claim(&mut self, grant: &Grant) -> Option<Claim> {
        let waiting = self.values_mut().filter_map(|port| {
            let slot = (port.backlog.front()).filter(|_| port.reservation == Some(grant.id))?;
            Some((port.slots[*slot as usize].as_ref()?.arrived, port))
        });
        let (_, port) = waiting.min_by_key(|(arrived, port)| (*arrived, port.id.0))?;
        let mut piece = port.claim(grant.request_size)?;
        piece.token.owner = Owner::Stream(grant.id);
        piece.token.number += port.id.0 * SLOTS;
        Some(Claim::Transfer(piece))
    }

    fn settle(&mut self, number: u64, size: Bytes, content: Content) {
        let result = match content {
            Content::Data | Content::Zeros => Ok(()),
            Content::Failed => Err(Errno::IO),
            // Only a stream that is leaving has gaps. The request stays claimed until the port is detached.
            Content::Gap => return,
        };
        if let Some(port) = self.get_mut(&PortId(number / SLOTS)) {
            port.settle((number % SLOTS) as u32, size, result);
        }
    }
}

const SLOTS: u64 = Shared::MAX_DEPTH as u64;
