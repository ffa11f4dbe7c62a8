//! Streams that start, stop, change and leave, and requests with a deadline.

use std::collections::VecDeque;

use config::script::{Action, Event};
use das::{Account, Request, Scheduler, StreamError, StreamId};
use disk_model::{Blocks, Layout};
use qas::{Admission, Admitted, Rate, Refusal};
use units::{Bandwidth, Bytes, Direction, Time};

use crate::simulation::Token;
use crate::{DeadlineResults, Simulation, User};

/// What a stream is now.
pub(crate) enum Member {
    Admitted(StreamId, Admitted),
    Left(Account),
}

pub(crate) struct Script<'a> {
    simulation: &'a Simulation,
    /// In the plan's order.
    pub members: Vec<Member>,
    pub deadlines: DeadlineResults,
    pub refusals: Vec<(Time, Refusal)>,
    events: VecDeque<Event>,
    next_request: Time,
    places: Blocks,
}

impl<'a> Script<'a> {
    /// Starts every stream but those whose first event is their start.
    pub fn begin(
        simulation: &'a Simulation,
        ids: &[StreamId],
        scheduler: &mut Scheduler<Token>,
    ) -> Result<Self, StreamError> {
        let mut events = simulation.events.clone();
        events.sort_by_key(|event| event.at);
        let starts_at_once = |&(index, _): &(usize, StreamId)| {
            let first = events.iter().find(|event| event.stream == index);
            first.is_none_or(|event| event.action != Action::Start)
        };
        let first = ids.iter().copied().enumerate().filter(starts_at_once);
        scheduler.start(Time::ZERO, &Vec::from_iter(first.map(|(_, id)| id)))?;

        let members = ids.iter().zip(&simulation.streams);
        let (capacity, size) = (
            simulation.hardware.capacity(),
            simulation.disk.best_effort_limit(),
        );
        Ok(Self {
            simulation,
            members: members
                .map(|(&id, stream)| Member::Admitted(id, stream.clone()))
                .collect(),
            deadlines: DeadlineResults::default(),
            refusals: Vec::new(),
            events: events.into(),
            next_request: (simulation.deadlines).map_or(Time::NEVER, |it| Time::ZERO + it.every),
            places: Layout::Random.blocks(capacity, size, Bytes::ZERO, !simulation.seed),
        })
    }

    /// When something happens next.
    pub fn next(&self) -> Time {
        let event = self.events.front().map(|event| Time::ZERO + event.at);
        event.unwrap_or(Time::NEVER).min(self.next_request)
    }

    /// Lets all happen that is due up to `end`, each thing at its own time.
    pub fn play(&mut self, end: Time, scheduler: &mut Scheduler<Token>) -> Result<(), StreamError> {
        while self.next() <= end {
            let now = self.next();
            if now == self.next_request {
                self.request(now, scheduler);
            } else if let Some(event) = self.events.pop_front() {
                self.act(now, event, scheduler)?;
            }
        }
        Ok(())
    }

    fn request(&mut self, now: Time, scheduler: &mut Scheduler<Token>) {
        let Some(client) = self.simulation.deadlines else {
            return;
        };
        let request = Request {
            token: Token {
                user: User::Deadline,
                submitted: now,
            },
            position: self.places.advance(),
            size: self.simulation.disk.best_effort_limit(),
            direction: Direction::Read,
        };
        let share = self.simulation.share().and_then(|index| self.id(index));
        let answer =
            scheduler.submit_all_by(now, now + client.within, share, [request].into_iter());
        self.deadlines.asked += 1;
        self.deadlines.accepted += u64::from(answer.is_ok());
        self.next_request = now + client.every;
    }

    /// A stream that has left takes no notice.
    fn act(
        &mut self,
        now: Time,
        event: Event,
        scheduler: &mut Scheduler<Token>,
    ) -> Result<(), StreamError> {
        let Some(id) = self.id(event.stream) else {
            return Ok(());
        };
        match event.action {
            Action::Start => _ = scheduler.start(now, &[id])?,
            Action::Stop => scheduler.stop(id)?,
            Action::Leave => self.members[event.stream] = Member::Left(scheduler.remove(id)?),
            Action::Change(bandwidth) => self.change(now, id, bandwidth, scheduler)?,
        }
        Ok(())
    }

    fn change(
        &mut self,
        now: Time,
        id: StreamId,
        bandwidth: Bandwidth,
        scheduler: &mut Scheduler<Token>,
    ) -> Result<(), StreamError> {
        let present = Vec::from_iter(self.members.iter_mut().filter_map(|member| match member {
            Member::Admitted(id, stream) => Some((*id, stream)),
            Member::Left(_) => None,
        }));
        let index = present.iter().position(|(other, _)| *other == id);
        let (index, rate) = (
            index.ok_or(StreamError::Unknown)?,
            Rate::Bandwidth(bandwidth),
        );
        let running = present.iter().map(|(_, stream)| &**stream);
        match Admission::new(&self.simulation.disk).change(running, index, rate) {
            Ok(plan) => {
                for ((id, stream), anew) in present.into_iter().zip(plan.streams) {
                    scheduler.change(now, id, anew.terms)?;
                    stream.terms = anew.terms;
                }
            }
            Err(refusal) => self.refusals.push((now, refusal)),
        }
        Ok(())
    }

    fn id(&self, index: usize) -> Option<StreamId> {
        match self.members.get(index)? {
            Member::Admitted(id, _) => Some(*id),
            Member::Left(_) => None,
        }
    }
}
