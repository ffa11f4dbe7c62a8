//! What keeps one user's streams from costing the others more than that user's share.

use std::time::Duration;

use dsi::Shape;
use platform::Quota;
use qas::Admitted;
use qasd_api::Result;

use super::{BUFFER_MEMORY, Member, refuse, time_share};
use crate::engine::MAX_STREAMS;

/// A newcomer may have to wait for the end of the longest period.
const MAX_PERIOD: Duration = Duration::from_secs(8);
const SECOND: Duration = Duration::from_secs(1);

/// A user is `None` if it is root or qasd's own, whom nothing here binds.
pub struct Users {
    /// The most of the disk's time, streams and buffer memory that one can have.
    share: f64,
    admissions: Quota,
}

impl Users {
    pub fn new(share: f64) -> Self {
        Self {
            share,
            admissions: Quota::per_user(1),
        }
    }

    /// Runs one of a user's admissions at a time, so that others wait behind one at most.
    pub fn in_turn<T>(&self, user: Option<u32>, ask: impl FnOnce() -> T) -> T {
        let _permit = user.map(|uid| self.admissions.take(uid));
        ask()
    }

    /// The period that `user` gets for the one `asked`.
    ///
    /// Of any two periods one must divide the other, so an odd one would shorten everybody's. A user
    /// gets the longest that also fits the 1, 2 and 4 s from which admission chooses.
    pub fn period(&self, user: Option<u32>, asked: Duration, others: &[Member]) -> Duration {
        if user.is_none() || self.share >= 1.0 {
            return asked;
        }
        let parts = (1..=1000).filter(|&parts| SECOND / parts * parts == SECOND);
        let usual = [MAX_PERIOD, 4 * SECOND, 2 * SECOND].into_iter();
        let fits = |&period: &Duration| {
            let mut periods = others.iter().map(|other| other.admitted.terms.period);
            period <= asked && periods.all(|other| are_harmonic(period, other))
        };
        // If none fits, a trusted client has chosen an odd one, and admission follows that.
        let found = usual.chain(parts.map(|parts| SECOND / parts)).find(fits);
        found.unwrap_or(asked.min(MAX_PERIOD))
    }

    /// Whether `user` may have `admitted` and its `buffer`, beside what is theirs of `others`.
    pub fn check<'a>(
        &self,
        user: Option<u32>,
        others: impl Iterator<Item = &'a Member>,
        admitted: &Admitted,
        buffer: Shape,
    ) -> Result<()> {
        let Some(uid) = user.filter(|_| self.share < 1.0) else {
            return Ok(());
        };
        let (mut time, mut memory, mut streams) = (time_share(admitted), buffer.size(), 1);
        for member in others.filter(|member| member.user == user) {
            time += time_share(&member.admitted);
            memory += member.buffer.size();
            streams += 1;
        }
        let memory = memory as f64 / BUFFER_MEMORY.0 as f64;
        let streams = f64::from(streams) / MAX_STREAMS as f64;
        let shares = [
            ("the disk's time", time),
            ("the memory for buffers", memory),
            ("the streams that a disk takes", streams),
        ];
        match shares.into_iter().find(|&(_, share)| share > self.share) {
            None => Ok(()),
            Some((what, share)) => Err(refuse(
                &admitted.name,
                format!(
                    "user {uid} would have {:.0}% of {what}, and the system's user_share is {:.0}%",
                    (share * 100.0).ceil(),
                    self.share * 100.0
                ),
            )),
        }
    }
}

fn are_harmonic(one: Duration, other: Duration) -> bool {
    let (shorter, longer) = (one.min(other), one.max(other));
    longer.as_nanos().is_multiple_of(shorter.as_nanos())
}
