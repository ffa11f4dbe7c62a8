//! Every waiting request, in the order of their places on the disk.

use std::collections::VecDeque;

use disk_model::Target;
use units::{Bytes, Direction, Time};

use crate::{Loss, Request};

const IN_USE: &str = "an entry's slot is in use";

/// Where requests without a place are kept.
pub(crate) const NOWHERE: Bytes = Bytes(u64::MAX);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Source {
    /// With the stream's index.
    Stream(u32),
    Deadline,
    /// With the client's index.
    Client(u32),
}

/// The little that a search needs, so that many entries share a cache line.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Entry {
    pub position: Bytes,
    pub source: Source,
    /// How far after its start another request would continue its run.
    reach: u32,
    slot: u32,
}

impl Entry {
    /// Whether this comes a short way after `earlier`, in the same sequential run.
    #[inline]
    pub fn continues(&self, earlier: &Self) -> bool {
        self.source == earlier.source
            && self.source != Source::Deadline
            && self.position.0 - earlier.position.0 < earlier.reach.into()
    }
}

#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Details {
    pub target: Target,
    pub arrived: Time,
    /// Orders the requests that arrived at the same time.
    pub serial: u64,
    pub deadline: Time,
}

pub(crate) struct Queue<T> {
    pub entries: Vec<Entry>,
    /// Not yet among the entries: see [`Self::gather`].
    gathered: Vec<Entry>,
    details: Vec<Details>,
    requests: Vec<Option<Request<T>>>,
    free_slots: Vec<u32>,
    lost: VecDeque<(Request<T>, Loss)>,
}

impl<T> Queue<T> {
    pub fn new() -> Self {
        Self {
            entries: Vec::new(),
            gathered: Vec::new(),
            details: Vec::new(),
            requests: Vec::new(),
            free_slots: Vec::new(),
            lost: VecDeque::new(),
        }
    }

    /// Claims the memory for `total` requests.
    pub fn reserve(&mut self, total: usize) {
        let more = |present: usize| total.saturating_sub(present);
        self.entries.reserve(more(self.entries.len()));
        self.gathered.reserve(more(self.gathered.len()));
        self.details.reserve(more(self.details.len()));
        self.requests.reserve(more(self.requests.len()));
        self.free_slots.reserve(more(self.free_slots.len()));
        self.lost.reserve(total);
    }

    pub fn len(&self) -> usize {
        self.entries.len() + self.gathered.len()
    }

    #[inline]
    pub fn details(&self, entry: &Entry) -> &Details {
        &self.details[entry.slot as usize]
    }

    pub fn request(&self, entry: &Entry) -> &Request<T> {
        self.requests[entry.slot as usize].as_ref().expect(IN_USE)
    }

    /// The index of the first entry at or after `position`.
    pub fn index_from(&self, position: Bytes) -> usize {
        self.entries
            .partition_point(|entry| entry.position < position)
    }

    /// Where `entry` is now, if it is still queued.
    pub fn index_of(&self, entry: &Entry) -> Option<usize> {
        let first = self.index_from(entry.position);
        let same = |other: &Entry| other.slot == entry.slot;
        Some(first + self.entries[first..].iter().position(same)?)
    }

    pub fn insert(&mut self, request: Request<T>, source: Source, details: Details) {
        let entry = self.store(request, source, details);
        self.entries.insert(after(&self.entries, &entry), entry);
    }

    /// As [`Self::insert`], but no search finds the request until [`Self::merge`]. Inserting a period's
    /// requests one by one would take quadratic time, during which the disk serves no one.
    pub fn gather(&mut self, request: Request<T>, source: Source, details: Details) {
        let entry = self.store(request, source, details);
        self.gathered.push(entry);
    }

    pub fn merge(&mut self) {
        let serial = |entry: &Entry| self.details[entry.slot as usize].serial;
        (self.gathered).sort_unstable_by_key(|entry| (entry.position, serial(entry)));
        let mut unmoved = self.entries.len();
        self.entries.extend_from_slice(&self.gathered);
        while let Some(entry) = self.gathered.pop() {
            let (index, before) = (after(&self.entries[..unmoved], &entry), self.gathered.len());
            self.entries.copy_within(index..unmoved, index + before + 1);
            self.entries[index + before] = entry;
            unmoved = index;
        }
    }

    fn store(&mut self, request: Request<T>, source: Source, details: Details) -> Entry {
        let slot = self.free_slots.pop().unwrap_or_else(|| {
            self.details.push(details);
            self.requests.push(None);
            self.requests.len() as u32 - 1
        });
        let position = match request.size {
            Bytes::ZERO => NOWHERE,
            _ => request.position,
        };
        // Only reading ahead makes a run pay. By the time that a write arrives, the sector after the
        // last one has gone by, so writes are better taken out of order.
        let reach = match request.direction {
            Direction::Read => request.size.0.saturating_mul(2).saturating_add(1),
            Direction::Write => 0,
        };
        self.details[slot as usize] = details;
        self.requests[slot as usize] = Some(request);
        Entry {
            position,
            source,
            reach: u32::try_from(reach).unwrap_or(u32::MAX),
            slot,
        }
    }

    pub fn remove(&mut self, index: usize) -> (Request<T>, Source, Details) {
        let entry = self.entries.remove(index);
        self.free_slots.push(entry.slot);
        let request = occupant(&mut self.requests, entry.slot);
        (request, entry.source, *self.details(&entry))
    }

    /// Gives up on the streams for which `loss` names a reason.
    pub fn abandon(&mut self, loss: impl Fn(u32) -> Option<Loss>) {
        self.merge();
        self.give_up(|source, _| match source {
            Source::Stream(index) => loss(index),
            _ => None,
        });
    }

    /// Gives up on each request for which `loss` names a reason.
    pub fn give_up(&mut self, mut loss: impl FnMut(Source, &Request<T>) -> Option<Loss>) {
        self.entries.retain(|entry| {
            let request = self.requests[entry.slot as usize].as_ref().expect(IN_USE);
            let Some(loss) = loss(entry.source, request) else {
                return true;
            };
            self.free_slots.push(entry.slot);
            self.lost
                .push_back((occupant(&mut self.requests, entry.slot), loss));
            false
        });
    }

    pub fn take_lost(&mut self) -> Option<(Request<T>, Loss)> {
        self.lost.pop_front()
    }
}

/// The index after all `entries` that lie before `entry` or at its place.
fn after(entries: &[Entry], entry: &Entry) -> usize {
    entries.partition_point(|other| other.position <= entry.position)
}

fn occupant<T>(slots: &mut [Option<T>], slot: u32) -> T {
    slots[slot as usize].take().expect(IN_USE)
}
