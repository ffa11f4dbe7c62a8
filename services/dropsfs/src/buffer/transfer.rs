//! A buffer's two threads: one submits the queued slots to qasd, and one finishes them in their order.
//!
//! Either may have to wait for the volume's metadata, and neither holds up the other.
//!
//! When qasd is restarted, the memory is still mapped here and the claims still stand. So the buffer
//! copies itself to a new queue, asks for its reservation again, and repeats what was on its way.

use std::sync::Arc;
use std::time::Duration;

use ext2::{Changes, User};
use platform::{Errno, Pool, clock, lock, process};
use qasd_api::{Completion, Disk, Extent, Queue, Request, Reservation};
use units::{Bytes, Direction, Time};

use super::recovery::Header;
use super::write::Uncommitted;
use super::{Buffer, Slot, State};
use crate::data::{Inode, direct};
use crate::failure::{Failure, Result};

const DEPTH: u32 = 1024;
/// How soon an idle buffer notices a commit, or that qasd has ended.
const POLL_INTERVAL: Duration = Duration::from_millis(200);
/// How often it asks for a reservation that has not come back.
const RETRY_INTERVAL: Duration = Duration::from_secs(1);

static RESERVED_THREADS: Pool = Pool::new("reserved buffer");
static OTHER_THREADS: Pool = Pool::new("buffer");

/// A slot on its way.
pub struct Transfer {
    /// Their tag is the slot's index.
    requests: Vec<Request>,
    incomplete: usize,
    /// Its claim and its lock last until every request is complete, also after a failure.
    path: Result<Arc<Path>>,
    failure: Option<Failure>,
}

enum Path {
    Read(direct::Read),
    Write(direct::Write),
}

pub fn connect(disk: &Disk, memory: Bytes, reservation: Option<&Reservation>) -> Result<Queue> {
    let attempt = |_| -> qasd_api::Result<Queue> {
        let queue = disk.queue(DEPTH, memory)?;
        // The first post sets up the shared ring, and so is the only one that can fail for lack of anything.
        queue.submitter().post(&[])?;
        reservation.map_or(Ok(()), |reservation| reservation.serve(&queue.submitter()))?;
        Ok(queue)
    };
    Ok(platform::across_restarts(attempt, qasd_api::Error::errno)?)
}

impl Buffer {
    pub(super) fn start(self: &Arc<Self>, queue: Queue) -> Result {
        Header(queue.memory()).begin(self.slot_size);
        self.protect(&queue)?;
        self.spawn(Self::submit_slots)?;
        self.spawn(move |buffer| buffer.finish_slots(queue))
    }

    fn spawn(self: &Arc<Self>, job: impl FnOnce(&Self) + Send + 'static) -> Result {
        let buffer = Arc::clone(self);
        Ok(match self.is_reserved {
            true => RESERVED_THREADS.spawn(move || {
                process::raise_priority();
                job(&buffer);
            }),
            false => OTHER_THREADS.spawn(move || job(&buffer)),
        }?)
    }

    /// Has qasd keep a write buffer's memory if dropsfs dies.
    fn protect(&self, queue: &Queue) -> qasd_api::Result<()> {
        match self.direction {
            Direction::Write => queue.submitter().set_recoverable(true),
            Direction::Read => Ok(()),
        }
    }

