//! The scheduler's loop: periods turn, a request is picked, and its time is charged to someone.

use std::time::Duration;

use disk_model::Target;
use units::{Bytes, Time};

use super::Scheduler;
use crate::policy::Picker;
use crate::queue::Source;
use crate::stream::Standing;
use crate::{Completion, Loss, Outcome, Owner, Request, Step};

pub(super) struct Running {
    pub source: Source,
    owner: Owner,
    standing: Standing,
    /// None if the request has no place.
    pub target: Option<Target>,
    started: Time,
    pub worst_case: Duration,
    deadline: Time,
    /// Whether best effort could have had its turn.
    in_slack: bool,
}

impl Running {
    pub fn ends_by(&self) -> Time {
        self.started + self.worst_case
    }
}

impl<T> Scheduler<T> {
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
        self.queue.merge();
        self.subset.form(&self.timetable, free);
        let picker = Picker {
            estimator: self.estimators.as_ref().map(|[_, ahead]| ahead),
            ..self.picker(free)
        };
        self.prepared = picker.best().map(|index| self.queue.entries[index]);
    }

    /// The running request is over, whether it worked or not. None if there was none.
    pub fn complete(&mut self, now: Time) -> Option<Completion> {
        let running = self.running.take()?;
        // The request's own end counts, even if another caller has told us a later time since.
        let now = now.max(running.started);
        self.advance(now);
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
                Ok(_) => {
                    in_time = false;
                    self.timetable
                        .update(id.index, |stream| stream.account.disk_time += took);
                }
                Err(_) => {}
            },
            Owner::BestEffort(client) => self.clients.served(client, took, now),
            Owner::Deadline => {}
        }
        if running.in_slack {
            self.clients.had_slack(took);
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

    fn turn_period(&mut self, level: usize) {
        let has_requests = |&index: &u32| self.timetable.stream(index).queued > 0;
        if self.timetable.levels[level]
            .members
            .iter()
            .any(has_requests)
        {
            self.abandon(level);
        }
        self.prepared = None;
        self.timetable.turn_period(level, self.now);
    }

    fn abandon(&mut self, level: usize) {
        self.queue.abandon(|index| {
            let stream = self.timetable.stream(index);
            let loss = if stream.is_hard() {
                Loss::Missed
            } else {
                Loss::Skipped
            };
            (stream.level == level).then_some(loss)
        });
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
        self.queue.merge();
        if self.running.is_some() {
            return None;
        }
        self.subset.form(&self.timetable, self.now);
        self.clients.renew();

        let (prepared, may_rescue) = (
            self.prepared.take(),
            self.subset.best_effort && self.clients.may_rescue(),
        );
        let picker = self.picker(self.now);
        let index = picker
            .urgent(may_rescue)
            .or_else(|| {
                self.queue
                    .index_of(&prepared.filter(|entry| picker.allows(entry))?)
            })
            .or_else(|| picker.best());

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
            source,
            owner,
            standing,
            target: has_place.then_some(details.target),
            started: self.now,
            worst_case,
            deadline: details.deadline,
            in_slack: self.subset.best_effort,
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
