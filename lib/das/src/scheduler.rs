//! The state machine that callers see: streams and requests going in.

mod dispatch;
mod lengthen;

use std::time::Duration;

use disk_model::Estimator;
use qas::Terms;
use units::{Bytes, Time};

use self::dispatch::Running;
use crate::clients::Clients;
use crate::queue::{Details, Entry, Queue, Source};
use crate::subset::Subset;
use crate::timetable::Timetable;
use crate::{
    Account, ClientId, Kind, Loss, Overruns, Rejected, Rejection, Request, Settings, StreamError,
    StreamId,
};

/// How many requests can wait on the strength of the acceptance test. Each one slows every decision.
pub const MOST_DEADLINES: usize = 64;

/// Schedules one disk, one request at a time. `T` is whatever the caller keeps with a request.
///
/// The promises hold if the streams' terms come from one admission, no request takes longer than its
/// worst case, and the caller asks for the next request as soon as the disk is free.
pub struct Scheduler<T> {
    timetable: Timetable,
    queue: Queue<T>,
    clients: Clients,
    subset: Subset,
    /// One follows the disk, and the other is a request ahead of it.
    estimators: Option<[Estimator; 2]>,
    larger_worst_cases: Vec<(Bytes, Duration)>,
    head: Bytes,
    running: Option<Running>,
    prepared: Option<Entry>,
    /// The latest time that we were told. Time never goes back.
    now: Time,
    arrivals: u64,
    overruns: Overruns,
}

impl<T> Scheduler<T> {
    /// `best_effort_worst_case` is that of the [`qas::Disk`] on which the streams are admitted.
    pub fn new(
        settings: Settings,
        best_effort_worst_case: Duration,
        estimator: Option<Estimator>,
    ) -> Self {
        let mut scheduler = Self {
            timetable: Timetable::new(settings, best_effort_worst_case),
            queue: Queue::new(),
            clients: Clients::new(settings.queue_limit),
            subset: Subset::default(),
            estimators: estimator.map(|estimator| [estimator.clone(), estimator]),
            larger_worst_cases: Vec::new(),
            head: Bytes::ZERO,
            running: None,
            prepared: None,
            now: Time::ZERO,
            arrivals: 0,
            overruns: Overruns::default(),
        };
        scheduler.claim_memory();
        scheduler
    }

    /// Adds a stream that is not yet started. [`Self::change`] the others first.
    pub fn add(&mut self, terms: Terms) -> Result<StreamId, StreamError> {
        let id = self.timetable.add(terms)?;
        self.claim_memory();
        Ok(id)
    }

    /// Starts `streams` together, and says when their first period begins: at once on a disk without
    /// streams, otherwise on their next common boundary, and at the latest with the longest period.
    pub fn start(&mut self, now: Time, streams: &[StreamId]) -> Result<Time, StreamError> {
        let index = |&id: &StreamId| self.timetable.find(id).map(|_| id.index);
        let group: Vec<_> = streams.iter().map(index).collect::<Result<_, _>>()?;
        let free = self.free_from(now);
        Ok(self.timetable.raise(self.now, free, &group))
    }

    /// Gives a stream the terms of a new admission, with the same period and the same quality.
    /// Says from when all periods that begin have them.
    pub fn change(&mut self, now: Time, id: StreamId, terms: Terms) -> Result<Time, StreamError> {
        let before = self.timetable.find(id)?.terms;
        if (before.period, before.quality) != (terms.period, terms.quality) {
            return Err(StreamError::Changed);
        }
        let is_raised = self.timetable.revise(id.index, terms);
        if terms.requests > before.requests {
            self.claim_memory();
        }
        match is_raised {
            true => self.start(now, &[id]),
            false => Ok(self
                .timetable
                .stream(id.index)
                .raise
                .map_or(now, |raise| raise.from)),
        }
    }

    /// Lets a stream finish its period, and begins no more. It can be started again.
    pub fn stop(&mut self, id: StreamId) -> Result<(), StreamError> {
        self.timetable.find(id)?;
        self.timetable.stop(id.index);
        Ok(())
    }

    /// Removes a stream at once. Its queued requests come back as [`Loss::Cancelled`].
    pub fn remove(&mut self, id: StreamId) -> Result<Account, StreamError> {
        let account = self.account(id)?;
        self.queue
            .abandon(|index| (index == id.index).then_some(Loss::Cancelled));
        self.prepared = None;
        self.timetable.remove(id.index);
        Ok(account)
    }

    pub fn account(&self, id: StreamId) -> Result<Account, StreamError> {
        Ok(self.timetable.find(id)?.account)
    }

    pub fn overruns(&self) -> Overruns {
        self.overruns
    }

    /// How many requests are waiting.
    pub fn queued(&self) -> usize {
        self.queue.len()
    }