    fn submit_slots(&self) {
        let is_new = |slot: &Slot| slot.transfer.is_none();
        loop {
            let has_work =
                |state: &mut State| self.is_drained(state) || state.queued.iter().any(is_new);
            let mut state = self.state.wait_until(has_work);
            let position = state.queued.iter().position(is_new);
            let Some(position) = position.filter(|_| !self.is_drained(&state)) else {
                return;
            };
            let slot = &mut state.queued[position];
            let (inode, range, promise) = (
                Arc::clone(&slot.inode),
                slot.range.clone(),
                slot.promise.take(),
            );
            let earlier =
                (state.queued.range(..position)).filter(|it| Arc::ptr_eq(&it.inode, &inode));
            let reached = earlier.map(|slot| slot.range.end).max().unwrap_or_default();
            drop(state);

            let path = match promise {
                None => direct::Read::begin(&inode, range).map(Path::Read),
                Some(promise) => {
                    if range == (Bytes::ZERO..self.slot_size) {
                        self.choose_block_size(&inode);
                    }
                    let read_edge = |offset, edge: &mut [u8]| Ok(inode.file.read(offset, edge)?);
                    direct::Write::begin(&inode, range, reached, read_edge, || promise.claim())
                        .map(Path::Write)
                }
            };

            let state = &mut *self.state.lock();
            let position = state
                .queued
                .iter()
                .position(is_new)
                .expect("only this thread submits");
            let requests = self.prepare(state, &state.queued[position], path.as_ref().ok());
            state.backlog.extend(&requests);
            state.queued[position].transfer = Some(Transfer {
                incomplete: requests.len(),
                requests,
                path: path.map(Arc::new),
                failure: None,
            });
            state.post_backlog();
        }
    }

    /// A new file that fills its first slot is laid out in blocks of that size, so that a slot is one request.
    fn choose_block_size(&self, inode: &Inode) {
        if self.is_reserved && (inode.file.stat()).is_ok_and(|it| it.block_size < self.slot_size) {
            let changes = Changes {
                block_size: Some(self.slot_size),
                ..Changes::default()
            };
            // A file that is not empty keeps its own.
            _ = (self.store.volume).change(inode.file.ino(), &changes, &User::ROOT);
        }
    }

    /// Fills in what neither the program nor the disk brings, and gives the slot's requests. There is always
    /// one, since the other thread wakes only for completions.
    fn prepare(&self, state: &State, slot: &Slot, path: Option<&Path>) -> Vec<Request> {
        let (origin, extents) = match path {
            Some(Path::Read(read)) => {
                let memory = self.span(state, slot.index, &read.sectors);
                read.holes()
                    .filter_map(|hole| memory.part(hole))
                    .for_each(|hole| hole.zero());
                (read.sectors.start, read.extents())
            }
            Some(Path::Write(write)) => {
                let (head, tail) = (
                    write.blocks.start..slot.range.start,
                    slot.range.end..write.blocks.end,
                );
                self.span(state, slot.index, &head).copy_from(&write.head);
                self.span(state, slot.index, &tail).copy_from(&write.tail);
                (write.blocks.start, write.extents())
            }
            None => (Bytes::ZERO, Vec::new()),
        };
        let tag = slot.index as u32;
        let request = |Extent { offset, at, size }| Request {
            tag,
            direction: self.direction,
            at,
            size,
            buffer: (self.place(slot.index, &(origin + offset..origin + offset + size))).start,
            deadline: None,
        };
        match extents.is_empty() {
            true => vec![Request::nothing(tag)],
            false => extents.into_iter().map(request).collect(),
        }
    }

    fn finish_slots(&self, mut queue: Queue) {
        let mut next_retry = Time::ZERO;
        loop {
            if self.take_completions(&mut queue).is_err() {
                self.reconnect(&mut queue);
            }
            while self.finish_oldest() {}
            self.release_reservation();
            self.age();

            let state = self.state.lock();
            // A volume that has failed commits no more.
            let is_saved =
                || state.uncommitted.is_empty() || self.store.volume.usage().read_only.is_some();
            if self.is_drained(&state) && is_saved() {
                break;
            }
            let reservation = state.reservation.clone();
            drop(state);
            if let Some(refused) =
                reservation.filter(|it| it.grant().is_err() && clock::now() >= next_retry)
            {
                _ = refused.serve(&queue.submitter());
                next_retry = clock::now() + RETRY_INTERVAL;
            }
        }
        _ = queue.submitter().set_recoverable(false);
    }

