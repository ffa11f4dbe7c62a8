//! The Dynamic Active Subset: the requests that may go next.
//!
//! It is as wide as the promises allow, since the more there is to choose from, the less the disk
//! seeks. As slack runs out it sheds, in this order: best effort and surplus, streams that have
//! spent their budget, the other soft streams from the lowest rank up, and hard work that can wait.

use std::time::Duration;

use units::Time;

use crate::level::Level;
use crate::slack::Outlook;
use crate::stream::{Standing, Stream};
use crate::timetable::Timetable;
use crate::{Kind, Surplus};

/// Which of a level's streams are in the subset.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Gate {
    /// All of the hard streams.
    pub hard: bool,
    /// Also the first so many members, if their standing is no weaker than `standing`.
    pub ranks: usize,
    pub standing: Standing,
}

impl Gate {
    pub fn down_to(standing: Standing) -> Self {
        Self {
            hard: true,
            ranks: usize::MAX,
            standing,
        }
    }
}

/// It holds at least one request whenever any may run at all.
#[derive(Debug, Default)]
pub(crate) struct Subset {
    /// One for each level.
    pub gates: Vec<Gate>,
    /// Requests with a deadline up to this.
    pub deadlines: Time,
    pub best_effort: bool,
}

impl Subset {
    #[inline]
    pub fn holds(&self, stream: &Stream) -> bool {
        let gate = &self.gates[stream.level];
        (stream.rank < gate.ranks && stream.standing <= gate.standing)
            || (gate.hard && stream.is_hard())
    }

    pub fn form(&mut self, timetable: &Timetable, now: Time) {
        self.gates.clear();
        self.gates.resize(timetable.levels.len(), Gate::default());
        (self.deadlines, self.best_effort) = (Time::ZERO, false);
        match timetable.settings.kind {
            Kind::Drops => self.keep_promises(timetable, now),
            Kind::Thesis => self.follow_the_thesis(timetable, now),
            Kind::Priority => self.follow_priorities(timetable),
            Kind::None => self.open(Surplus::Run),
        }
    }

    pub fn open(&mut self, surplus: Surplus) {
        self.gates.fill(Gate::down_to(match surplus {
            Surplus::Run => Standing::Ahead,
            Surplus::Drop => Standing::Behind,
        }));
        (self.deadlines, self.best_effort) = (Time::NEVER, true);
    }

    fn keep_promises(&mut self, timetable: &Timetable, now: Time) {
        let margin = |period: Duration| timetable.blocking + timetable.headroom(period);
        if let Some(due) = timetable.first_at_risk(now, margin) {
            for (gate, level) in self.gates.iter_mut().zip(&timetable.levels) {
                gate.hard = level.end <= due;
            }
            self.deadlines = due;
            return;
        }

        let levels = timetable.levels.iter().enumerate();
        let levels = levels.filter(|(_, level)| level.has_soft_streams());
        for (number, level) in levels.clone() {
            let outlook = timetable.outlook(level.end, level.end, Standing::Entitled, level.period);
            let time = level.end - (now + timetable.blocking);
            if outlook.is_queued && !outlook.total.fits(time) {
                if !self.hurry_deadlines(timetable, now, number, Standing::Entitled) {
                    self.close_below(timetable, number, Standing::Entitled, level.end);
                    self.gates[number].ranks = ranks_that_fit(timetable, level, outlook, time);
                }
                return;
            }
        }
        // Later deadlines come after debts and before best effort, since they were accepted on the
        // slack of this period too. The earliest go first: slack that went to a later one would
        // leave them to be made up at the soft streams' cost.
        let ends = timetable.deadlines.first().zip(timetable.deadlines.last());
        let ends = ends.map(|(&earliest, &latest)| (earliest, latest));
        for (earliest, latest) in [(Time::ZERO, Time::ZERO)].into_iter().chain(ends) {
            for (number, level) in levels.clone() {
                let counted = level.end.max(latest);
                let outlook = timetable.outlook(level.end, counted, Standing::Behind, level.period);
                let time = level.end - (now + margin(level.period));
                if outlook.is_queued && !outlook.surely_fits(time) {
                    if !self.hurry_deadlines(timetable, now, number, Standing::Behind) {
                        self.close_below(
                            timetable,
                            number,
                            Standing::Behind,
                            level.end.max(earliest),
                        );
                    }
                    return;
                }
            }
        }
        self.open(timetable.settings.surplus);
    }

    /// Level `number` is short of time, and would put off the deadlines within its period. If that
    /// would crowd the coming periods of a shorter level, they go first. Says whether they do.
    fn hurry_deadlines(
        &mut self,
        timetable: &Timetable,
        now: Time,
        number: usize,
        standing: Standing,
    ) -> bool {
        let (end, deadlines) = (timetable.levels[number].end, &timetable.deadlines);
        let within = &deadlines[..deadlines.partition_point(|&due| due < end)];
        let is_crowded = |level: &Level| {
            let crowds = |&due: &Time| {
                let outlook = timetable.outlook(due, due, Standing::Behind, level.period);
                !outlook.surely_fits(due - (now + timetable.blocking))
            };
            level.has_soft_streams() && within.iter().filter(|&&due| due > level.end).any(crowds)
        };
        let Some(shorter) = timetable.levels[..number].iter().position(is_crowded) else {
            return false;
        };
        let allowed = timetable.levels[shorter].end.max(within[0]);
        self.close_below(timetable, shorter, standing, allowed);
        true
    }

    /// Leaves in only what level `number` is waiting for.
    fn close_below(
        &mut self,
        timetable: &Timetable,
        number: usize,
        standing: Standing,
        deadlines: Time,
    ) {
        self.deadlines = deadlines;
        let end = timetable.levels[number].end;
        self.gates[..=number].fill(Gate::down_to(standing));
        for (gate, level) in self.gates.iter_mut().zip(&timetable.levels) {
            gate.hard |= level.end <= end || level.behind_pace(end).is_some();
        }
    }
}

/// A stream is in if all that ranks above it can wait for one request (Reuther 2006, Eq. 3.45).
/// So are its equals: if time runs out it does not matter which of them loses, and the choice saves seeks.
fn ranks_that_fit(timetable: &Timetable, level: &Level, outlook: Outlook, time: Duration) -> usize {
    let (mut above, mut soft_above) = (outlook.total, level.claims.entitled);
    let last = level.members.iter().rposition(|&index| {
        let claim = timetable.stream(index).claims.entitled;
        (above, soft_above) = (above - claim, soft_above - claim);
        claim.is_some() && (above.fits(time) || !(soft_above + outlook.hard).is_some())
    });
    let precedence = |&index: &u32| timetable.stream(index).precedence();
    last.map_or(0, |rank| {
        let (least, below) = (precedence(&level.members[rank]), &level.members[rank..]);
        rank + below.partition_point(|index| precedence(index) == least)
    })
}