    /// Answers a [`Step::Period`](crate::Step::Period). The request is no larger than the stream's terms say.
    pub fn submit_to_stream(
        &mut self,
        id: StreamId,
        request: Request<T>,
    ) -> Result<(), Rejected<T>> {
        let stream = self
            .timetable
            .find(id)
            .ok()
            .filter(|stream| stream.allowance > 0);
        let level = stream.map(|stream| &self.timetable.levels[stream.level]);
        let Some(ends) = level.filter(|level| level.filling).map(|level| level.end) else {
            return reject(request, Rejection::NotDue);
        };
        self.timetable.update(id.index, |stream| stream.submitted());
        self.enqueue(request, Source::Stream(id.index), ends);
        Ok(())
    }

    /// Queues a best-effort request, no larger than [`qas::Disk::best_effort_limit`].
    pub fn submit(
        &mut self,
        now: Time,
        client: ClientId,
        request: Request<T>,
    ) -> Result<(), Rejected<T>> {
        if self.clients.queued >= self.timetable.settings.queue_limit {
            return reject(request, Rejection::QueueFull);
        }
        let now = self.advance(now);
        let source = Source::Client(self.clients.submitted(client, now));
        self.enqueue(request, source, Time::NEVER);
        Ok(())
    }

    /// Takes back those of a client's waiting requests that are `unwanted`. They come back as
    /// [`Loss::Cancelled`].
    pub fn withdraw(&mut self, client: ClientId, unwanted: impl Fn(&Request<T>) -> bool) {
        let Some(index) = self.clients.index_of(client).map(|index| index as u32) else {
            return;
        };
        self.prepared = None;
        self.queue.give_up(|source, request| {
            (source == Source::Client(index) && unwanted(request)).then(|| {
                self.clients.dispatched(index);
                Loss::Cancelled
            })
        });
    }

    /// Queues all of `requests` if they are sure to be done by `deadline` at no cost to any promise,
    /// and otherwise none (Reuther 2006, 3.3.1). None is larger than [`qas::Disk::best_effort_limit`].
    ///
    /// `share` is a started [`qas::Demand::share`], whose own periods are left empty. In each of them,
    /// as many requests as it was admitted for are accepted for certain, if their deadline is two
    /// periods away.
    pub fn submit_all_by(
        &mut self,
        now: Time,
        deadline: Time,
        share: Option<StreamId>,
        requests: impl ExactSizeIterator<Item = Request<T>>,
    ) -> Result<(), Rejection> {
        if self.timetable.settings.kind != Kind::Drops {
            return Err(Rejection::NoGuarantees);
        }
        let (free, count) = (self.free_from(now), requests.len());
        let share = share.filter(|&share| self.timetable.find(share).is_ok());
        let tested = match count.saturating_add(self.timetable.deadlines.len()) {
            ..=MOST_DEADLINES => self
                .timetable
                .accept(free, deadline, count)
                .ok_or(Rejection::Deadline),
            _ => Err(Rejection::QueueFull),
        };
        let deadline = tested.or_else(|reason| {
            let borrow = |share: StreamId| {
                self.timetable
                    .borrow(share.index, self.now, deadline, count)
            };
            share.and_then(borrow).ok_or(reason)
        })?;
        for request in requests {
            self.enqueue(request, Source::Deadline, deadline);
        }
        Ok(())
    }

    fn advance(&mut self, now: Time) -> Time {
        self.now = self.now.max(now);
        self.now
    }

    /// When the disk is free at the latest.
    fn free_from(&mut self, now: Time) -> Time {
        let (now, running) = (self.advance(now), self.running.as_ref());
        running.map_or(now, |running| now.max(running.ends_by()))
    }

    fn claim_memory(&mut self) {
        // A share can have lent out two periods' worth.
        let requests = self
            .timetable
            .streams()
            .map(|stream| stream.terms.requests as usize);
        let promised = MOST_DEADLINES + 2 * requests.sum::<usize>();
        self.queue
            .reserve(self.timetable.settings.queue_limit + promised);
        self.timetable.deadlines.reserve(promised);
        self.subset.gates.reserve(self.timetable.levels.len());
    }

    fn enqueue(&mut self, request: Request<T>, source: Source, deadline: Time) {
        let locate = |[estimator, _]: &[Estimator; 2]| {
            estimator.locate(request.position, request.size, request.direction)
        };
        self.arrivals += 1;
        let details = Details {
            target: self.estimators.as_ref().map(locate).unwrap_or_default(),
            arrived: self.now,
            serial: self.arrivals,
            deadline,
        };
        match source {
            Source::Stream(_) => self.queue.gather(request, source, details),
            _ => self.queue.insert(request, source, details),
        }
    }
}

fn reject<T>(request: Request<T>, reason: Rejection) -> Result<(), Rejected<T>> {
    Err(Rejected { request, reason })
}
