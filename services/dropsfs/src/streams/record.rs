//! The admission of a recording, which needs space as well as time (Reuther 2006, 4.2.2).

use std::sync::Arc;
use std::time::Duration;

use dropsfs_api::protocol::BUFFERED_PERIODS;
use dropsfs_api::{Error, block_size_for};
use ext2::{Changes, Claim, File, User};
use platform::Caller;
use qasd_api::Demand;
use units::{Bandwidth, Bytes, Direction};

use super::keeper::{self, Keeper, Tape};
use super::{ABSURD_BUFFER, Side, Stream, Streams, USUAL_PERIOD};
use super::{largest_allowed, largest_chosen, on_behalf};
use crate::failure::{Failure, Result, invalid};

/// For so long the ring still holds a packet that has been written. The client writes it again if a
/// restart comes before it is durable.
const HISTORY: Duration = Duration::from_secs(4);
/// How long a recording that comes back waits for its former self to be saved.
const HANDOVER: Duration = Duration::from_secs(10);
/// No request is smaller than a block of any volume, so that a gap is a whole number of blocks.
const SMALLEST_REQUEST: Bytes = Bytes::kib(4);

impl Streams {
    /// The stream begins at `from` in the file, which is zero unless it is coming back.
    pub fn record(
        &self,
        caller: Caller,
        file: &File,
        demand: Demand,
        from: Bytes,
        limit: Option<Bytes>,
    ) -> Result<Arc<Stream>> {
        let mut demand = on_behalf(caller, demand, Direction::Write)?;
        let stat = file.stat()?;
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
        let mut inner = self.admit(&demand)?;
        let request_size = inner.grant().request_size;
        let fits = from <= limit.unwrap_or(Bytes(u64::MAX / 2));
        if request_size < SMALLEST_REQUEST || !from.is_multiple_of(request_size) || !fits {
            return Err(misfit());
        }
        let patience = if demand.returning {
            HANDOVER
        } else {
            Duration::ZERO
        };
        let turn = self.turns.take(file.ino(), patience)?;
        let small_commits = self.commits.keep_small();

        // Large blocks let the file be played faster than it was recorded. If the free space is in
        // smaller pieces, the blocks shrink, and then the requests.
        let expected = limit.unwrap_or(demand.bandwidth.over(keeper::CLAIM_AHEAD));
        let block = chosen_block.or_else(|| block_size_for(expected));
        let mut block = block.unwrap_or_default().max(request_size);
        let user = User::new(caller.uid, caller.gid);
        let claim = loop {
            let least = keeper::least_ahead(inner.grant());
            let end = limit.unwrap_or_else(|| (from + least).round_up(block));
            let has_choice = file.stat()?.size == Bytes::ZERO;
            let shortage = match self.claim(file, &user, has_choice.then_some(block), from, end) {
                Err(shortage @ ext2::Error::NoSpace { .. }) => shortage,
                other => break other?,
            };
            let usage = self.volume.usage();
            let free = if caller.uid == 0 {
                usage.free
            } else {
                usage.available
            };
            let needed = limit.map_or(least, |limit| limit - from);
            if needed > free {
                return Err(Error::NoSpace { needed, free }.into());
            }
            block = Bytes(block.0 / 2);
            if !has_choice || block < demand.request_size.unwrap_or(SMALLEST_REQUEST) {
                return Err(shortage.into());
            }
            if block < inner.grant().request_size {
                inner.leave()?;
                demand.largest_request = Some(block);
                inner = self.admit(&demand).map_err(|_| Failure::from(shortage))?;
            }
        };
        if !demand.returning {
            file.sync()?;
        }

        let inner = Arc::new(inner);
        let keeper = Keeper::start(Tape {
            stream: Arc::clone(&inner),
            volume: Arc::clone(&self.volume),
            block: file.stat()?.block_size.max(inner.grant().request_size),
            file: file.clone(),
            claim,
            from,
            limit,
            _small_commits: small_commits,
            _turn: turn,
        })?;
        Ok(self.add(caller, &inner, Side::Recording(keeper)))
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
        let stream = self.device.disk().stream(&demand)?;

        // That was a guess, since admission chooses the period and the request size.
        let grant = stream.grant();
        demand.buffer = ring(grant.request_size * grant.requests.into(), asked.bandwidth);
        if demand.buffer.as_usize() <= grant.buffer.size() {
            return Ok(stream);
        }
        stream.leave()?;
        (demand.period, demand.request_size) = (Some(grant.period), Some(grant.request_size));
        Ok(self.device.disk().stream(&demand)?)
    }

    fn claim(
        &self,
        file: &File,
        user: &User,
        block_size: Option<Bytes>,
        from: Bytes,
        end: Bytes,
    ) -> ext2::Result<Claim> {
        let changes = Changes {
            block_size,
            ..Changes::default()
        };
        self.volume.change(file.ino(), &changes, user)?;
        file.claim(from..end)
    }
}
