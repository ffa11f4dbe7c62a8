//! A queue through which pieces of files pass the cache by.
//!
//! One call submits pieces while another collects them, so a wait for metadata at the one end never
//! keeps requests from the disk at the other. Pieces take effect in the order in which they came. What
//! cannot go straight to the disk, such as a part of a block, goes through the cache in its turn.

use std::collections::VecDeque;
use std::ops::Range;
use std::sync::{Arc, Condvar, Mutex, OnceLock, PoisonError};
use std::thread;
use std::time::Duration;

use dropsfs_api::relay::{PATIENCE, Piece};
use dropsfs_api::{Demand, Grant};
use ext2::{Changes, Claim, Extent, Extents, File, User, Volume};
use platform::{Errno, Memory, PAGE, Span, lock};
use qasd_api::{Completion, Disk, Queue, Request, Submitter};
use units::{Bytes, Direction};

use crate::commits::{Commits, SmallCommits};
use crate::failure::Result;
use crate::maps::Maps;

const DEPTH: u32 = 1024;
/// The relay's unit. No volume has larger blocks, and no disk larger sectors.
const BLOCK: Bytes = Bytes(PAGE as u64);
/// How much of a file one block of its block list covers, on a volume with blocks of 4 KiB.
const LIST_REACH: Bytes = Bytes::mib(4);
/// That is all of the largest lane.
const MOST_LOOKUPS: usize = 16;

pub struct Lane {
    volume: Arc<Volume>,
    direction: Direction,
    memory: Arc<Memory>,
    submitter: Submitter,
    /// Held by the call that collects.
    queue: Mutex<Queue>,
    grant: OnceLock<Grant>,
    /// A lane that writes with a reservation is recording.
    small_commits: OnceLock<SmallCommits>,
    flights: Mutex<Flights>,
    submitted: Condvar,
}

#[derive(Default)]
struct Flights {
    pieces: VecDeque<Flight>,
    /// The tag of the first piece's requests. Those of the others count on from it.
    first_tag: u32,
    is_closed: bool,
}

struct Flight {
    piece: Piece,
    /// Those that have not completed.
    requests: usize,
    failure: Option<qasd_api::Error>,
    route: Result<(File, Route)>,
}

enum Route {
    Cache,
    /// The whole blocks are written to the claim, and the rest through the cache.
    Write(Claim),
    Read(Extents),
}

impl Lane {
    pub fn open(
        disk: &Disk,
        volume: &Arc<Volume>,
        direction: Direction,
        size: Bytes,
    ) -> Result<Self> {
        let queue = disk.queue(DEPTH, size)?;
        Ok(Self {
            volume: Arc::clone(volume),
            direction,
            memory: Arc::clone(queue.submitter().memory()),
            submitter: queue.submitter(),
            queue: Mutex::new(queue),
            grant: OnceLock::new(),
            small_commits: OnceLock::new(),
            flights: Mutex::default(),
            submitted: Condvar::new(),
        })
    }

    pub fn memory(&self) -> &Arc<Memory> {
        &self.memory
    }

    pub fn reserve(&self, demand: &Demand, commits: &Arc<Commits>) -> Result<Grant> {
        let grant = self.submitter.reserve(demand)?;
        if self.direction == Direction::Write {
            self.small_commits.get_or_init(|| commits.keep_small());
        }
        Ok(*self.grant.get_or_init(|| grant))
    }

    /// A piece's own failure is told when it is collected. An error here is the end of the lane.
    pub fn submit(&self, pieces: Vec<(Result<File>, Piece)>) -> Result {
        // Block lists are read as best effort. One after the other, a flood would set the stream's pace.
        let is_playing = self.direction == Direction::Read && self.grant.get().is_some();
        let mut ahead = Vec::from_iter(pieces.iter().filter(|_| is_playing).filter_map(
            |(file, piece)| Some((file.as_ref().ok()?.clone(), range_of(piece).ok()?)),
        ));
        ahead.dedup_by_key(|(file, range)| (file.ino(), range.start.round_down(LIST_REACH)));
        thread::scope(|scope| {
            for (file, range) in ahead.into_iter().skip(1).take(MOST_LOOKUPS) {
                // Without this thread, the piece looks for itself when its turn comes.
                _ = thread::Builder::new().spawn_scoped(scope, move || drop(file.extents(range)));
            }
            (pieces.into_iter()).try_for_each(|(file, piece)| self.submit_one(file, piece))
        })
    }

