//! Which file has which lane, and for how long. It is told the time, and does nothing itself.
//!
//! - A file gets a lane once it has been read or written in a row for more than a glance.
//! - A lane that falls idle is kept for as long as it had been in use, within limits. So a scanner
//!   gives its lane back at once, and a player can pause.
//! - The lane of a closed file goes to its program's next file. Others can have it only once that
//!   program has had time to come back.
//! - A file that was refused asks again now and then.

#[cfg(test)]
mod tests;

use std::ops::{Range, RangeInclusive};
use std::time::Duration;

use units::{Bytes, Direction, Time};

/// How long the idle lane of an open file is kept, and that of a closed one.
const WHILE_OPEN: RangeInclusive<Duration> = Duration::from_secs(3)..=Duration::from_secs(60);
const ONCE_CLOSED: RangeInclusive<Duration> = Duration::ZERO..=Duration::from_secs(5);
/// The time that a program has to open its next file.
const HANDOVER: Duration = Duration::from_millis(500);
const RETRY: Duration = Duration::from_secs(2);
/// How long the refusal of a closed file is remembered, and of how many.
const MEMORY: Duration = Duration::from_secs(60);
const MOST_REMEMBERED: usize = 32;
/// The kernel's read-ahead comes out of order, and programs go back to patch what they have written.
const SLACK: Bytes = Bytes::kib(512);

/// How far a file has been read or written in a row.
#[derive(Default)]
pub struct Run {
    end: Bytes,
    length: Bytes,
}

impl Run {
    pub fn advance(&mut self, range: Range<Bytes>) -> Bytes {
        if range.start > self.end + SLACK || range.end + SLACK < self.end {
            (self.end, self.length) = (range.start, Bytes::ZERO);
        }
        self.length += range.end.saturating_sub(self.end.max(range.start));
        self.end = self.end.max(range.end);
        self.length
    }
}

/// An open file that may get a lane in one direction.
#[derive(Clone, Debug, PartialEq)]
pub struct Applicant {
    pub opening: u64,
    pub direction: Direction,
    /// Lanes pass only between files of the same rule.
    pub rule: Option<usize>,
    /// The run from which on it deserves a lane.
    pub glance: Bytes,
    pub user: u32,
    pub program: u32,
    pub path: String,
}

impl Applicant {
    fn is(&self, other: &Self) -> bool {
        (self.opening, self.direction) == (other.opening, other.direction)
    }

    fn has_the_terms_of(&self, other: &Self) -> bool {
        (self.rule, self.direction, self.user) == (other.rule, other.direction, other.user)
    }

    pub fn folder(&self) -> &str {
        self.path.rsplit_once('/').map_or("", |(folder, _)| folder)
    }
}

#[derive(Debug, PartialEq)]
pub enum Verdict<Lane> {
    Use(Lane),
    /// The caller is to get a new lane, and to [tell](Policy::admitted) how that went.
    Admit,
    Glance,
    Refused,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Hold {
    Open,
    /// The program has closed a descriptor. Whether that was the last, the kernel tells only later, and
    /// perhaps after the program has opened its next file.
    Closing,
    Closed,
}

pub struct Seat<Lane> {
    pub lane: Lane,
    pub holder: Applicant,
    pub hold: Hold,
    pub files_served: u64,
    since: Time,
    used: Time,
}

impl<Lane> Seat<Lane> {
    fn expiry(&self) -> Time {
        let limits = match self.hold {
            Hold::Open | Hold::Closing => WHILE_OPEN,
            Hold::Closed => ONCE_CLOSED,
        };
        self.used + (self.used - self.since).clamp(*limits.start(), *limits.end())
    }
}

pub struct Refusal {
    pub applicant: Applicant,
    pub reason: String,
    closed: Option<Time>,
    retry: Time,
}

pub struct Policy<Lane> {
    pub seats: Vec<Seat<Lane>>,
    pub refusals: Vec<Refusal>,
    /// How many files were ever refused.
    pub refused: u64,
    has_ended: fn(program: u32) -> bool,
}

impl<Lane: Clone> Policy<Lane> {
    pub fn new(has_ended: fn(u32) -> bool) -> Self {
        Self {
            seats: Vec::new(),
            refusals: Vec::new(),
            refused: 0,
            has_ended,
        }
    }

