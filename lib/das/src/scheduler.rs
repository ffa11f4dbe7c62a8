//! The state machine that callers see.

use std::time::Duration;

use disk_model::{Estimator, Target};
use qas::Terms;
use units::{Bytes, Time};

use crate::clients::Clients;
use crate::policy::Picker;
use crate::queue::{Details, Entry, Queue, Source};
use crate::stream::Standing;
use crate::subset::Subset;
use crate::timetable::Timetable;
use crate::{
    Account, ClientId, Completion, Kind, Loss, Outcome, Overruns, Owner, Rejected, Rejection,
    Request, Settings, Step, StreamError, StreamId,
};

/// How many requests can wait on the strength of the acceptance test. Each one slows every decision.
const MOST_DEADLINES: usize = 64;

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
    head: Bytes,
    running: Option<Running>,
    prepared: Option<Entry>,
    next_rescue: Time,
    /// The latest time that we were told. Time never goes back.
    now: Time,
    arrivals: u64,
    overruns: Overruns,
}

struct Running {
    owner: Owner,
    standing: Standing,
    /// None if the request has no place.
    target: Option<Target>,
    started: Time,
    worst_case: Duration,
    deadline: Time,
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
            head: Bytes::ZERO,
            running: None,
            prepared: None,
            next_rescue: Time::ZERO,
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
        self.queue.entries.len()
    }

    /// Answers a [`Step::Period`]. The request is no larger than the stream's terms say.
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

    /// Call this until it says `Run` or `Idle`. While a request runs, it says all but `Run`.
    pub fn next(&mut self, now: Time) -> Step<T> {
        let now = self.advance(now);
        loop {
            if let Some((request, loss)) = self.queue.take_lost() {
                return Step::Drop(request, loss);
            }
            if let Some(index) = self.timetable.announce() {
                let stream = self.timetable.stream(index);
                return Step::Period {
                    stream: self.timetable.id(index),
                    requests: stream.allowance,
                    ends: self.timetable.levels[stream.level].end,
                };
            }
            match self.timetable.next_boundary() {
                Some((end, level)) if end <= now => self.turn_period(level),
                boundary => {
                    let until = boundary.map_or(Time::NEVER, |(end, _)| end);
                    return self.dispatch().map_or(Step::Idle { until }, Step::Run);
                }
            }
        }
    }

    /// Picks the next request while one runs (Reuther 2006, 6.4.2), so that [`Self::next`] only has to
    /// check that it may still go. This is optional. Requests that arrive later wait for one turn.
    pub fn prepare(&mut self) {
        let Some(running) = &self.running else {
            return;
        };
        let mut free = self.now;
        if let (Some([present, ahead]), Some(target)) = (&mut self.estimators, &running.target) {
            free = running.started + present.service_time(running.started, target);
            if self.prepared.is_none() {
                ahead.completed(target, running.started, free);
            }
        }
        self.subset.form(&self.timetable, free);
        let picker = Picker {
            estimator: self.estimators.as_ref().map(|[_, ahead]| ahead),
            ..self.picker(free)
        };
        self.prepared = picker.best().map(|index| self.queue.entries[index]);
    }

    /// The running request is over, whether it worked or not. None if there was none.
    pub fn complete(&mut self, now: Time) -> Option<Completion> {
        let (running, now) = (self.running.take()?, self.advance(now));
        let took = now - running.started;
        if let (Some([present, _]), Some(target)) = (&mut self.estimators, &running.target) {
            present.completed(target, running.started, now);
        }
        let mut in_time = now <= running.deadline;
        match running.owner {
            Owner::Stream(id) => match self.timetable.find(id).map(|stream| stream.level) {
                Ok(level) if in_time && self.timetable.levels[level].end == running.deadline => {
                    self.timetable
                        .update(id.index, |stream| stream.served(took, running.standing));
                }
                Ok(_) => in_time = false,
                Err(_) => {}
            },
            Owner::BestEffort(client) => self.clients.served(client, took, now),
            Owner::Deadline => {}
        }
        let overran = (took > running.worst_case).then_some(running.worst_case);
        if overran.is_some() {
            self.overruns.count += 1;
            self.overruns.longest = self.overruns.longest.max(took);
        }
        Some(Completion {
            owner: running.owner,
            outcome: if in_time {
                Outcome::InTime
            } else {
                Outcome::Late
            },
            took,
            overran,
        })
    }

    fn advance(&mut self, now: Time) -> Time {
        self.now = self.now.max(now);
        self.now
    }

    /// When the disk is free at the latest.
    fn free_from(&mut self, now: Time) -> Time {
        let (now, running) = (self.advance(now), self.running.as_ref());
        running.map_or(now, |running| now.max(running.started + running.worst_case))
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
        self.queue.insert(request, source, details);
    }

    fn turn_period(&mut self, level: usize) {
        self.queue.abandon(|index| {
            let stream = self.timetable.stream(index);
            let loss = if stream.is_hard() {
                Loss::Missed
            } else {
                Loss::Skipped
            };
            (stream.level == level).then_some(loss)
        });
        self.prepared = None;
        self.timetable.turn_period(level, self.now);
    }

    fn picker(&self, now: Time) -> Picker<'_, T> {
        Picker {
            policy: self.timetable.settings.policy(),
            queue: &self.queue,
            subset: &self.subset,
            timetable: &self.timetable,
            clients: &self.clients,
            estimator: self.estimators.as_ref().map(|[present, _]| present),
            head: self.head,
            now,
        }
    }

    fn dispatch(&mut self) -> Option<Request<T>> {
        for level in &mut self.timetable.levels {
            level.filling = false;
        }
        if self.running.is_some() {
            return None;
        }
        self.subset.form(&self.timetable, self.now);
        self.clients.renew();

        let (prepared, mut next_rescue) = (self.prepared.take(), self.next_rescue);
        let picker = self.picker(self.now);
        let index = picker
            .urgent(&mut next_rescue)
            .or_else(|| {
                self.queue
                    .index_of(&prepared.filter(|entry| picker.allows(entry))?)
            })
            .or_else(|| picker.best());
        self.next_rescue = next_rescue;
        Some(self.run(index?))
    }

    fn run(&mut self, index: usize) -> Request<T> {
        let (request, source, details) = self.queue.remove(index);
        let (mut standing, mut worst_case) = (Standing::Ahead, self.timetable.lone_worst_case);
        let owner = match source {
            Source::Stream(index) => {
                self.timetable.update(index, |stream| {
                    (standing, worst_case) = (stream.standing, stream.terms.worst_case);
                    stream.queued -= 1;
                    stream.is_sequential = request.position == self.head;
                });
                Owner::Stream(self.timetable.id(index))
            }
            Source::Deadline => {
                self.timetable.unbook(details.deadline);
                Owner::Deadline
            }
            Source::Client(index) => Owner::BestEffort(self.clients.dispatched(index)),
        };
        let has_place = request.size > Bytes::ZERO;
        if has_place {
            self.head = Bytes(request.position.0.saturating_add(request.size.0));
        }
        self.running = Some(Running {
            owner,
            standing,
            target: has_place.then_some(details.target),
            started: self.now,
            worst_case,
            deadline: details.deadline,
        });
        request
    }
}

#[cfg(test)]
impl<T> Scheduler<T> {
    /// Stands in for any policy at all: of the subset, the request with the highest `liking` is next.
    pub(crate) fn favour(&mut self, now: Time, mut liking: impl FnMut(Time) -> u64) {
        self.subset.form(&self.timetable, now);
        let picker = self.picker(now);
        let subset = self
            .queue
            .entries
            .iter()
            .filter(|entry| picker.allows(entry));
        let favourite = subset.max_by_key(|entry| liking(self.queue.details(entry).deadline));
        self.prepared = favourite.copied();
    }
}

fn reject<T>(request: Request<T>, reason: Rejection) -> Result<(), Rejected<T>> {
    Err(Rejected { request, reason })
}
