//! The streams that share a period. Slack is worked out level by level, however many streams there are.

use std::time::Duration;

use units::Time;

use crate::work::Claims;

#[derive(Debug)]
pub(crate) struct Level {
    pub period: Duration,
    /// The next boundary, which is also one of every shorter level. Never, while no member runs.
    pub end: Time,
    /// The streams' indices, the highest rank first.
    pub members: Vec<u32>,
    /// What the members still need of this period.
    pub claims: Claims,
    /// What they will need of each period after it.
    pub future: Claims,
    /// The period has begun, and its requests may not all have been submitted.
    pub filling: bool,
    /// How many members have been told that it has begun.
    pub announced: usize,
}

impl Level {
    pub fn new(period: Duration) -> Self {
        Self {
            period,
            end: Time::NEVER,
            members: Vec::new(),
            claims: Claims::default(),
            future: Claims::default(),
            filling: false,
            announced: 0,
        }
    }

    pub fn is_running(&self) -> bool {
        self.end != Time::NEVER
    }

    /// What this period needs, counting in full the requests that may yet be submitted.
    pub fn present(&self) -> Claims {
        match self.filling {
            true => self.claims + self.future,
            false => self.claims,
        }
    }

    /// The first boundary from `time` on, among those to come.
    pub fn boundary_from(&self, time: Time) -> Time {
        boundary_from(time.max(self.end), self.end, self.period)
    }
}

/// The first moment from `time` on that lies a whole number of periods before or after `anchor`.
pub(crate) fn boundary_from(time: Time, anchor: Time, period: Duration) -> Time {
    let ahead = i128::from(anchor.as_nanos()) - i128::from(time.as_nanos());
    time + Duration::from_nanos(ahead.rem_euclid(period.as_nanos() as i128) as u64)
}