    fn submit_one(&self, file: Result<File>, piece: Piece) -> Result {
        self.span(&piece, range_of(&piece)?)?;
        let (route, extents) = match file {
            Ok(file) => {
                let (route, extents) = self.route(&file, &piece).unwrap_or((Route::Cache, vec![]));
                (Ok((file, route)), extents)
            }
            Err(failure) => (Err(failure), Vec::new()),
        };
        let mut flights = lock(&self.flights);
        let tag = flights.first_tag.wrapping_add(flights.pieces.len() as u32);
        let request = |extent: Extent| {
            Some(Request {
                tag,
                direction: self.direction,
                at: extent.disk?,
                size: extent.length,
                buffer: piece.buffer + (extent.offset - piece.offset).as_usize(),
                deadline: None,
            })
        };
        let requests = Vec::from_iter(extents.into_iter().filter_map(request));
        if !requests.is_empty() {
            self.submitter.submit(&requests)?;
        }
        flights.pieces.push_back(Flight {
            piece,
            requests: requests.len(),
            failure: None,
            route,
        });
        self.submitted.notify_one();
        Ok(())
    }

    /// The way past the cache, if there is one. If there is an error, the cache will meet it too.
    fn route(&self, file: &File, piece: &Piece) -> Option<(Route, Vec<Extent>)> {
        let range = range_of(piece).ok()?;
        let blocks = whole_blocks(&range);
        let (route, extents) = match self.direction {
            Direction::Read if blocks == range => {
                let found = file.extents(range.clone()).ok()?;
                let extents = Vec::from_iter(found.within(range));
                for hole in extents.iter().filter(|extent| extent.disk.is_none()) {
                    self.span(piece, hole.offset..hole.end()).ok()?.zero();
                }
                (Route::Read(found), extents)
            }
            Direction::Write if !blocks.is_empty() && !self.would_overtake(piece) => {
                self.choose_block_size(file, &range);
                let claim = file.claim(blocks.clone()).ok()?;
                let extents = claim.within(blocks);
                (Route::Write(claim), extents)
            }
            _ => return None,
        };
        let in_flight: usize = (lock(&self.flights).pieces.iter())
            .map(|flight| flight.requests)
            .sum();
        (in_flight + extents.len() <= DEPTH as usize).then_some((route, extents))
    }

    fn would_overtake(&self, new: &Piece) -> bool {
        let end = |piece: &Piece| piece.offset + Bytes(piece.size as u64);
        let overlaps = |old: &Piece| {
            old.file.file == new.file.file && old.offset < end(new) && new.offset < end(old)
        };
        (lock(&self.flights).pieces.iter()).any(|flight| overlaps(&flight.piece))
    }

    /// A new file that fills its first request is laid out in requests of that size.
    fn choose_block_size(&self, file: &File, range: &Range<Bytes>) {
        if let Some(size) = self.grant.get().map(|grant| grant.request_size)
            && range.start == Bytes::ZERO
            && range.end >= size
            && file.stat().is_ok_and(|stat| stat.block_size < size)
        {
            let changes = Changes {
                block_size: Some(size),
                ..Changes::default()
            };
            // A file that is not empty keeps its own.
            _ = self.volume.change(file.ino(), &changes, &User::ROOT);
        }
    }

    /// The outcomes of the oldest pieces. It waits for one, but not for long.
    pub fn collect(&self, maps: &Maps) -> Result<Vec<dropsfs_api::Result<usize>>> {
        let mut queue = lock(&self.queue);
        let is_idle = |flights: &mut Flights| flights.pieces.is_empty() && !flights.is_closed;
        let waited = (self.submitted).wait_timeout_while(lock(&self.flights), PATIENCE, is_idle);
        drop(waited.unwrap_or_else(PoisonError::into_inner));

        let mut outcomes = Vec::new();
        loop {
            while let Some(completion) = queue.poll()? {
                self.note(completion);
            }
            let flights = lock(&self.flights);
            let patience = match flights.pieces.front() {
                _ if flights.is_closed => return Ok(outcomes),
                Some(oldest) if oldest.requests == 0 => {
                    drop(flights);
                    outcomes.push(self.finish_oldest(maps).map_err(|failure| failure.0));
                    // The next may have to wait for the cache, and the relay can use this one's memory.
                    match self.direction {
                        Direction::Read => continue,
                        Direction::Write => return Ok(outcomes),
                    }
                }
                _ if !outcomes.is_empty() => return Ok(outcomes),
                Some(_) => PATIENCE,
                // Even so it is noticed if qasd has gone, and with it the reservation.
                None => Duration::ZERO,
            };
            drop(flights);
            match queue.wait_for(patience)? {
                Some(completion) => self.note(completion),
                None => return Ok(outcomes),
            }
        }
    }

