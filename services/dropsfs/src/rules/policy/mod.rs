//! Which file has which buffer, and for how long. It is told the time, and does nothing itself.
//!
//! - A file gets a buffer once it has been read or written in a row up to its threshold.
//! - A buffer that falls idle is kept for as long as it had been in use, within limits. So a scanner
//!   gives its buffer back at once, and a player can pause.
//! - The buffer of a closed file goes to its program's next file. Others can have it only once that
//!   program has had time to come back.
//! - A file that was refused asks again now and then.

#[cfg(test)]
mod tests;

use std::ops::{Range, RangeInclusive};
use std::time::Duration;

use units::{Bytes, Direction, Time};

/// How long the idle buffer of an open file is kept, and that of a closed one.
const WHILE_OPEN: RangeInclusive<Duration> = Duration::from_secs(3)..=Duration::from_secs(60);
const ONCE_CLOSED: RangeInclusive<Duration> = Duration::ZERO..=Duration::from_secs(5);
/// The time that a program has to open its next file.
const HANDOVER: Duration = Duration::from_millis(500);
const RETRY: Duration = Duration::from_secs(2);
/// How long the refusal of a closed file is remembered, and of how many.
const REMEMBERED_FOR: Duration = Duration::from_secs(60);
const MOST_REMEMBERED: usize = 32;
/// The kernel's read-ahead comes out of order, and programs go back to patch what they have written.
const SLACK: Bytes = Bytes::kib(512);

/// How far a file has been read or written in a row.
#[derive(Default)]
pub struct Run {
    pub end: Bytes,
    pub length: Bytes,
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

/// An open file that may get a buffer in one direction.
#[derive(Clone, Debug, PartialEq)]
pub struct Applicant {
    pub opening: u64,
    pub direction: Direction,
    /// Buffers pass only between files of the same rule.
    pub rule: Option<usize>,
    /// The run from which on it deserves a buffer.
    pub threshold: Bytes,
    pub user: u32,
    pub program: u32,
    pub path: String,
    pub fails_if_refused: bool,
    /// It had a reservation before a restart.
    pub is_returning: bool,
}

impl Applicant {
    pub fn without_rule(opening: u64, direction: Direction, threshold: Bytes) -> Self {
        Self {
            opening,
            direction,
            rule: None,
            threshold,
            user: 0,
            program: 0,
            path: String::new(),
            fails_if_refused: false,
            is_returning: false,
        }
    }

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
pub enum Decision<Buffer> {
    Use(Buffer),
    /// The caller is to get a new buffer, and to [tell](Policy::assign) how that went.
    Admit,
    /// Its run has not reached its threshold.
    TooShort,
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

pub struct Assignment<Buffer> {
    pub buffer: Buffer,
    pub holder: Applicant,
    pub hold: Hold,
    pub files_served: u64,
    since: Time,
    used: Time,
}

impl<Buffer> Assignment<Buffer> {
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

pub struct Policy<Buffer> {
    pub assignments: Vec<Assignment<Buffer>>,
    pub refusals: Vec<Refusal>,
    /// How many files were ever refused.
    pub refused: u64,
    has_ended: fn(program: u32) -> bool,
}

impl<Buffer: Clone> Policy<Buffer> {
    pub fn new(has_ended: fn(u32) -> bool) -> Self {
        Self {
            assignments: Vec::new(),
            refusals: Vec::new(),
            refused: 0,
            has_ended,
        }
    }

    /// For each read or write, with the `run` that it belongs to.
    pub fn decide(&mut self, now: Time, applicant: &Applicant, run: Bytes) -> Decision<Buffer> {
        if let Some(assigned) = self
            .assignments
            .iter_mut()
            .find(|assigned| assigned.holder.is(applicant))
        {
            (assigned.hold, assigned.used) = (Hold::Open, now);
            return Decision::Use(assigned.buffer.clone());
        }
        if run < applicant.threshold {
            return Decision::TooShort;
        }
        if let Some(index) = self.spare_for(now, applicant) {
            self.refusals.retain(|old| !old.applicant.is(applicant));
            let assigned = &mut self.assignments[index];
            (assigned.holder, assigned.hold, assigned.used) = (applicant.clone(), Hold::Open, now);
            assigned.files_served += 1;
            return Decision::Use(assigned.buffer.clone());
        }
        match (self.refusals.iter_mut()).find(|old| old.applicant.is(applicant)) {
            Some(refusal) if now < refusal.retry => Decision::Refused,
            _ => Decision::Admit,
        }
    }

    /// The assignment of a closed file that `applicant` could take over: its program's own if there is one,
    /// and by preference that of the same folder.
    pub fn spare_for(&self, now: Time, applicant: &Applicant) -> Option<usize> {
        let is_own = |assigned: &Assignment<Buffer>| assigned.holder.program == applicant.program;
        let is_free = |assigned: &Assignment<Buffer>| match assigned.hold {
            Hold::Open => false,
            _ if is_own(assigned) => true,
            Hold::Closed if now - assigned.used >= HANDOVER => true,
            Hold::Closing | Hold::Closed => (self.has_ended)(assigned.holder.program),
        };
        (self.assignments.iter().enumerate())
            .filter(|(_, assigned)| {
                assigned.holder.has_the_terms_of(applicant) && is_free(assigned)
            })
            .max_by_key(|(_, assigned)| {
                (
                    is_own(assigned),
                    assigned.holder.folder() == applicant.folder(),
                )
            })
            .map(|(index, _)| index)
    }

    pub fn assign(&mut self, now: Time, applicant: &Applicant, buffer: Buffer) {
        self.refusals.retain(|old| !old.applicant.is(applicant));
        self.assignments.push(Assignment {
            buffer,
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
        for assigned in
            (self.assignments.iter_mut()).filter(|assigned| assigned.holder.opening == opening)
        {
            assigned.hold = Hold::Closing;
        }
    }

    pub fn close(&mut self, now: Time, opening: u64) {
        for assigned in
            (self.assignments.iter_mut()).filter(|assigned| assigned.holder.opening == opening)
        {
            // Having been held open in idleness is no use.
            assigned.since += now - assigned.used;
            (assigned.hold, assigned.used) = (Hold::Closed, now);
        }
        for refusal in (self.refusals.iter_mut()).filter(|it| it.applicant.opening == opening) {
            refusal.closed = Some(now);
        }
    }

    /// Gives up the buffers that have been idle for too long.
    pub fn expire(&mut self, now: Time) -> Vec<Buffer> {
        let closed = self.refusals.iter().filter(|it| it.closed.is_some());
        let mut surplus = closed.count().saturating_sub(MOST_REMEMBERED);
        self.refusals.retain(|refusal| {
            let is_old =
                (refusal.closed).is_some_and(|then| surplus > 0 || now - then > REMEMBERED_FOR);
            surplus = surplus.saturating_sub(is_old.into());
            !is_old
        });
        let expired = self
            .assignments
            .extract_if(.., |assigned| now >= assigned.expiry());
        expired.map(|assigned| assigned.buffer).collect()
    }
}
