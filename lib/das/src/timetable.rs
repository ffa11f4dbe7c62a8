//! All that has been promised: the streams by period, and the deadlines that were accepted.

use std::{cmp::Reverse, time::Duration};

use qas::Terms;
use units::Time;

use crate::level::{Level, boundary_from};
use crate::stream::{Raise, Stream};
use crate::work::Claims;
use crate::{Settings, StreamError, StreamId};

/// After a longer absence, such as a suspend, the older periods are passed over and never fall due.
const MOST_PERIODS_BEHIND: u32 = 1024;

pub(crate) struct Timetable {
    pub settings: Settings,
    /// The shortest period first.
    pub levels: Vec<Level>,
    /// Of the requests that are queued with one, the earliest first.
    pub deadlines: Vec<Time>,
    /// The worst case of a request outside a stream.
    pub lone_worst_case: Duration,
    /// The worst case of any request.
    pub blocking: Duration,
    streams: Vec<Option<Stream>>,
    generations: Vec<u32>,
}

impl Timetable {
    pub fn new(settings: Settings, lone_worst_case: Duration) -> Self {
        Self {
            settings,
            levels: Vec::new(),
            deadlines: Vec::new(),
            lone_worst_case,
            blocking: lone_worst_case,
            streams: Vec::new(),
            generations: Vec::new(),
        }
    }

    pub fn id(&self, index: u32) -> StreamId {
        let generation = self.generations[index as usize];
        StreamId { index, generation }
    }

    pub fn find(&self, id: StreamId) -> Result<&Stream, StreamError> {
        let is_current = self.generations.get(id.index as usize) == Some(&id.generation);
        let stream = self.streams.get(id.index as usize).and_then(Option::as_ref);
        stream.filter(|_| is_current).ok_or(StreamError::Unknown)
    }

    #[inline]
    pub fn stream(&self, index: u32) -> &Stream {
        live(self.streams[index as usize].as_ref())
    }

    pub fn streams(&self) -> impl Iterator<Item = &Stream> {
        self.streams.iter().flatten()
    }

    pub fn running_levels(&self) -> impl Iterator<Item = &Level> {
        self.levels.iter().filter(|level| level.is_running())
    }

    /// Every change to a stream goes through here, which keeps its level's claims true.
    pub fn update(&mut self, index: u32, change: impl FnOnce(&mut Stream)) {
        let stream = live(self.streams[index as usize].as_mut());
        let before = stream.claims;
        change(stream);
        stream.reckon();
        let level = &mut self.levels[stream.level];
        level.claims = level.claims + stream.claims - before;
    }

    /// As `update`, for a change that bears on the periods to come.
    fn update_future(&mut self, index: u32, change: impl FnOnce(&mut Stream)) {
        let before = self.stream(index).future_claims();
        self.update(index, change);
        let stream = live(self.streams[index as usize].as_ref());
        let level = &mut self.levels[stream.level];
        level.future = level.future + stream.future_claims() - before;
    }

    pub fn add(&mut self, terms: Terms) -> Result<StreamId, StreamError> {
        let harmonic = |level: &Level| qas::are_harmonic(terms.period, level.period);
        if terms.period.is_zero() || !self.levels.iter().all(harmonic) {
            return Err(StreamError::Period);
        }
        let index = self.streams.iter().position(Option::is_none);
        let index = index.unwrap_or_else(|| {
            self.streams.push(None);
            self.generations.push(0);
            self.streams.len() - 1
        });
        self.streams[index] = Some(Stream::new(terms, &self.settings));
        let level = self
            .levels
            .partition_point(|level| level.period < terms.period);
        if self
            .levels
            .get(level)
            .is_none_or(|level| level.period != terms.period)
        {
            self.levels.insert(level, Level::new(terms.period));
        }
        self.levels[level].members.push(index as u32);
        self.renumber();
        Ok(self.id(index as u32))
    }

    pub fn remove(&mut self, index: u32) {
        self.stop(index);
        self.update(index, |stream| stream.queued = 0);
        let (level, rank) = (self.stream(index).level, self.stream(index).rank);
        let level = &mut self.levels[level];
        level.members.remove(rank);
        level.announced -= usize::from(rank < level.announced);
        self.levels.retain(|level| !level.members.is_empty());
        self.streams[index as usize] = None;
        let generation = &mut self.generations[index as usize];
        *generation = generation.wrapping_add(1);
        self.renumber();
    }

    fn renumber(&mut self) {
        for (number, level) in self.levels.iter().enumerate() {
            for (rank, &index) in level.members.iter().enumerate() {
                let stream = live(self.streams[index as usize].as_mut());
                (stream.level, stream.rank) = (number, rank);
            }
        }
        let worst_cases = self.streams().map(|stream| stream.terms.worst_case);
        self.blocking = worst_cases.fold(self.lone_worst_case, Duration::max);
    }

    pub fn stop(&mut self, index: u32) {
        self.update_future(index, |stream| (stream.granted, stream.raise) = (0, None));
    }

