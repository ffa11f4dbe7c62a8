//! Streams (Reuther 2006, 4.3.1): their admission and their controls. qasd moves the data.

mod play;
mod record;
mod recorder;
mod requests;

use std::collections::BTreeSet;
use std::sync::{Arc, Mutex, Weak};
use std::time::Duration;

use ext2::Ino;
use platform::{Caller, Monitor, lock};
use qasd_api::{Account, Demand, Grant, StreamId};
use units::{Bandwidth, Bytes, Direction};

use crate::data::{Store, direct};
use crate::failure::{Failure, Result, invalid};
use recorder::Recorder;

/// The periods that admission chooses where a client names none.
const USUAL_PERIOD: Duration = Duration::from_secs(1);
const LONGEST_CHOSEN_PERIOD: Duration = Duration::from_secs(4);
/// Keeps sums of sizes from overflowing. Admission refuses far less.
const ABSURD_BUFFER: Bytes = Bytes::gib(1 << 20);

pub struct Streams {
    store: Arc<Store>,
    admitted: Mutex<Vec<Weak<Stream>>>,
    /// The files that are being recorded.
    recorded: Arc<Monitor<BTreeSet<Ino>>>,
}

/// An admitted stream. Dropping it ends it.
pub struct Stream {
    caller: Caller,
    id: StreamId,
    /// Its side holds this only until it ends, so that the buffer's memory goes with the reservation.
    inner: Weak<qasd_api::Stream>,
    side: Side,
}

enum Side {
    /// With the extents, which no other file gets while the disk may read them.
    Playback(Mutex<Option<(Arc<qasd_api::Stream>, direct::Read)>>),
    Recording(Arc<Recorder>),
}

impl Streams {
    pub fn new(store: &Arc<Store>) -> Self {
        Self {
            store: Arc::clone(store),
            admitted: Mutex::default(),
            recorded: Arc::default(),
        }
    }

    /// Starts `stream` together with others of the same process, and says how soon.
    pub fn start(&self, stream: &Stream, mut with: Vec<StreamId>) -> Result<Duration> {
        with.sort();
        with.dedup();
        let all = self.all();
        let find = |id: &StreamId| {
            // The newest counts, since a qasd that is restarted gives the same names out again.
            let other = (all.iter()).rfind(|other| other.is_beside(stream) && other.id == *id);
            let other = other.ok_or(Failure::UnknownId)?;
            other.account().and_then(|_| other.inner())
        };
        let others = with.iter().map(find).collect::<Result<Vec<_>>>()?;
        let others = Vec::from_iter(others.iter().map(Arc::as_ref));
        let started = stream.inner()?.start_with(&others).map_err(Failure::from);
        if let Err(Failure::Restart) = started {
            // Their client asks each how it is, before a recorder would have noticed.
            let is_one = |it: &&Arc<Stream>| it.id == stream.id || with.contains(&it.id);
            let group = all.iter().filter(|it| it.is_beside(stream)).filter(is_one);
            let recorders = group.filter_map(|it| it.recorder().ok());
            recorders.for_each(|it| it.note(Err(Failure::Restart)));
        }
        started
    }

    /// Returns once the disk has done with every stream, and every recording is durable.
    pub fn end_all(&self) {
        self.all().iter().for_each(|stream| stream.end());
        drop(self.recorded.wait_until(|files| files.is_empty()));
    }

    fn all(&self) -> Vec<Arc<Stream>> {
        lock(&self.admitted)
            .iter()
            .filter_map(Weak::upgrade)
            .collect()
    }

    fn add(&self, caller: Caller, inner: &Arc<qasd_api::Stream>, side: Side) -> Arc<Stream> {
        let stream = Arc::new(Stream {
            caller,
            id: inner.grant().id,
            inner: Arc::downgrade(inner),
            side,
        });
        let mut admitted = lock(&self.admitted);
        admitted.retain(|stream| stream.strong_count() > 0);
        admitted.push(Arc::downgrade(&stream));
        stream
    }
}

impl Stream {
    pub fn grant(&self) -> Result<Grant> {
        Ok(self.inner()?.grant())
    }

    pub fn lend(&self, offset: u64) -> Result<platform::Mapping> {
        Ok(self.inner()?.buffer().lend(offset)?)
    }

    pub fn change(&self, bandwidth: Bandwidth) -> Result<Grant> {
        let inner = self.inner()?;
        match &self.side {
            Side::Playback(held) => {
                let extents = lock(held).as_ref().map(|(_, read)| read.extents());
                requests::change(&inner, bandwidth, &extents.unwrap_or_default())
            }
            Side::Recording(recorder) => recorder.change(&inner, bandwidth),
        }
    }

    pub fn account(&self) -> Result<Account> {
        match &self.side {
            Side::Playback(_) => Ok(self.inner()?.progress()?.account),
            Side::Recording(recorder) => Ok(recorder.recorded()?.account),
        }
    }

    pub fn recorder(&self) -> Result<&Recorder> {
        match &self.side {
            Side::Playback(_) => Err(invalid("this stream is not a recording")),
            Side::Recording(recorder) => Ok(recorder),
        }
    }

    /// Whether one process has both. Those that have no number here are told apart by their users.
    fn is_beside(&self, other: &Self) -> bool {
        let (own, other) = (self.caller, other.caller);
        own.pid == other.pid && (own.pid != 0 || own.uid == other.uid)
    }

    pub fn inner(&self) -> Result<Arc<qasd_api::Stream>> {
        if let Side::Recording(recorder) = &self.side {
            recorder.recorded()?;
        }
        self.inner
            .upgrade()
            .ok_or_else(|| invalid("the stream has ended"))
    }

    pub fn end(&self) {
        match &self.side {
            // This fails only if qasd has ended, and then it reads no more either.
            Side::Playback(held) => {
                let mut held = lock(held);
                _ = held.as_ref().map(|(inner, _)| inner.leave());
                *held = None;
            }
            Side::Recording(recorder) => recorder.end(),
        }
    }
}

impl Drop for Stream {
    fn drop(&mut self) {
        self.end();
    }
}

/// A client's `demand`, as dropsfs makes it on the client's behalf.
fn on_behalf(caller: Caller, mut demand: Demand, direction: Direction) -> Result<Demand> {
    if demand.direction != direction {
        return Err(invalid(format!(
            "this needs a demand for a {direction} stream"
        )));
    }
    if let Some(size) = demand.request_size
        && !(size.0.is_power_of_two() && (Bytes::kib(1)..=ext2::MAX_BLOCK_SIZE).contains(&size))
    {
        return Err(invalid(format!(
            "a file cannot be streamed in requests of {size}; use a power of two up to {}",
            ext2::MAX_BLOCK_SIZE
        )));
    }
    demand.user = Some(caller.uid);
    demand.buffer = demand.buffer.min(ABSURD_BUFFER);
    demand.largest_request = Some(largest_allowed(&demand));
    Ok(demand)
}

fn largest_allowed(demand: &Demand) -> Bytes {
    (demand.largest_request).map_or(ext2::MAX_BLOCK_SIZE, |size| size.min(ext2::MAX_BLOCK_SIZE))
}

/// The largest request that admission may choose for `demand`.
fn largest_chosen(demand: &Demand) -> Bytes {
    let period = demand.period.unwrap_or(LONGEST_CHOSEN_PERIOD);
    let all_at_once = demand.bandwidth.over(period).min(largest_allowed(demand));
    (demand.request_size).unwrap_or(Bytes(all_at_once.0.next_power_of_two()))
}