    fn note(&self, completion: Completion) {
        let mut flights = lock(&self.flights);
        let index = completion.tag.wrapping_sub(flights.first_tag) as usize;
        if let Some(flight) = flights.pieces.get_mut(index) {
            flight.requests -= 1;
            flight.failure = flight.failure.take().or(completion.result.err());
        }
    }

    /// The piece keeps its place until it has taken effect, so that no later one overtakes it.
    fn finish_oldest(&self, maps: &Maps) -> Result<usize> {
        let (piece, failure, route) = {
            let oldest = &mut lock(&self.flights).pieces[0];
            let route = std::mem::replace(&mut oldest.route, Err(Errno::BUSY.into()));
            (oldest.piece, oldest.failure.take(), route)
        };
        let outcome = route.and_then(|(file, route)| match failure {
            Some(error) => Err(error.into()),
            None => self.finish(&piece, &file, route, maps),
        });
        let mut flights = lock(&self.flights);
        flights.pieces.pop_front();
        flights.first_tag = flights.first_tag.wrapping_add(1);
        outcome
    }

    fn finish(&self, piece: &Piece, file: &File, route: Route, maps: &Maps) -> Result<usize> {
        let range = range_of(piece)?;
        let data_of = |part: &Range<Bytes>| -> Result<Vec<u8>> {
            let mut data = vec![0; (part.end - part.start).as_usize()];
            self.span(piece, part.clone())?.copy_to(&mut data);
            Ok(data)
        };
        let write = |part: Range<Bytes>| -> Result {
            let data = data_of(&part)?;
            let done = match data.len() {
                1.. if self.grant.get().is_some() => file.patch(part.start, &data)?,
                _ => 0,
            };
            super::write_all(file, part.start, &data, done, maps)
        };
        match (route, self.direction) {
            (Route::Read(extents), _) => {
                let end = extents.file_size().clamp(range.start, range.end);
                return Ok((end - range.start).as_usize());
            }
            (Route::Cache, Direction::Read) => {
                let mut data = vec![0; piece.size];
                let size = file.read(piece.offset, &mut data)?;
                self.span(piece, range)?.copy_from(&data);
                return Ok(size);
            }
            (Route::Cache, Direction::Write) => write(range)?,
            (Route::Write(claim), _) => {
                let blocks = whole_blocks(&range);
                claim.attach(blocks.clone())?;
                if maps.is_mapped(file.ino()) {
                    maps.wrote(file.ino(), blocks.start, &data_of(&blocks)?);
                }
                write(range.start..blocks.start)?;
                write(blocks.end..range.end)?;
            }
        }
        Ok(piece.size)
    }

    /// Ends the wait of the call that collects.
    pub fn close(&self) {
        lock(&self.flights).is_closed = true;
        self.submitted.notify_one();
    }

    /// The memory of a `part` of a piece's file.
    fn span(&self, piece: &Piece, part: Range<Bytes>) -> Result<Span<'_>> {
        let index =
            |offset: Bytes| (piece.buffer).saturating_add((offset - piece.offset).as_usize());
        let span = self.memory.span(index(part.start)..index(part.end));
        Ok(span.ok_or(Errno::INVALID)?)
    }
}

/// Claimed blocks must not go to another file while the disk may still write to them.
impl Drop for Lane {
    fn drop(&mut self) {
        let mut queue = lock(&self.queue);
        while self.direction == Direction::Write && queue.wait().is_ok() {}
    }
}

fn range_of(piece: &Piece) -> Result<Range<Bytes>> {
    let end = piece.offset.checked_add(Bytes(piece.size as u64));
    Ok(piece.offset..super::position(end.ok_or(Errno::INVALID)?.0)?)
}

fn whole_blocks(range: &Range<Bytes>) -> Range<Bytes> {
    range.start.round_up(BLOCK)..range.end.round_down(BLOCK)
}