    /// Takes on new terms, save for any requests more than before. Says whether there are such.
    pub fn revise(&mut self, index: u32, terms: Terms) -> bool {
        let stream = self.stream(index);
        let booked = stream.raise.map_or(stream.granted, |raise| raise.requests);
        let is_raised = stream.is_started() && terms.requests > booked;
        self.update_future(index, |stream| {
            stream.terms = terms;
            stream.granted = stream.granted.min(terms.requests);
            stream.allowance = stream.allowance.min(terms.requests);
            if let Some(raise) = &mut stream.raise {
                raise.requests = raise.requests.min(terms.requests);
            }
        });
        self.blocking = self.blocking.max(terms.worst_case);
        is_raised
    }

    /// Gives `group` all the requests of their terms, from the first boundary that they share and
    /// that harms no one. The disk is `free` from then at the latest.
    ///
    /// Admission vouches for whole periods. A stream that is partway through a long one may have lent
    /// out the very slack that the group needs; then the group waits until all periods begin anew.
    pub fn raise(&mut self, now: Time, free: Time, group: &[u32]) -> Time {
        let queue = self.deferrals().max();
        for &index in group {
            self.wake(self.stream(index).level, now, queue.unwrap_or(free));
        }
        let Some(longest) = group.iter().map(|&index| self.stream(index).level).max() else {
            return now;
        };
        let book = |timetable: &mut Self, from, deferred| {
            for &index in group {
                timetable.update_future(index, |stream| {
                    let requests = stream.terms.requests;
                    stream.raise = Some(Raise {
                        requests,
                        from,
                        deferred,
                    });
                });
            }
            from
        };
        // Those that wait already count on a moment at which no period is under way.
        let level = &self.levels[longest];
        let from = level.boundary_from(free);
        let leaves_clear = |moment| moment <= from || level.boundary_from(moment) == moment;
        if self.deferrals().all(leaves_clear) {
            book(self, from, false);
            if self.keeps_hard_promises(free) && self.keeps_soft_promises(free, from, Time::ZERO) {
                return from;
            }
        }
        let clear = free.max(queue.max(self.deadlines.last().copied()).unwrap_or(free));
        let top = self.running_levels().last();
        book(
            self,
            top.map_or(clear, |top| top.boundary_from(clear)),
            true,
        )
    }

    /// The times for which raises are waiting.
    pub fn deferrals(&self) -> impl Iterator<Item = Time> {
        let raises = self.streams().filter_map(|stream| stream.raise);
        raises
            .filter(|raise| raise.deferred)
            .map(|raise| raise.from)
    }

    /// Sets a level going, in step with the others. The longest may begin as soon as `free`.
    fn wake(&mut self, number: usize, now: Time, free: Time) {
        let (shorter, rest) = self.levels.split_at(number);
        if rest[0].is_running() {
            return;
        }
        let running = |level: &&Level| level.is_running();
        self.levels[number].end = match (shorter.iter().rfind(running), rest.iter().find(running)) {
            (_, Some(longer)) => boundary_from(now, longer.end, rest[0].period),
            (Some(shorter), None) => shorter.boundary_from(free),
            (None, None) => free,
        };
    }

    /// The level whose period ends first, and when.
    pub fn next_boundary(&self) -> Option<(Time, usize)> {
        let ends = self.levels.iter().map(|level| level.end);
        ends.zip(0..).min().filter(|&(end, _)| end != Time::NEVER)
    }

    /// Ends a level's period, whose requests have left the queue, and begins the next.
    pub fn turn_period(&mut self, number: usize, now: Time) {
        let any_is_crowded_out = self.streams().any(|stream| stream.is_crowded_out);
        let (level, streams) = (&mut self.levels[number], &mut self.streams);
        let remembered = now - level.period * MOST_PERIODS_BEHIND;
        let begins = level.boundary_from(remembered);
        let mut runs_on = false;
        (level.claims, level.future) = (Claims::default(), Claims::default());
        for &index in &level.members {
            let stream = live(streams[index as usize].as_mut());
            stream.turn_period(begins, any_is_crowded_out);
            stream.reckon();
            level.future = level.future + stream.future_claims();
            runs_on |= stream.is_started();
        }
        level.end = if runs_on {
            begins + level.period
        } else {
            Time::NEVER
        };
        (level.filling, level.announced) = (true, 0);

        let precedence = |index: u32| live(streams[index as usize].as_ref()).precedence();
        level
            .members
            .sort_unstable_by_key(|&index| (Reverse(precedence(index)), index));
        for (rank, &index) in level.members.iter().enumerate() {
            live(streams[index as usize].as_mut()).rank = rank;
        }
    }

    /// A stream that has yet to be told that its period has begun.
    pub fn announce(&mut self) -> Option<u32> {
        for level in self.levels.iter_mut().filter(|level| level.filling) {
            while let Some(&index) = level.members.get(level.announced) {
                level.announced += 1;
                if live(self.streams[index as usize].as_ref()).allowance > 0 {
                    return Some(index);
                }
            }
        }
        None
    }
}

#[inline]
fn live<T>(stream: Option<T>) -> T {
    stream.expect("a removed stream has no requests and is in no level")
}
