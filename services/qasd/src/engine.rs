//! One disk's state: the scheduler, and the streams and queues that feed it.
//!
//! Like the scheduler, it is told the time and does no I/O, so tests run it on virtual time.

use std::collections::BTreeMap;
use std::sync::Arc;

use das::{ClientId, Outcome, Scheduler, Step};
use platform::{Errno, Memory};
use qasd_api::protocol::{Mark, Marks};
use qasd_api::{Decision, Error, Request, Result, Served, StreamId};
use units::{Bytes, Direction, Time};

use crate::invalid;
use crate::port::{self, Port, PortId, Submissions};
use crate::statistics::Statistics;
use crate::stream::{Claim, Ending, Feed, Flow, LATE_WINDOW, Source, Stream};
use crate::throttle::DeadlineThrottle;

pub const MAX_QUEUES: usize = 512;
/// qasd's own requests have further queues, which no client can take.
pub const INTERNAL_QUEUES: usize = 256;
pub const MAX_STREAMS: usize = 1000;
/// With room for this many, the scheduler never turns away a best-effort request.
pub const MAX_BEST_EFFORT: usize =
    (MAX_QUEUES + INTERNAL_QUEUES) * port::WINDOW + MAX_STREAMS * LATE_WINDOW as usize;

/// What a request carries through the scheduler.
pub struct Job {
    pub owner: Owner,
    /// Of the packet in its buffer, or of the request's slot in its queue.
    pub number: u64,
    pub memory: Arc<Memory>,
    /// Where in `memory` the data is.
    pub start: usize,
}

#[derive(Clone, Copy)]
pub enum Owner {
    Stream(StreamId),
    /// A piece of what a stream has missed.
    LateStream(StreamId),
    Port(PortId),
}

/// Whether two pieces that adjoin on the disk are of one write, and so adjoin in memory too. Reads
/// stay in pieces: the drive reads ahead, so they lose nothing.
fn are_one_write(earlier: &das::Request<Job>, later: &das::Request<Job>) -> bool {
    let (first, second) = (&earlier.token, &later.token);
    earlier.direction == Direction::Write
        && first.number == second.number
        && matches!((first.owner, second.owner), (Owner::Port(a), Owner::Port(b)) if a == b)
}

fn is_read(request: &das::Request<Job>) -> bool {
    request.direction == Direction::Read
}

/// Only the end of qasd is `ESTALE`, on which a client reconnects.
fn unknown_id(is_closed: bool) -> Error {
    Error::System(if is_closed {
        Errno::STALE
    } else {
        Errno::NOT_FOUND
    })
}

pub enum Next {
    Run(das::Request<Job>),
    Idle { until: Time },
}

pub struct Engine {
    pub scheduler: Scheduler<Job>,
    pub statistics: Statistics,
    /// A hard stream whose time is kept for requests with a deadline.
    pub share: Option<das::StreamId>,
    throttle: DeadlineThrottle,
    streams: BTreeMap<StreamId, Stream>,
    by_slot: BTreeMap<das::StreamId, StreamId>,
    ports: BTreeMap<PortId, Port>,
    /// The ports that have a submission ring.
    submitting: Vec<(PortId, Option<Mark>)>,
    piece_size: Bytes,
    is_closed: bool,
}

impl Engine {
    pub fn new(
        settings: das::Settings,
        disk: &qas::Disk,
        estimator: Option<disk_model::Estimator>,
        user_share: f64,
    ) -> Self {
        Self {
            scheduler: Scheduler::new(settings, disk.best_effort_worst_case(), estimator)
                .with_larger_worst_cases(disk.larger_worst_cases()),
            statistics: Statistics::new(disk),
            share: None,
            throttle: DeadlineThrottle::new(user_share),
            streams: BTreeMap::new(),
            by_slot: BTreeMap::new(),
            ports: BTreeMap::new(),
            submitting: Vec::with_capacity(MAX_QUEUES),
            piece_size: disk.best_effort_limit(),
            is_closed: false,
        }
    }

    /// Opens the periods that have begun, and says what the disk is to do.
    pub fn next(&mut self, now: Time) -> Next {
        loop {
            match self.scheduler.next(now) {
                Step::Period {
                    stream, requests, ..
                } => self.begin_period(now, stream, requests),
                Step::Drop(request, _) => self.finish(now, request, None),
                Step::Run(mut request) => {
                    self.scheduler.lengthen(&mut request, are_one_write);
                    return Next::Run(request);
                }
                Step::Idle { until } => return Next::Idle { until },
            }
        }
    }