    /// For each read or write, with the `run` that it belongs to.
    pub fn ask(&mut self, now: Time, applicant: &Applicant, run: Bytes) -> Verdict<Lane> {
        if let Some(seat) = self.seats.iter_mut().find(|seat| seat.holder.is(applicant)) {
            (seat.hold, seat.used) = (Hold::Open, now);
            return Verdict::Use(seat.lane.clone());
        }
        if run < applicant.glance {
            return Verdict::Glance;
        }
        if let Some(index) = self.spare_for(now, applicant) {
            self.refusals.retain(|old| !old.applicant.is(applicant));
            let seat = &mut self.seats[index];
            (seat.holder, seat.hold, seat.used) = (applicant.clone(), Hold::Open, now);
            seat.files_served += 1;
            return Verdict::Use(seat.lane.clone());
        }
        match (self.refusals.iter_mut()).find(|old| old.applicant.is(applicant)) {
            Some(refusal) if now < refusal.retry => Verdict::Refused,
            _ => Verdict::Admit,
        }
    }

    /// The seat of a closed file that `applicant` could take over: its program's own if there is one,
    /// and by preference that of the same folder.
    pub fn spare_for(&self, now: Time, applicant: &Applicant) -> Option<usize> {
        let is_own = |seat: &Seat<Lane>| seat.holder.program == applicant.program;
        let is_free = |seat: &Seat<Lane>| match seat.hold {
            Hold::Open => false,
            _ if is_own(seat) => true,
            Hold::Closed if now - seat.used >= HANDOVER => true,
            Hold::Closing | Hold::Closed => (self.has_ended)(seat.holder.program),
        };
        (self.seats.iter().enumerate())
            .filter(|(_, seat)| seat.holder.has_the_terms_of(applicant) && is_free(seat))
            .max_by_key(|(_, seat)| (is_own(seat), seat.holder.folder() == applicant.folder()))
            .map(|(index, _)| index)
    }

    pub fn admitted(&mut self, now: Time, applicant: &Applicant, lane: Lane) {
        self.refusals.retain(|old| !old.applicant.is(applicant));
        self.seats.push(Seat {
            lane,
            holder: applicant.clone(),
            hold: Hold::Open,
            files_served: 1,
            since: now,
            used: now,
        });
    }

    /// Says whether it is this file's first refusal.
    pub fn refuse(&mut self, now: Time, applicant: &Applicant, reason: String) -> bool {
        let before = self.refusals.len();
        self.refusals.retain(|old| !old.applicant.is(applicant));
        let is_first = self.refusals.len() == before;
        self.refused += u64::from(is_first);
        self.refusals.push(Refusal {
            applicant: applicant.clone(),
            reason,
            closed: None,
            retry: now + RETRY,
        });
        is_first
    }

    pub fn closing(&mut self, opening: u64) {
        for seat in (self.seats.iter_mut()).filter(|seat| seat.holder.opening == opening) {
            seat.hold = Hold::Closing;
        }
    }

    pub fn close(&mut self, now: Time, opening: u64) {
        for seat in (self.seats.iter_mut()).filter(|seat| seat.holder.opening == opening) {
            // Having been held open in idleness is no use.
            seat.since += now - seat.used;
            (seat.hold, seat.used) = (Hold::Closed, now);
        }
        for refusal in (self.refusals.iter_mut()).filter(|it| it.applicant.opening == opening) {
            refusal.closed = Some(now);
        }
    }

    /// Gives up the lanes that have been idle for too long.
    pub fn expire(&mut self, now: Time) -> Vec<Lane> {
        let closed = self.refusals.iter().filter(|it| it.closed.is_some());
        let mut surplus = closed.count().saturating_sub(MOST_REMEMBERED);
        self.refusals.retain(|refusal| {
            let is_old = (refusal.closed).is_some_and(|then| surplus > 0 || now - then > MEMORY);
            surplus = surplus.saturating_sub(is_old.into());
            !is_old
        });
        let expired = self.seats.extract_if(.., |seat| now >= seat.expiry());
        expired.map(|seat| seat.lane).collect()
    }
}
