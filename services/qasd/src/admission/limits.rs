//! What a disk's streams may take in all, and one user's share of that.
//!
//! Admitting one stream can change the terms of others, so the sums are taken from the table each time.

use std::time::Duration;

use das::Table;
use qas::Admitted;
use qasd_api::{Error, Refusal, Result};
use units::Bytes;

use super::Owner;
use crate::engine::MAX_STREAMS;

const BUFFER_MEMORY: Bytes = Bytes::gib(2);
/// A newcomer may have to wait for the end of the longest period.
const MAX_PERIOD: Duration = Duration::from_secs(8);
const SECOND: Duration = Duration::from_secs(1);

/// The period that a user who is not trusted gets for the one `asked`.
///
/// Of any two periods one must divide the other, so an odd one would shorten everybody's. A user
/// gets the longest that also fits the 1, 2 and 4 s from which admission chooses.
pub fn period(asked: Duration, table: &Table<Owner>) -> Duration {
    let parts = (1..=1000).filter(|&parts| SECOND / parts * parts == SECOND);
    let usual = [MAX_PERIOD, 4 * SECOND, 2 * SECOND].into_iter();
    let fits = |&period: &Duration| {
        let mut periods = table.entries().iter().map(|it| it.stream.terms.period);
        period <= asked && periods.all(|other| qas::are_harmonic(period, other))
    };
    // If none fits, a trusted client has chosen an odd one, and admission follows that.
    let found = usual.chain(parts.map(|parts| SECOND / parts)).find(fits);
    found.unwrap_or(asked.min(MAX_PERIOD))
}

/// Whether `owner` may have `stream` beside the others in the table.
pub fn check(table: &Table<Owner>, stream: &Admitted, owner: Owner, user_share: f64) -> Result<()> {
    let refuse = |reason| {
        Err(Error::Refused(Refusal {
            stream: stream.name.clone(),
            reason,
            bandwidth: None,
            quality: None,
        }))
    };
    let others = (table.entries().iter()).filter(|other| other.owner.id != owner.id);
    if others.clone().count() >= MAX_STREAMS {
        return refuse(format!("a disk takes at most {MAX_STREAMS} streams"));
    }
    let size = |owner: Owner| Bytes(owner.buffer.size() as u64);
    let left = BUFFER_MEMORY - others.clone().map(|other| size(other.owner)).sum();
    let needed = size(owner);
    if needed > left {
        return refuse(format!(
            "its buffer would take {needed}, and {left} is left for buffers"
        ));
    }

    let Some(uid) = owner.user.filter(|_| user_share < 1.0) else {
        return Ok(());
    };
    let (mut time, mut memory, mut streams) = (time_share(stream), needed, 1.0);
    for other in others.filter(|other| other.owner.user == owner.user) {
        time += time_share(&other.stream);
        memory += size(other.owner);
        streams += 1.0;
    }
    let shares = [
        ("the disk's time", time),
        (
            "the memory for buffers",
            memory.0 as f64 / BUFFER_MEMORY.0 as f64,
        ),
        (
            "the streams that a disk takes",
            streams / MAX_STREAMS as f64,
        ),
    ];
    match shares.into_iter().find(|&(_, share)| share > user_share) {
        None => Ok(()),
        Some((what, share)) => refuse(format!(
            "user {uid} would have {:.0}% of {what}, and the system's user_share is {:.0}%",
            (share * 100.0).ceil(),
            user_share * 100.0
        )),
    }
}

pub fn time_share(stream: &Admitted) -> f64 {
    (stream.terms.reservation).div_duration_f64(stream.terms.period)
}
