//! How much time the promises leave (Reuther 2006, 3.3.1), over every deadline ahead.
//!
//! Periods that have yet to begin are counted as an even flow of work. That is exact at their
//! boundaries and too much in between. Admission keeps the flow below the disk's capacity, so slack
//! only ever shrinks where queued work falls due, and those few moments are all that need a test.

use std::time::Duration;

use units::Time;

use crate::level::Level;
use crate::stream::Standing;
use crate::timetable::Timetable;
use crate::work::{Claims, Work, nanos};

/// A deadline that is further off is brought forward to this, so that no newcomer waits long for it.
const FURTHEST_DEADLINE: Duration = Duration::from_secs(8);

/// The work that is likely to be needed by some moment.
#[derive(Clone, Copy, Default)]
pub(crate) struct Outlook {
    /// Queued work of hard streams, and requests with a deadline.
    pub hard: Work,
    pub total: Work,
    /// Whether any of it could be started now.
    pub is_queued: bool,
}

impl Outlook {
    /// Requests get slower as there are fewer to choose from, so best effort leaves them a tenth more.
    pub fn surely_fits(&self, time: Duration) -> bool {
        (self.total * 1.1).fits(time)
    }
}

impl Timetable {
    /// The first hard deadline that could not wait `delay(period)` from `now`, if the worst happens.
    pub fn first_at_risk(&self, now: Time, delay: impl Fn(Duration) -> Duration) -> Option<Time> {
        let at_risk = |&(due, period): &(Time, Duration)| {
            now + self.worst_case_until(due) + delay(period) > due
        };
        let levels = self.running_levels();
        let busy = levels.filter(|level| !level.present().worst_case.is_zero());
        let period_end = busy.map(|level| (level.end, level.period)).find(at_risk);
        let mut deadlines = self.deadlines.iter().map(|&due| (due, Duration::MAX));
        let risks = period_end.into_iter().chain(deadlines.find(at_risk));
        risks.map(|(due, _)| due).min()
    }

    fn worst_case_until(&self, due: Time) -> Duration {
        let of_level = |level: &Level| {
            let flow = level.future.worst_case.as_nanos() * (due - level.end).as_nanos();
            let flow = flow.div_ceil(level.period.as_nanos());
            level.present().worst_case + Duration::from_nanos(flow as u64)
        };
        let levels = self.levels.iter().filter(|level| level.end <= due);
        levels.map(of_level).sum::<Duration>() + self.deadline_work(due)
    }

    fn deadline_work(&self, due: Time) -> Duration {
        self.lone_worst_case * self.deadlines.partition_point(|&other| other <= due) as u32
    }

    /// What is needed by `due`: hard work, the requests with `deadlines` up to then, and the soft work
    /// of at least this `standing` and at most this `period`.
    pub fn outlook(
        &self,
        due: Time,
        deadlines: Time,
        standing: Standing,
        period: Duration,
    ) -> Outlook {
        let mut hard = Work::new(self.deadline_work(deadlines), Duration::ZERO);
        let (mut soft, mut to_come) = (Work::default(), Work::default());
        for level in self.running_levels() {
            if level.end > due {
                hard = hard + level.behind_pace(due);
                continue;
            }
            let periods = nanos(due - level.end) / nanos(level.period);
            hard = hard + level.present().hard;
            to_come = to_come + level.future.hard * periods;
            if level.period <= period {
                soft = soft + level.present().soft(standing);
                to_come = to_come + level.future.soft(standing) * periods;
            }
        }
        Outlook {
            hard,
            total: hard + soft + to_come,
            is_queued: (hard + soft).is_some(),
        }
    }

    /// Whether all hard work is sure to be in time, if the disk is taken until `free`.
    pub fn keeps_hard_promises(&self, free: Time) -> bool {
        self.keeps_hard_promises_with(free, |_| Duration::ZERO)
    }

    fn keeps_hard_promises_with(&self, free: Time, margin: impl Fn(Duration) -> Duration) -> bool {
        // The request in the way may be longer than admission allows for: a lengthened one, or one
        // of a stream that has left. So a period that begins before it ends needs a test too.
        let survives = |level: &Level| {
            let due = level.end + level.period;
            level.future.worst_case.is_zero()
                || free + self.worst_case_until(due) + margin(level.period) <= due
        };
        let mut delayed = self.levels.iter().filter(|level| level.end < free);
        delayed.all(survives) && self.first_at_risk(free, margin).is_none()
    }

