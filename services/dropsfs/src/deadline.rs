//! Reads and writes with a deadline (Reuther 2006, 4.3.2).
//!
//! They pass the cache by, as streams do, so that each is a known set of disk requests on which qasd's
//! acceptance test can decide.

use std::ops::Range;
use std::sync::Mutex;

use dropsfs_api::{Error, LONGEST_WITH_DEADLINE};
use ext2::{BlockDevice, Extent, File};
use platform::{Errno, clock, lock, process};
use units::{Bytes, Direction, Time};

use crate::device::{Deadline, Device, Run};
use crate::failure::Result;

/// Each request in progress has one of qasd's queues, of which the volume's own transfers need some.
const MOST_IN_PROGRESS: usize = 128;
const MOST_OF_ONE_USER: usize = 16;

/// The user of each request in progress.
#[derive(Default)]
pub struct InProgress(Mutex<Vec<u32>>);

impl InProgress {
    /// Runs a `request`, unless there are too many. Half of the places are kept for trusted users.
    pub fn with_one_more<T>(&self, user: u32, request: impl FnOnce() -> Result<T>) -> Result<T> {
        let mut users = lock(&self.0);
        let own = users.iter().filter(|&&other| other == user).count();
        let has_room = match process::is_trusted(user) {
            true => users.len() < MOST_IN_PROGRESS,
            false => users.len() < MOST_IN_PROGRESS / 2 && own < MOST_OF_ONE_USER,
        };
        if !has_room {
            return Err(Error::DeadlineRefused.into());
        }
        users.push(user);
        drop(users);

        let outcome = request();
        let mut users = lock(&self.0);
        if let Some(index) = users.iter().position(|&other| other == user) {
            users.swap_remove(index);
        }
        outcome
    }
}

/// As much of `size` bytes from `offset` as the file has.
pub fn read(
    device: &Device,
    file: &File,
    deadline: Deadline,
    offset: Bytes,
    size: usize,
) -> Result<Vec<u8>> {
    let asked = range(deadline.time, offset, size)?;
    let extents = file.extents(asked.clone())?;
    let asked = asked.start..asked.end.min(extents.file_size());
    if asked.is_empty() {
        return Ok(Vec::new());
    }
    let whole = widen(&asked, device.sector_size());
    let runs = runs(extents.within(whole.clone()), whole.start);
    let mut data = vec![0; (whole.end - whole.start).as_usize()];
    if device.transfer_by(deadline, Direction::Read, &runs, &mut data)? < runs.len() {
        return Err(Error::DeadlineRefused.into());
    }
    data.truncate((asked.end - whole.start).as_usize());
    data.drain(..(asked.start - whole.start).as_usize());
    Ok(data)
}

/// Says how much was written. `readable` is the same file, and `block` the volume's block size.
pub fn write(
    device: &Device,
    [file, readable]: [&File; 2],
    block: Bytes,
    deadline: Deadline,
    offset: Bytes,
    data: &[u8],
) -> Result<usize> {
    let asked = range(deadline.time, offset, data.len())?;
    if asked.is_empty() {
        return Ok(0);
    }
    let whole = widen(&asked, block);
    // What else the first and the last block hold is read first, each in a third of the time.
    let edge = |part: Range<Bytes>| {
        let (now, size) = (clock::now(), (part.end - part.start).as_usize());
        let time = now + (deadline.time - now) / 3;
        match size {
            0 => Ok(Vec::new()),
            _ => read(
                device,
                readable,
                Deadline { time, ..deadline },
                part.start,
                size,
            ),
        }
    };
    let mut buffer = edge(whole.start..asked.start)?;
    buffer.resize((asked.start - whole.start).as_usize(), 0);
    buffer.extend(data);
    buffer.extend(edge(asked.end..whole.end)?);
    let end = whole.start + Bytes::of(&buffer);
    buffer.resize((whole.end - whole.start).as_usize(), 0);

    let claim = file.claim(whole.clone())?;
    let runs = runs(claim.within(whole.clone()), whole.start);
    let accepted = device.transfer_by(deadline, Direction::Write, &runs, &mut buffer)?;
    let last = runs[..accepted].last().ok_or(Error::DeadlineRefused)?;
    let end = end.min(whole.start + Bytes(last.data.end as u64));
    claim.attach_padded(whole.start..end)?;
    Ok((end.min(asked.end) - asked.start).as_usize())
}

/// The bytes that a request is about, if it makes sense at all.
fn range(deadline: Time, offset: Bytes, size: usize) -> Result<Range<Bytes>> {
    if size > LONGEST_WITH_DEADLINE.as_usize() || i64::try_from(offset.0).is_err() {
        return Err(Errno::INVALID.into());
    }
    if deadline < clock::now() {
        return Err(Error::DeadlineRefused.into());
    }
    Ok(offset..offset + Bytes(size as u64))
}

fn widen(range: &Range<Bytes>, unit: Bytes) -> Range<Bytes> {
    range.start.round_down(unit)..range.end.round_up(unit)
}

/// The `extents` that are no holes, for a buffer that stands for the file from `origin` on.
fn runs(extents: impl IntoIterator<Item = Extent>, origin: Bytes) -> Vec<Run> {
    let run = |extent: Extent| {
        Some(Run {
            at: extent.disk?,
            data: (extent.offset - origin).as_usize()..(extent.end() - origin).as_usize(),
        })
    };
    extents.into_iter().filter_map(run).collect()
}