    /// The disk has ended the request that [`Self::next`] gave it.
    pub fn complete(
        &mut self,
        now: Time,
        request: das::Request<Job>,
        result: platform::Result<()>,
    ) {
        let Some(end) = self.scheduler.complete(now) else {
            return;
        };
        let decision = Decision {
            start: now - end.took,
            took: end.took,
            served: match (request.token.owner, end.owner) {
                (Owner::Stream(id) | Owner::LateStream(id), _) => Served::Stream(id),
                (_, das::Owner::Deadline) => Served::Deadline,
                _ => Served::BestEffort,
            },
            direction: request.direction,
            at: request.position,
            size: request.size,
            overran: end.overran.is_some(),
        };
        match (end.owner, request.token.owner) {
            (das::Owner::BestEffort(_), _) => {}
            (_, Owner::Port(id)) => {
                let user =
                    (self.ports.get(&id)).and_then(|port| port.user_of(request.token.number));
                self.throttle.served(now, user, end.took);
            }
            _ => self.throttle.served(now, None, end.took),
        }
        self.statistics
            .served(decision, end.overran, result.is_err());
        self.finish(now, request, Some(result.map(|()| end.outcome)));
    }

    fn begin_period(&mut self, now: Time, slot: das::StreamId, requests: u32) {
        let Some(&id) = self.by_slot.get(&slot) else {
            return;
        };
        self.with_source(id, |flow, _| flow.book());
        for _ in 0..requests {
            let Some(claim) = self.with_source(id, Flow::next_request).flatten() else {
                break;
            };
            if let Claim::Transfer(request) = claim
                && let Err(rejected) = self.scheduler.submit_to_stream(slot, request)
            {
                return self.finish(now, rejected.request, None);
            }
        }
    }

    /// Tells a request's owner how it was `served`, if at all, and takes what that frees.
    fn finish(
        &mut self,
        now: Time,
        request: das::Request<Job>,
        served: Option<platform::Result<Outcome>>,
    ) {
        let result = served.unwrap_or(Err(Errno::IO)).map(drop);
        match request.token.owner {
            Owner::Port(id) => {
                if let Some(port) = self.ports.get_mut(&id)
                    && let Some(whole) =
                        port.finish_piece(request.token.number, request.size, result)
                    && whole.request.deadline.is_none()
                    && served.is_some()
                {
                    (self.statistics).answered_best_effort(whole.request.size, now - whole.arrived);
                }
                self.feed_port(now, id);
            }
            Owner::Stream(id) => {
                let ending = match served {
                    Some(Ok(Outcome::InTime)) => Ending::InTime,
                    Some(Ok(Outcome::Late)) => Ending::Late,
                    Some(Err(_)) => Ending::Failed,
                    None => Ending::Missed,
                };
                self.with_source(id, |flow, source| flow.finish(source, request, ending));
                self.feed_late(now, id);
            }
            Owner::LateStream(id) => {
                self.with_source(id, |flow, source| {
                    flow.finish_late_piece(source, result.is_err())
                });
                self.feed_late(now, id);
            }
        }
    }

    fn with_source<T>(
        &mut self,
        id: StreamId,
        action: impl FnOnce(&mut Flow, &mut dyn Source) -> T,
    ) -> Option<T> {
        let Stream { flow, feed, .. } = self.streams.get_mut(&id)?;
        Some(match feed {
            Feed::Buffer(pump) => action(flow, &mut **pump),
            Feed::Queues => action(flow, &mut self.ports),
        })
    }

    fn feed_port(&mut self, now: Time, id: PortId) {
        // No period can take a piece back, so the guarantee would be only as good as best effort.
        let awaits_period = self.scheduler.queued() >= port::WINDOW
            && (self.ports.get(&id))
                .and_then(|port| self.streams.get(&port.reservation?))
                .is_some_and(|stream| stream.is_buffered);
        while let Some(piece) = self
            .ports
            .get_mut(&id)
            .and_then(|port| port.issue(awaits_period))
        {
            self.submit_piece(now, ClientId(id.0), piece);
        }
    }

    fn feed_late(&mut self, now: Time, id: StreamId) {
        let awaits_period = self.scheduler.queued() >= port::WINDOW
            && (self.streams.get(&id))
                .is_some_and(|it| it.is_buffered && it.flow.retries && !it.flow.is_repairing());
        if awaits_period {
            return;
        }
        let size = self.piece_size;
        while let Some(piece) = self
            .streams
            .get_mut(&id)
            .and_then(|it| it.flow.issue_late(size))
        {
            self.submit_piece(now, ClientId(id.0), piece);
        }
    }

    fn submit_piece(&mut self, now: Time, client: ClientId, piece: das::Request<Job>) {
        if let Err(rejected) = self.scheduler.submit(now, client, piece) {
            self.finish(now, rejected.request, None);
        }
    }

