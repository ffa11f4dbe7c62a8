//! Streams that start, stop, change and leave, and requests with a deadline.

use std::collections::VecDeque;

use config::script::{Action, Event};
use das::{Account, Request, Scheduler, StreamError, StreamId, Table};
use disk_model::{Blocks, Layout};
use qas::{Rate, Refusal};
use units::{Bytes, Direction, Time};

use crate::simulation::Token;
use crate::{DeadlineResults, Simulation, User};

pub(crate) struct Script<'a> {
    simulation: &'a Simulation,
    /// Each stream has its index in the plan.
    table: Table<usize>,
    /// By the same index: the accounts of those that have left.
    accounts: Vec<Account>,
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
        table: Table<usize>,
        scheduler: &mut Scheduler<Token>,
    ) -> Result<Self, StreamError> {
        let mut events = simulation.events.clone();
        events.sort_by_key(|event| event.at);
        let starts_at_once = |entry: &&das::Entry<usize>| {
            let first = events.iter().find(|event| event.stream == entry.owner);
            first.is_none_or(|event| event.action != Action::Start)
        };
        let first = table.entries().iter().filter(starts_at_once);
        scheduler.start(Time::ZERO, &Vec::from_iter(first.map(|entry| entry.id)))?;

        let (capacity, size) = (
            simulation.hardware.capacity(),
            simulation.disk.best_effort_limit(),
        );
        Ok(Self {
            simulation,
            table,
            accounts: vec![Account::default(); simulation.streams.len()],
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
        let Some(index) = self.table.position(|&stream| stream == event.stream) else {
            return Ok(());
        };
        let id = self.table.entries()[index].id;
        match event.action {
            Action::Start => _ = scheduler.start(now, &[id])?,
            Action::Stop => scheduler.stop(id)?,
            Action::Leave => self.accounts[event.stream] = self.table.remove(index, scheduler)?,
            Action::Change(bandwidth) => match self.table.change(index, Rate::Bandwidth(bandwidth))
            {
                Ok(proposal) => self.table.apply(&proposal, scheduler, now)?,
                Err(refusal) => self.refusals.push((now, refusal)),
            },
        }
        Ok(())
    }

    /// Of every stream, in the plan's order.
    pub fn accounts(&self, scheduler: &Scheduler<Token>) -> Result<Vec<Account>, StreamError> {
        let mut accounts = self.accounts.clone();
        for entry in self.table.entries() {
            accounts[entry.owner] = scheduler.account(entry.id)?;
        }
        Ok(accounts)
    }

    fn id(&self, stream: usize) -> Option<StreamId> {
        let mut entries = self.table.entries().iter();
        Some(entries.find(|entry| entry.owner == stream)?.id)
    }
}