    /// Whether best effort may take the disk until `free`, however far off that is.
    pub fn can_wait_until(&self, free: Time) -> bool {
        let headroom = |period| self.headroom(period);
        let is_content = |level: &Level| {
            let by = |due: Time| {
                let outlook = self.outlook(due, Time::NEVER, Standing::Behind, level.period);
                (
                    outlook.is_queued,
                    outlook.surely_fits(due - (free + headroom(level.period))),
                )
            };
            let (is_queued, fits) = by(level.end);
            (fits || !is_queued) && (free <= level.end || by(level.end + level.period).1)
        };
        self.keeps_hard_promises_with(free, headroom)
            && self
                .levels
                .iter()
                .filter(|level| level.has_soft_streams())
                .all(is_content)
            && self.deferrals().all(|from| free <= from)
    }

    /// How early work of this period aims to be done.
    pub fn headroom(&self, period: Duration) -> Duration {
        self.settings.headroom.min(period / 4)
    }

    /// Whether the soft streams whose periods end after `after` have the time that they are owed.
    /// None needs to be done before `by`.
    pub fn keeps_soft_promises(&self, free: Time, after: Time, by: Time) -> bool {
        let soft = |level: &&Level| level.present().owed.is_some() || level.future.owed.is_some();
        let levels = self.running_levels().filter(|level| level.end > after);
        levels.filter(soft).all(|level| {
            let due = level.end.max(by);
            let outlook = self.outlook(due, Time::NEVER, Standing::Behind, Duration::MAX);
            outlook.total.fits(due - free)
        })
    }

    /// The acceptance test. It books `count` requests, and returns the deadline that they are held to.
    pub fn accept(&mut self, free: Time, deadline: Time, count: usize) -> Option<Time> {
        let furthest = self.deferrals().fold(free + FURTHEST_DEADLINE, Time::min);
        let deadline = deadline.min(furthest);
        self.book(deadline, count);
        if self.keeps_hard_promises(free) && self.keeps_soft_promises(free, Time::ZERO, deadline) {
            return Some(deadline);
        }
        (0..count).for_each(|_| self.unbook(deadline));
        None
    }

    /// Books `count` requests on the time of the hard stream `share`'s next period (Reuther 2006, 3.1.2).
    pub fn borrow(&mut self, share: u32, now: Time, deadline: Time, count: usize) -> Option<Time> {
        let stream = self.stream(share);
        let level = &self.levels[stream.level];
        let due = level.boundary_from(now) + level.period;
        let lent = stream.lent_of(due) + self.lone_worst_case * u32::try_from(count).ok()?;
        if !stream.is_hard() || lent > stream.terms.worst_case * stream.granted || due > deadline {
            return None;
        }
        self.update(share, |stream| {
            (stream.lent, stream.lent_until) = (lent, due)
        });
        self.book(due, count);
        Some(due)
    }

    fn book(&mut self, deadline: Time, count: usize) {
        let place = self.deadlines.partition_point(|&other| other <= deadline);
        self.deadlines
            .resize(self.deadlines.len() + count, deadline);
        self.deadlines[place..].rotate_right(count);
    }

    pub fn unbook(&mut self, deadline: Time) {
        if let Ok(place) = self.deadlines.binary_search(&deadline) {
            self.deadlines.remove(place);
        }
    }
}

impl Level {
    pub fn has_soft_streams(&self) -> bool {
        self.is_running() && (self.future.owed.is_some() || self.claims.owed.is_some())
    }

    /// The hard work that has to be done by `time` if it is to be spread evenly over the period.
    /// Left to the end, it would take a whole short period away from the soft streams.
    pub fn behind_pace(&self, time: Time) -> Work {
        let to_come = nanos(self.end - time) / nanos(self.period);
        (self.claims.hard - self.future.hard * to_come).or_nothing()
    }
}

impl Claims {
    pub fn soft(&self, standing: Standing) -> Work {
        match standing {
            Standing::Entitled => self.entitled,
            _ => self.owed,
        }
    }
}