    /// Takes requests that have been checked against the disk and the queue's memory.
    pub fn submit(
        &mut self,
        now: Time,
        id: PortId,
        user: Option<u32>,
        requests: &[Request],
    ) -> Result<()> {
        let port = self.ports.get_mut(&id).ok_or(unknown_id(self.is_closed))?;
        if !port.has_room_for(requests.len())? {
            return Err(invalid(
                "the queue is full; take completions first, or open a deeper one",
            ));
        }
        for &request in requests {
            let (Some(slot), Some(allowed)) = (port.take(request, user, now), request.deadline)
            else {
                continue;
            };
            let count = port.all_pieces(slot, &request).len();
            let is_accepted = user.is_none_or(|uid| self.throttle.allows(now, uid, count))
                && (self.scheduler)
                    .submit_all_by(
                        now,
                        now + allowed,
                        self.share,
                        port.all_pieces(slot, &request),
                    )
                    .is_ok();
            match (is_accepted, user) {
                (true, Some(uid)) => self.throttle.accepted(now, uid, count),
                (true, None) => {}
                (false, _) => _ = port.answer(slot, Err(Error::DeadlineRefused)),
            }
        }
        self.feed_port(now, id);
        Ok(())
    }

    pub fn open_submissions(
        &mut self,
        id: PortId,
        submissions: Submissions,
        mark: Option<Mark>,
    ) -> Result<()> {
        self.port(id)?.submissions = Some(submissions);
        self.submitting.push((id, mark));
        Ok(())
    }

    /// Takes the requests that have come through submission rings since `arrived`.
    pub fn take_submissions(&mut self, now: Time, arrived: Time, marks: &Marks) {
        for index in 0..self.submitting.len() {
            let (id, mark) = self.submitting[index];
            if mark.is_none_or(|mark| marks.has(mark))
                && let Some(port) = self.ports.get_mut(&id)
            {
                port.take_submissions(arrived);
                self.feed_port(now, id);
            }
        }
    }

    pub fn add_port(&mut self, id: PortId, port: Port) -> Result<()> {
        if self.is_closed {
            return Err(Errno::STALE.into());
        }
        debug_assert!(self.ports.len() < MAX_QUEUES + INTERNAL_QUEUES);
        self.ports.insert(id, port);
        Ok(())
    }

    pub fn port(&mut self, id: PortId) -> Result<&mut Port> {
        self.ports.get_mut(&id).ok_or(unknown_id(self.is_closed))
    }

    /// Serves no more of a client that has gone than the writes and deadlines that the scheduler has.
    pub fn abandon_port(&mut self, id: PortId) -> Option<Submissions> {
        self.scheduler.withdraw(ClientId(id.0), is_read);
        self.ports.get_mut(&id)?.abandon_backlog()
    }

    pub fn remove_port(&mut self, id: PortId) -> Option<Port> {
        self.submitting.retain(|&(other, _)| other != id);
        self.ports.remove(&id)
    }

    pub fn add_stream(&mut self, stream: Stream) {
        let id = stream.flow.grant.id;
        self.by_slot.insert(stream.slot, id);
        self.streams.insert(id, stream);
    }

    /// Lets a queue share a reservation that its process `pid` holds.
    pub fn join(&mut self, port: PortId, id: StreamId, pid: u32) -> Result<()> {
        match self.stream(id)? {
            Stream {
                feed: Feed::Queues,
                pid: holder,
                ..
            } if *holder == pid => self.port(port)?.join(id),
            _ => Err(invalid(
                "a queue can only share what its own process has reserved for a queue",
            )),
        }
    }

    pub fn stream(&mut self, id: StreamId) -> Result<&mut Stream> {
        self.streams.get_mut(&id).ok_or(unknown_id(self.is_closed))
    }

    pub fn streams(&self) -> impl Iterator<Item = &Stream> {
        self.streams.values()
    }

    /// Returns when the first period of all of them begins.
    pub fn start_streams(&mut self, now: Time, ids: &[StreamId]) -> Result<Time> {
        let mut slots = Vec::with_capacity(ids.len());
        for &id in ids {
            let stream = self.stream(id)?;
            stream.running = true;
            slots.push(stream.slot);
        }
        self.scheduler.start(now, &slots).map_err(invalid)
    }

    pub fn stop_stream(&mut self, id: StreamId) -> Result<()> {
        let stream = self.stream(id)?;
        stream.running = false;
        let slot = stream.slot;
        self.scheduler.stop(slot).map_err(invalid)
    }

    /// Ends a stream that the scheduler no longer has. It can be removed once it is idle.
    pub fn retire_stream(&mut self, id: StreamId) {
        if let Some(stream) = self.streams.get_mut(&id) {
            stream.give_up();

            self.scheduler.withdraw(ClientId(id.0), is_read);
        }
    }

    pub fn remove_stream(&mut self, now: Time, id: StreamId) -> Option<Stream> {
        let stream = self.streams.remove(&id)?;
        self.by_slot.remove(&stream.slot);
        let joined = self
            .ports
            .iter()
            .filter(|(_, port)| port.reservation == Some(id));
        for port in Vec::from_iter(joined.map(|(&port, _)| port)) {
            self.ports.get_mut(&port)?.detach();
            self.feed_port(now, port);
        }
        Some(stream)
    }

    /// Closes every buffer and queue, which wakes whoever sleeps on one.
    pub fn close(&mut self) {
        self.is_closed = true;
        self.streams.clear();
        self.ports.clear();
    }
}

#[cfg(test)]
mod tests;
