//! A lane's two threads: one submits pieces to dropsfs, and one collects them.
//!
//! When qasd or dropsfs is restarted, the memory is still mapped here. So the lane copies it to a new
//! queue, asks for its reservation again, and sends all that had not ended once more.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::thread;
use std::time::Duration;

use dropsfs_api::relay::{self, Call, Connection, Request};
use dropsfs_api::{Demand, Error, Grant};
use platform::{Errno, Memory, Result, clock, process};
use serde::de::DeserializeOwned;
use units::{Bytes, Direction, Time};

use super::{Lane, Piece, State, Volume, wait};
use crate::fuse::volume::errno;

/// A piece that is not full is sent once it is this old, so that a power cut takes little.
const OLDEST: Duration = Duration::from_secs(5);
/// How often it looks for such pieces, and asks for a reservation that has not come back.
const ROUND: Duration = Duration::from_secs(1);

/// A lane in one generation of the services.
pub struct Link {
    volume: Arc<Volume>,
    number: u64,
    pub memory: Memory,
    submitting: Connection,
    collecting: Connection,
}

impl Link {
    pub fn open(volume: &Arc<Volume>, direction: Direction, size: Bytes) -> Result<Self, Error> {
        let attempt = |_is_repeat| {
            let (submitting, collecting) = (volume.connect()?, volume.connect()?);
            let number = ask(volume, &submitting, Call::OpenLane(direction, size))?;
            Ok(Self {
                volume: Arc::clone(volume),
                number,
                memory: collecting.map_lane(number, size)?,
                submitting,
                collecting,
            })
        };
        platform::across_restarts(attempt, Error::errno)
    }

    pub fn reserve(&self, demand: &Demand) -> Result<Grant, Error> {
        let call = Call::Reserve(self.number, demand.clone());
        ask(&self.volume, &self.submitting, call)
    }

    fn submit(&self, pieces: Vec<relay::Piece>) -> Result<(), Error> {
        let call = Call::Submit(self.number, pieces);
        ask(&self.volume, &self.submitting, call)
    }

    fn collect(&self) -> Result<Vec<Result<usize, Error>>, Error> {
        ask(&self.volume, &self.collecting, Call::Collect(self.number))
    }

    fn close(&self) {
        _ = ask::<()>(&self.volume, &self.submitting, Call::CloseLane(self.number));
    }
}

impl Drop for Link {
    fn drop(&mut self) {
        self.close();
    }
}

fn ask<T: DeserializeOwned>(volume: &Volume, to: &Connection, call: Call<'_>) -> Result<T, Error> {
    let closed = Vec::new();
    volume.hear(to.ask(&Request { closed, call })?)
}

impl Lane {
    pub(super) fn start(self: &Arc<Self>) -> Result<(), Error> {
        for job in [Self::submit, Self::collect] {
            let lane = Arc::clone(self);
            let run = move || {
                if lane.is_reserved() {
                    process::raise_priority();
                }
                job(&lane);
            };
            let thread = thread::Builder::new().name("lane".into());
            thread.spawn(run).map_err(Errno::from)?;
        }
        Ok(())
    }

    /// What was read ahead is of no use once nobody can ask for it.
    fn is_over(&self, state: &State) -> bool {
        state.is_retired && (self.direction == Direction::Read || state.queue.is_empty())
    }

    fn submit(&self) {
        let (mut state, mut next_round) = (self.state(), Time::ZERO);
        while !self.is_over(&state) {
            let (link, now) = (Arc::clone(&state.link), clock::now());
            if state.is_broken {
                drop(state);
                self.mend(&link);
            } else if now >= next_round {
                next_round = now + ROUND;
                self.seal(&mut state, |piece| now - piece.since >= OLDEST);
                if state.refusal.is_none() {
                    continue;
                }
                drop(state);
                self.reserve_again(&link);
            } else if state.submitted < state.queue.len() {
                let ready = state.queue.range(state.submitted..);
                let pieces = ready.map(|piece| self.describe(piece)).collect();
                state.submitted = state.queue.len();
                drop(state);
                if link.submit(pieces).is_err() {
                    self.state().is_broken = true;
                }
            } else {
                state = wait(&self.work, state, next_round - now).0;
                continue;
            }
            drop(link);
            state = self.state();
        }
        // Those who still hold the lane must not keep its files open, or its reservation.
        state.held.clear();
        let link = Arc::clone(&state.link);
        drop(state);
        link.close();
    }

    fn describe(&self, piece: &Piece) -> relay::Piece {
        relay::Piece {
            file: piece.file.opening,
            offset: piece.range.start,
            size: (piece.range.end - piece.range.start).as_usize(),
            buffer: self.position(piece, piece.range.start),
        }
    }

    fn collect(&self) {
        let mut state = self.state();
        while !self.is_over(&state) {
            if state.is_broken {
                state = wait(&self.progress, state, ROUND).0;
                continue;
            }
            let link = Arc::clone(&state.link);
            drop(state);
            let collected = link.collect();
            state = self.state();
            match collected {
                _ if !Arc::ptr_eq(&link, &state.link) => {}
                Ok(outcomes) => outcomes.into_iter().for_each(|outcome| {
                    self.end_oldest(&mut state, outcome.map_err(|error| errno(&error)));
                }),
                Err(_) => {
                    state.is_broken = true;
                    self.work.notify_one();
                }
            }
        }
    }

    fn end_oldest(&self, state: &mut State, outcome: Result<usize>) {
        let Some(piece) = state.queue.pop_front() else {
            return;
        };
        state.submitted = state.submitted.saturating_sub(1);
        state.ended += 1;
        if self.direction == Direction::Read {
            state.held.push_back(Piece { outcome, ..piece });
        } else {
            let (file, epoch) = (piece.file.identity(), state.link.collecting.epoch);
            match outcome {
                Ok(_) => self.volume.losses().changed(clock::now(), epoch, file),
                Err(errno) => piece.file.lose(errno),
            }
            (self.volume.has_recorded).fetch_or(self.is_reserved(), Relaxed);
            self.volume.buffered.fetch_sub(self.slot.0, Relaxed);
            state.free.push(piece.slot);
        }
        self.progress.notify_all();
        if self.is_over(state) {
            self.work.notify_one();
        }
    }

    /// If the services stay away, the pieces that wait for them fail.
    fn mend(&self, old: &Link) {
        old.close();
        let opened = Link::open(&self.volume, self.direction, self.memory);
        let refusal = opened.as_ref().ok().and_then(|link| self.refusal_of(link));
        let mut state = self.state();
        let Ok(link) = opened else {
            while !state.queue.is_empty() {
                self.end_oldest(&mut state, Err(Errno::IO));
            }
            drop(wait(&self.work, state, ROUND));
            return;
        };
        let mut data = vec![0; self.slot.as_usize()];
        for piece in state.held.iter().chain(&state.queue) {
            self.span(old, piece, &piece.range).copy_to(&mut data);
            self.span(&link, piece, &piece.range).copy_from(&data);
        }
        (state.link, state.refusal) = (Arc::new(link), refusal);
        (state.is_broken, state.submitted) = (false, 0);
        self.progress.notify_all();
    }

    fn reserve_again(&self, link: &Link) {
        let refusal = self.refusal_of(link);
        self.state().refusal = refusal;
    }

    fn refusal_of(&self, link: &Link) -> Option<String> {
        let refusal = link.reserve(self.demand.as_ref()?).err()?;
        Some(refusal.to_string())
    }
}
