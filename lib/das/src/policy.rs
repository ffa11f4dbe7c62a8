//! Picking one request from the active subset (Reuther 2006, 5.2.2). Any pick keeps every promise.

use std::time::Duration;

use disk_model::Estimator;
use units::{Bytes, Time};

use crate::Policy;
use crate::clients::Clients;
use crate::queue::{Entry, NOWHERE, Queue, Source};
use crate::stream::{Standing, Stream};
use crate::subset::Subset;
use crate::timetable::Timetable;

/// A best-effort request that has waited this long is overdue.
const OVERDUE: Duration = Duration::from_secs(1);
/// Up to this many requests of a run take less time than the way there and back.
const STUB: u32 = 2;

/// One decision. Its answers are indices into the queue.
pub(crate) struct Picker<'a, T> {
    pub policy: Policy,
    pub queue: &'a Queue<T>,
    pub subset: &'a Subset,
    pub timetable: &'a Timetable,
    pub clients: &'a Clients,
    pub estimator: Option<&'a Estimator>,
    /// Where the last request ended.
    pub head: Bytes,
    pub now: Time,
}

impl<T> Picker<'_, T> {
    fn is_fair(&self) -> bool {
        matches!(self.policy, Policy::Fair | Policy::BestEffortFirst)
    }

    fn best_effort_waits(&self) -> bool {
        self.subset.best_effort && self.clients.queued > 0
    }

    #[inline]
    pub fn allows(&self, entry: &Entry) -> bool {
        match entry.source {
            Source::Stream(_)
                if self.policy == Policy::BestEffortFirst && self.best_effort_waits() =>
            {
                false
            }
            Source::Stream(index) => {
                let stream = self.timetable.stream(index);
                self.subset.holds(stream) && !self.is_a_stub(stream, entry)
            }
            Source::Deadline => self.queue.details(entry).deadline <= self.subset.deadlines,
            Source::Client(index) => {
                self.subset.best_effort && (!self.is_fair() || self.clients.has_turn(index))
            }
        }
    }

    /// A request that goes next wherever the head is.
    pub fn urgent(&self, may_rescue: bool) -> Option<usize> {
        let entries = self.queue.entries.iter().enumerate().rev();
        let placeless = entries.take_while(|(_, entry)| entry.position == NOWHERE);
        if let Some((index, _)) = placeless.filter(|(_, entry)| self.allows(entry)).last() {
            return Some(index);
        }
        if !self.best_effort_waits() {
            return None;
        }
        if self.is_fair() {
            if may_rescue && let Some(index) = self.overdue() {
                return Some(index);
            }
            let client = Source::Client(self.clients.longest_waiting(self.now)?);
            return self.oldest(|entry| entry.source == client);
        }
        (self.policy == Policy::Satfuf).then(|| self.overdue())?
    }

    /// The request that suits the disk best.
    pub fn best(&self) -> Option<usize> {
        let distance = |entry: &Entry| entry.position.0.abs_diff(self.head.0);
        match (self.policy, self.estimator) {
            (Policy::Fifo, _) => self.oldest(|_| true),
            (Policy::CScan, _) => {
                let split = self.queue.index_from(self.head);
                let mut sweep = (split..self.queue.entries.len()).chain(0..split);
                sweep.find(|&index| self.allows(&self.queue.entries[index]))
            }
            (Policy::Sstf, _) | (_, None) => self.cheapest(distance, distance),
            (_, Some(estimator)) => {
                let target = |entry: &Entry| &self.queue.details(entry).target;
                self.cheapest(
                    |entry| estimator.least_positioning_time(target(entry)),
                    |entry| estimator.positioning_time(self.now, target(entry)),
                )
            }
        }
    }

    fn oldest(&self, wanted: impl Fn(&Entry) -> bool) -> Option<usize> {
        let entries = self.queue.entries.iter().enumerate();
        let candidates = entries.filter(|(_, entry)| wanted(entry) && self.allows(entry));
        Some(
            candidates
                .min_by_key(|(_, entry)| self.queue.details(entry).serial)?
                .0,
        )
    }

    fn overdue(&self) -> Option<usize> {
        self.oldest(|entry| {
            matches!(entry.source, Source::Client(_))
                && self.queue.details(entry).arrived + OVERDUE < self.now
        })
    }

    /// Searches outwards from the head, each way until `floor` rules out all that lies further off.
    fn cheapest<Cost: Ord + Copy>(
        &self,
        floor: impl Fn(&Entry) -> Cost,
        cost: impl Fn(&Entry) -> Cost,
    ) -> Option<usize> {
        let entries = &self.queue.entries;
        let split = self.queue.index_from(self.head);
        let mut best: Option<(Cost, usize)> = None;
        // Whether the search has to go on beyond `index`.
        let mut visit = |index: usize| {
            let Some(entry) = entries.get(index) else {
                return false;
            };
            if self.is_inside_a_run(index) || !self.allows(entry) {
                // A floor now and then stops the search in a long stretch of requests that are out.
                return !index.is_multiple_of(16)
                    || best.is_none_or(|(least, _)| floor(entry) < least);
            }
            if best.is_some_and(|(least, _)| floor(entry) >= least) {
                return false;
            }
            let cost = cost(entry);
            if best.is_none_or(|(least, _)| cost < least) {
                best = Some((cost, index));
            }
            true
        };
        let (mut up, mut down) = (true, true);
        for step in 0.. {
            up = up && visit(split + step);
            down = down && visit(split.wrapping_sub(step + 1));
            if !up && !down {
                break;
            }
        }
        best.map(|(_, index)| index)
    }

    /// A little surplus that is left of a run is not worth a seek while best effort waits.
    #[inline]
    fn is_a_stub(&self, stream: &Stream, entry: &Entry) -> bool {
        stream.standing == Standing::Ahead
            && stream.is_sequential
            && stream.queued <= STUB
            && entry.position != self.head
            && self.is_fair()
            && self.best_effort_waits()
    }

    /// SATF would enter a run wherever the platter happens to be, and have to come back for the rest.
    #[inline]
    fn is_inside_a_run(&self, index: usize) -> bool {
        let entries = &self.queue.entries;
        self.is_fair()
            && index > 0
            && entries[index].continues(&entries[index - 1])
            && entries[index].position != self.head
    }
}
