//! A buffer between programs and the disk, with or without a reservation.
//!
//! Its memory is a queue's of qasd, cut into slots. A slot holds a *piece*: a part of one file, within
//! one stretch of the slot's size. Programs fill pieces (`behind`) or empty them (`ahead`), and two
//! threads take them to dropsfs and back (`link`).
//!
//! What a period has no time for, qasd does as best effort. So a piece may be late, but is never left
//! out, and a program may go faster than its reservation when the disk has time.

mod ahead;
mod behind;
mod link;

use std::collections::VecDeque;
use std::ops::Range;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Condvar, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use dropsfs_api::{Demand, Error};
use platform::{Result, Span, clock, lock};
use units::{Bytes, Direction, Time};

use super::file::Opened;
use super::volume::Volume;
pub use ahead::View;
use link::Link;

/// Each write waits for the platter to come round, so it pays to make few.
const PLAIN_SLOT: Bytes = Bytes::mib(2);
const MOST_SLOTS: u64 = 128;

pub struct Lane {
    volume: Arc<Volume>,
    direction: Direction,
    memory: Bytes,
    slot: Bytes,
    /// With the period and the request size that were granted.
    demand: Option<Demand>,
    state: Mutex<State>,
    /// Signalled when a piece has ended.
    progress: Condvar,
    /// Signalled when the thread that submits may have something to do.
    work: Condvar,
}

struct State {
    link: Arc<Link>,
    is_broken: bool,
    /// Why the reservation has not come back after a restart.
    refusal: Option<String>,
    /// It takes no more, and ends once it is empty.
    is_retired: bool,
    /// Where in the memory the slots begin that hold no piece.
    free: Vec<usize>,
    /// The pieces that the program has: those that it is filling, or can read. The stalest is first.
    held: VecDeque<Piece>,
    /// The pieces that the disk has, in order. Those from `submitted` on are still to be sent.
    queue: VecDeque<Piece>,
    submitted: usize,
    /// How many pieces have left the queue.
    ended: u64,
}

struct Piece {
    file: Arc<Opened>,
    range: Range<Bytes>,
    slot: usize,
    since: Time,
    /// What was known of the file when it was asked for.
    view: View,
    /// How much of it was read.
    outcome: Result<usize>,
}

impl Lane {
    pub fn open(
        volume: &Arc<Volume>,
        direction: Direction,
        memory: Bytes,
        mut demand: Option<Demand>,
    ) -> Result<Arc<Self>, Error> {
        let link = Link::open(volume, direction, memory)?;
        let mut slot = PLAIN_SLOT;
        if let Some(demand) = &mut demand {
            demand.buffer = memory;
            let grant = link.reserve(demand)?;
            (demand.period, demand.request_size) = (Some(grant.period), Some(grant.request_size));
            demand.returning = true;
            slot = (grant.request_size).max(Bytes((memory.0 / MOST_SLOTS).next_power_of_two()));
        }
        let slots = (0..memory.0 / slot.0).map(|index| (slot * index).as_usize());
        let lane = Arc::new(Self {
            volume: Arc::clone(volume),
            direction,
            memory,
            slot,
            demand,
            state: Mutex::new(State {
                link: Arc::new(link),
                is_broken: false,
                refusal: None,
                is_retired: false,
                free: slots.rev().collect(),
                held: VecDeque::new(),
                queue: VecDeque::new(),
                submitted: 0,
                ended: 0,
            }),
            progress: Condvar::new(),
            work: Condvar::new(),
        });
        lane.start().inspect_err(|_| lane.retire())?;
        Ok(lane)
    }

    pub fn is_reserved(&self) -> bool {
        self.demand.is_some()
    }

    pub fn refusal(&self) -> Option<String> {
        self.state().refusal.clone()
    }

    /// Gives up the reservation and the memory, once all that was written is with dropsfs.
    pub fn retire(&self) {
        let mut state = self.state();
        state.is_retired = true;
        self.seal(&mut state, |_| true);
        self.work.notify_one();
        self.progress.notify_all();
    }

    fn state(&self) -> MutexGuard<'_, State> {
        lock(&self.state)
    }

    /// A piece in a free slot, if there is one.
    fn new_piece(
        &self,
        state: &mut State,
        file: &Arc<Opened>,
        range: Range<Bytes>,
    ) -> Option<Piece> {
        let slot = state.free.pop()?;
        if self.direction == Direction::Write {
            self.volume.buffered.fetch_add(self.slot.0, Relaxed);
        }
        Some(Piece {
            file: Arc::clone(file),
            range,
            slot,
            since: clock::now(),
            view: View::default(),
            outcome: Ok(0),
        })
    }

    fn send(&self, state: &mut State, piece: Piece) {
        state.queue.push_back(piece);
        self.work.notify_one();
    }

    /// `range`, cut where one slot's stretch of the file ends and the next begins.
    fn cut(&self, range: Range<Bytes>) -> impl Iterator<Item = Range<Bytes>> + use<> {
        let slot = self.slot;
        let starts = (range.start.round_down(slot).0..range.end.0).step_by(slot.as_usize());
        starts.map(move |start| overlap(&(Bytes(start)..Bytes(start) + slot), &range))
    }

    /// Where in the memory a piece has the file's byte at `offset`.
    fn position(&self, piece: &Piece, offset: Bytes) -> usize {
        piece.slot + (offset - piece.range.start.round_down(self.slot)).as_usize()
    }

    fn span<'a>(&self, link: &'a Link, piece: &Piece, part: &Range<Bytes>) -> Span<'a> {
        let range = self.position(piece, part.start)..self.position(piece, part.end);
        (link.memory.span(range)).expect("a piece lies in its slot, and a slot in the memory")
    }
}

/// Also says whether the time ran out.
fn wait<'a>(
    event: &Condvar,
    state: MutexGuard<'a, State>,
    limit: Duration,
) -> (MutexGuard<'a, State>, bool) {
    let waited = event.wait_timeout(state, limit);
    let (state, time) = waited.unwrap_or_else(PoisonError::into_inner);
    (state, time.timed_out())
}

/// It runs backwards if they are apart.
fn overlap(one: &Range<Bytes>, other: &Range<Bytes>) -> Range<Bytes> {
    one.start.max(other.start)..one.end.min(other.end)
}

/// Where `part` lies in a buffer that begins at `origin` in the file.
fn within(part: &Range<Bytes>, origin: Bytes) -> Range<usize> {
    (part.start - origin).as_usize()..(part.end - origin).as_usize()
}
