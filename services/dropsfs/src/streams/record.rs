//! The admission of a recording, which needs space as well as time (Reuther 2006, 4.2.2).

use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use dropsfs_api::protocol::BUFFERED_PERIODS;
use dropsfs_api::{Error, block_size_for};
use ext2::{Changes, Claim, File, Ino, User};
use platform::{Caller, Errno, lock};
use qasd_api::Demand;
use units::{Bandwidth, Bytes, Direction};

use super::recorder::{self, Exclusive, Recorder, Target};
use super::requests::{self, SMALLEST_REQUEST};
use super::{ABSURD_BUFFER, Side, Stream, Streams, USUAL_PERIOD};
use super::{largest_allowed, largest_chosen, on_behalf};
use crate::data::{OpenFile, direct};
use crate::failure::{Failure, Result, invalid};

/// For so long the ring still holds a packet that has been written. The client writes it again if a
/// restart comes before it is durable.
const HISTORY: Duration = Duration::from_secs(4);
/// How long a recording that comes back waits for its former self to be durable.
const HANDOVER: Duration = Duration::from_secs(10);

impl Streams {
    /// The stream begins at `from` in the file, which is zero unless it is coming back.
    pub fn record(
        &self,
        caller: Caller,
        open: &OpenFile,
        demand: Demand,
        from: Bytes,
        limit: Option<Bytes>,
    ) -> Result<Arc<Stream>> {
        let mut demand = on_behalf(caller, demand, Direction::Write)?;
        let (inode, stat) = (&open.inode, open.inode.stat()?);
        if stat.size > Bytes::ZERO && !demand.returning {
            return Err(invalid("a recording needs an empty file"));
        }
        let misfit = || {
            invalid(format!(
                "a recording goes in whole requests of at least {SMALLEST_REQUEST}"
            ))
        };
        if demand
            .request_size
            .is_some_and(|size| size < SMALLEST_REQUEST)
        {
            return Err(misfit());
        }
        let chosen_block = Some(stat.block_size).filter(|&size| size > SMALLEST_REQUEST);
        demand.largest_request =
            Some(largest_allowed(&demand).min(chosen_block.unwrap_or(ext2::MAX_BLOCK_SIZE)));
        let inner = self.admit(&demand)?;
        let request_size = inner.grant().request_size;
        let fits = from <= limit.unwrap_or(Bytes(u64::MAX / 2));
        if request_size < SMALLEST_REQUEST || !from.is_multiple_of(request_size) || !fits {
            return Err(misfit());
        }
        let exclusive = self.exclude_others(stat.ino, demand.returning)?;
        let small_commits = self.store.commits.keep_small();

        // Large blocks let the file be played faster than it was recorded.
        if inode.stat()?.size == Bytes::ZERO {
            let expected = limit.unwrap_or(demand.bandwidth.over(recorder::CLAIM_AHEAD));
            let block = chosen_block.or_else(|| block_size_for(expected));
            let changes = Changes {
                block_size: Some(block.unwrap_or_default().max(request_size)),
                ..Changes::default()
            };
            // One that was emptied while a reader still has its old blocks keeps their size.
            _ = inode.change(&changes, &User::new(caller.uid, caller.gid));
        }
        let least = (from + recorder::least_ahead(inner.grant())).round_up(request_size);
        let end = limit.unwrap_or(least);
        let reaches = |claimed: Range<Bytes>| (claimed.start..=claimed.end).contains(&from);
        let former = lock(&inode.recording).upgrade();
        let claim = match former.filter(|it| demand.returning && reaches(it.range())) {
            Some(former) => former,
            None => Arc::new(claim(&open.file, from..end)?),
        };
        *lock(&inode.recording) = Arc::downgrade(&claim);
        let extents = direct::stored(claim.within(from..claim.range().end), from);
        let inner = Arc::new(requests::fit(inner, &demand, &extents, |it| {
            self.admit(it)
        })?);
        open.file.drop_privileges(caller.uid == 0)?;
        if !demand.returning {
            open.file.sync()?;
        }

        let target = Target {
            stream: Arc::clone(&inner),
            inode: Arc::clone(inode),
            file: open.file.clone(),
            claim,
            from,
            limit,
            _small_commits: small_commits,
            _exclusive: exclusive,
        };
        let recorder = Recorder::start(target, demand.bandwidth)?;
        Ok(self.add(caller, &inner, Side::Recording(recorder)))
    }

    fn exclude_others(&self, ino: Ino, is_returning: bool) -> Result<Exclusive> {
        let limit = if is_returning {
            HANDOVER
        } else {
            Duration::ZERO
        };
        if !(self
            .recorded
            .wait_until_within(limit, |files| !files.contains(&ino)))
        .insert(ino)
        {
            let (errno, cause) = (Errno::BUSY, "the file is being recorded already".into());
            return Err(Error::Volume { errno, cause }.into());
        }
        let recorded = Arc::clone(&self.recorded);
        Ok(Exclusive { recorded, ino })
    }

    /// Asks qasd for a stream whose ring has room for the history.
    fn admit(&self, asked: &Demand) -> Result<qasd_api::Stream> {
        let ring = |period: Bytes, bandwidth: Bandwidth| {
            let working = period.min(ABSURD_BUFFER) * BUFFERED_PERIODS.into();
            asked.buffer.max(working) + bandwidth.over(HISTORY).min(ABSURD_BUFFER)
        };
        let mut demand = asked.clone();
        let period = asked.bandwidth.over(asked.period.unwrap_or(USUAL_PERIOD));
        let rounding = largest_chosen(asked).min(period);
        demand.buffer = ring(period.min(ABSURD_BUFFER) + rounding, asked.bandwidth);
        let stream = self.store.device.disk().stream(&demand)?;

        // That was a guess, since admission chooses the period and the request size.
        let grant = stream.grant();
        demand.buffer = ring(grant.request_size * grant.requests.into(), asked.bandwidth);
        if demand.buffer.as_usize() <= grant.buffer.size() {
            return Ok(stream);
        }
        stream.leave()?;
        (demand.period, demand.request_size) = (Some(grant.period), Some(grant.request_size));
        Ok(self.store.device.disk().stream(&demand)?)
    }
}

fn claim(file: &File, range: Range<Bytes>) -> Result<Claim> {
    let needed = range.end - range.start;
    file.claim(range).map_err(|error| match error {
        ext2::Error::NoSpace { free, .. } => Error::NoSpace { needed, free }.into(),
        other => Failure::from(other),
    })
}