    fn take_completions(&self, queue: &mut Queue) -> qasd_api::Result<()> {
        let mut next = queue.wait_for(POLL_INTERVAL)?;
        let mut state = self.state.lock();
        while let Some(Completion { tag, result }) = next {
            let slot = state
                .queued
                .iter_mut()
                .find(|slot| slot.index == tag as usize);
            if let Some(transfer) = slot.and_then(|slot| slot.transfer.as_mut()) {
                transfer.incomplete -= 1;
                transfer.failure = transfer.failure.take().or(result.err().map(Failure::from));
                state.in_flight -= 1;
            }
            next = queue.poll()?;
        }
        state.post_backlog();
        Ok(())
    }

    /// Says whether it was complete. It keeps its place meanwhile, so that readers still see its data.
    fn finish_oldest(&self) -> bool {
        let state = self.state.lock();
        let Some((oldest, transfer)) = (state.queued.front()).and_then(|slot| {
            Some((
                slot,
                slot.transfer.as_ref().filter(|it| it.incomplete == 0)?,
            ))
        }) else {
            return false;
        };
        let (inode, range) = (Arc::clone(&oldest.inode), oldest.range.clone());
        let path = transfer.failure.clone().map_or(transfer.path.clone(), Err);
        drop(state);

        let moved = path.and_then(|path| match &*path {
            Path::Read(read) => Ok(range.start..read.file_size().clamp(range.start, range.end)),
            Path::Write(write) => write.attach(range.end, inode.last_buffered()),
        });
        if let (Direction::Write, Err(failure)) = (self.direction, &moved) {
            log::error!("data for {} is lost: {failure}", inode.file.ino());
            lock(&self.store.losses).add(inode.identity, Errno::IO);
        }

        let mut state = self.state.lock();
        let mut slot = state.queued.pop_front().expect("only this thread finishes");
        state.finished += 1;
        slot.transfer = None;
        if self.direction == Direction::Read && (slot.watch.is_none() || state.is_retired) {
            state.free.push_back(slot.index);
        } else if self.direction == Direction::Read {
            slot.range = moved.unwrap_or(range.start..range.start);
            state.held.push_back(slot);
        } else {
            state.uncommitted.push_back(Uncommitted {
                file: inode.identity,
                index: Some(slot.index),
                accepted: slot.since,
                attached: clock::now(),
            });
            if self.is_reserved {
                self.store.commits.request();
            }
        }
        self.state.notify_all();
        true
    }

    /// If qasd stays away, the slots that wait for it fail.
    fn reconnect(&self, queue: &mut Queue) {
        let (disk, size) = (self.store.device.disk(), queue.memory().size());
        let reservation = self.state.lock().reservation.clone();
        let connected = loop {
            match connect(disk, Bytes(size as u64), reservation.as_deref()) {
                // Others have taken all of qasd's queues, for now.
                Err(failure) if failure.errno() == Errno::TOO_MANY_HANDLES => {
                    clock::sleep_until(clock::now() + POLL_INTERVAL);
                }
                connected => break connected,
            }
        };
        let state = &mut *self.state.lock();
        let transfers = state
            .queued
            .iter_mut()
            .filter_map(|slot| slot.transfer.as_mut());
        let transfers = transfers.filter(|transfer| transfer.incomplete > 0);
        (state.backlog, state.in_flight) = Default::default();
        match connected {
            Ok(new) => {
                new.memory().whole().copy_from_span(queue.memory().whole());
                // If this qasd has ended too, the next wait tells.
                _ = self.protect(&new);
                for transfer in transfers {
                    transfer.incomplete = transfer.requests.len();
                    state.backlog.extend(&transfer.requests);
                }
                (state.queue, *queue) = (new.submitter(), new);
                state.connected = clock::now();
                state.post_backlog();
            }
            Err(failure) => {
                transfers.for_each(|it| (it.incomplete, it.failure) = (0, Some(failure.clone())))
            }
        }
    }
}

impl State {
    fn post_backlog(&mut self) {
        let count = self.backlog.len().min(DEPTH as usize - self.in_flight);
        // If qasd has ended, the thread that waits for it repeats them.
        if count > 0 && (self.queue.post(&self.backlog.make_contiguous()[..count])).is_ok() {
            self.backlog.drain(..count);
            self.in_flight += count;
        }
    }
}
