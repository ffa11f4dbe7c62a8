//! A buffer between ordinary calls and the direct path, with or without a reservation.
//!
//! Its memory is that of one of qasd's queues, cut into slots. A slot holds a part of one file, within
//! one aligned stretch of the slot's size. It goes round this way:
//!
//! | | [`write`] | [`read`] |
//! | --- | --- | --- |
//! | free | | |
//! | held | a program fills it | |
//! | queued | [`transfer`] claims, writes and attaches it | [`transfer`] reads it |
//! | then | it is kept until the commit, for [`recovery`] | it is held, and a program empties it |
//!
//! What a period has no time for, qasd does as best effort. So a slot may be late, but is never left
//! out, and a program may go faster than its reservation when the disk has time.

mod read;
pub mod recovery;
mod transfer;
mod write;

use std::collections::VecDeque;
use std::ops::Range;
use std::sync::Arc;

use ext2::Promise;
use platform::{Monitor, Span, clock};
use qasd_api::{Demand, Request, Reservation, Submitter};
use units::{Bytes, Direction, Time};

use crate::commits::SmallCommits;
use crate::data::{Inode, Store, Watch, overlap, within};
use crate::failure::Result;
use transfer::Transfer;
use write::Uncommitted;

/// Each write waits for the platter to come round, so it pays to make few.
const UNRESERVED_SLOT: Bytes = Bytes::mib(2);
const MOST_SLOTS: usize = 128;

pub struct Buffer {
    store: Arc<Store>,
    direction: Direction,
    is_reserved: bool,
    pub slot_size: Bytes,
    slots: usize,
    /// Notified when a slot is queued or finished, and when the buffer is retired.
    state: Monitor<State>,
}

struct State {
    queue: Submitter,
    /// When it got that.
    connected: Time,
    /// Until it is retired and its slots are finished.
    reservation: Option<Arc<Reservation>>,
    small_commits: Option<SmallCommits>,
    /// It takes no more, and ends once it is empty.
    is_retired: bool,
    free: VecDeque<usize>,
    /// The slots that programs are filling, or can read. The least recently used is first.
    held: VecDeque<Slot>,
    /// In the order in which they will be finished.
    queued: VecDeque<Slot>,
    /// How many slots have left `queued`.
    finished: u64,
    /// The requests for which qasd's queue has had no room yet.
    backlog: VecDeque<Request>,
    in_flight: usize,
    uncommitted: VecDeque<Uncommitted>,
}

struct Slot {
    index: usize,
    inode: Arc<Inode>,
    range: Range<Bytes>,
    since: Time,
    /// Of a write, until it is claimed.
    promise: Option<Promise>,
    /// Of a read, while its file is open.
    watch: Option<Arc<Watch>>,
    /// From the moment at which it is on its way.
    transfer: Option<Transfer>,
}

impl Buffer {
    /// With a `demand`, it fails if that is not admitted.
    pub fn new(
        store: &Arc<Store>,
        direction: Direction,
        memory: Bytes,
        demand: Option<&Demand>,
    ) -> Result<Arc<Self>> {
        let disk = store.device.disk();
        let reservation = demand.map(|demand| disk.reserve(demand)).transpose()?;
        let least = Bytes((memory.0 / MOST_SLOTS as u64).next_power_of_two());
        let slot_size = match &reservation {
            Some(reservation) => reservation.grant()?.request_size.max(least),
            None => UNRESERVED_SLOT,
        };
        let slots = (memory.0 / slot_size.0) as usize;
        debug_assert!((4..=MOST_SLOTS).contains(&slots));
        let memory = Bytes(recovery::HEADER as u64) + slot_size * slots as u64;
        let queue = transfer::connect(disk, memory, reservation.as_ref())?;
        let is_recording = reservation.is_some() && direction == Direction::Write;
        let buffer = Arc::new(Self {
            store: Arc::clone(store),
            direction,
            is_reserved: reservation.is_some(),
            slot_size,
            slots,
            state: Monitor::new(State {
                queue: queue.submitter(),
                connected: clock::now(),
                reservation: reservation.map(Arc::new),
                small_commits: is_recording.then(|| store.commits.keep_small()),
                is_retired: false,
                free: (0..slots).collect(),
                held: VecDeque::new(),
                queued: VecDeque::new(),
                finished: 0,
                backlog: VecDeque::new(),
                in_flight: 0,
                uncommitted: VecDeque::new(),
            }),
        });
        buffer.start(queue).inspect_err(|_| buffer.retire())?;
        Ok(buffer)
    }

    pub fn is_reserved(&self) -> bool {
        self.is_reserved
    }

    /// Why the reservation has not come back after a restart of qasd.
    pub fn refusal(&self) -> Option<String> {
        let reservation = self.state.lock().reservation.clone()?;
        Some(reservation.grant().err()?.to_string())
    }

    /// Gives up the reservation once all that was written is stored, and the memory once it is durable.
    pub fn retire(&self) {
        let mut state = self.state.lock();
        state.is_retired = true;
        self.seal(&mut state, |_| true);
        state.held.clear();
        self.state.notify_all();
        drop(state);
        self.release_reservation();
    }

    /// Returns once a retired buffer has stored all that was written to it.
    pub fn drain(&self) {
        drop(self.state.wait_until(|state| self.is_drained(state)));
    }

    /// What was read ahead is of no use once nobody can ask for it.
    fn is_drained(&self, state: &State) -> bool {
        state.is_retired && (self.direction == Direction::Read || state.queued.is_empty())
    }

    fn release_reservation(&self) {
        let mut state = self.state.lock();
        if self.is_drained(&state) {
            let released = (state.reservation.take(), state.small_commits.take());
            // Giving a reservation up is a call to qasd.
            drop(state);
            drop(released);
        }
    }

    fn enqueue(&self, state: &mut State, slot: Slot) {
        state.queued.push_back(slot);
        self.state.notify_all();
    }

    /// `range`, cut where one slot's stretch of the file ends and the next begins.
    fn cut(&self, range: Range<Bytes>) -> impl Iterator<Item = Range<Bytes>> + use<> {
        let size = self.slot_size;
        let starts = (range.start.round_down(size).0..range.end.0).step_by(size.as_usize());
        let parts = starts.map(move |start| overlap(&(Bytes(start)..Bytes(start) + size), &range));
        parts.filter(|part| !part.is_empty())
    }

    /// Where in the memory the slot at `index` has a `part` of its stretch.
    fn place(&self, index: usize, part: &Range<Bytes>) -> Range<usize> {
        let start = recovery::HEADER + index * self.slot_size.as_usize();
        let inside = within(part, part.start.round_down(self.slot_size));
        debug_assert!(index < self.slots && inside.end <= self.slot_size.as_usize());
        start + inside.start..start + inside.end
    }

    fn span<'a>(&self, state: &'a State, index: usize, part: &Range<Bytes>) -> Span<'a> {
        let span = state.queue.memory().span(self.place(index, part));
        span.expect("a slot lies in the memory")
    }
}

impl Slot {
    fn new(index: usize, inode: &Arc<Inode>, range: Range<Bytes>) -> Self {
        Self {
            index,
            inode: Arc::clone(inode),
            range,
            since: clock::now(),
            promise: None,
            watch: None,
            transfer: None,
        }
    }
}
