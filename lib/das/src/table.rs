//! The table of a disk's reservations: the one way from admission to the scheduler.
//!
//! Admission can take long, and the scheduler must not wait for it. So a change has two steps. The
//! table first works out a [`Proposal`], which touches nothing and which the caller may still turn
//! down. Then it applies that to itself and to the scheduler at once.

use qas::{Admission, Admitted, Demand, Disk, Rate, Refusal};
use units::Time;

use crate::{Account, Scheduler, StreamError, StreamId};

/// The streams that are admitted on a disk, the oldest first. `O` is whatever the caller keeps with each.
pub struct Table<O> {
    disk: Disk,
    entries: Vec<Entry<O>>,
    version: u64,
}

pub struct Entry<O> {
    pub id: StreamId,
    pub stream: Admitted,
    pub owner: O,
}

/// New terms for all streams, which hold together. It is good until the table changes.
#[must_use]
pub struct Proposal {
    /// In the table's order. A newcomer is last.
    streams: Vec<Admitted>,
    subject: usize,
    version: u64,
}

impl Proposal {
    /// The stream that has asked, with the terms that it would get.
    pub fn stream(&self) -> &Admitted {
        &self.streams[self.subject]
    }
}

impl<O> Table<O> {
    pub fn new(disk: Disk) -> Self {
        Self {
            disk,
            entries: Vec::new(),
            version: 0,
        }
    }

    pub fn disk(&self) -> &Disk {
        &self.disk
    }

    pub fn entries(&self) -> &[Entry<O>] {
        &self.entries
    }

    pub fn position(&self, is_it: impl Fn(&O) -> bool) -> Option<usize> {
        self.entries.iter().position(|entry| is_it(&entry.owner))
    }

    /// Finds room for one more stream, which is then to be [added](Self::add).
    pub fn admit(&self, demand: Demand) -> Result<Proposal, Refusal> {
        let demands = Vec::from_iter(self.streams().map(Admitted::demand).chain([demand]));
        let plan = Admission::new(&self.disk).admit(&demands)?;
        Ok(self.propose(plan.streams, self.entries.len()))
    }

    /// Finds room for another rate of the stream at `index`, which is then to be [applied](Self::apply).
    pub fn change(&self, index: usize, rate: Rate) -> Result<Proposal, Refusal> {
        let plan = Admission::new(&self.disk).change(self.streams(), index, rate)?;
        Ok(self.propose(plan.streams, index))
    }

    /// Gives the streams that are in the table their proposed terms.
    pub fn apply<T>(
        &mut self,
        proposal: &Proposal,
        scheduler: &mut Scheduler<T>,
        now: Time,
    ) -> Result<(), StreamError> {
        debug_assert_eq!(proposal.version, self.version);
        self.version += 1;
        for (entry, proposed) in self.entries.iter_mut().zip(&proposal.streams) {
            if entry.stream.terms != proposed.terms {
                scheduler.change(now, entry.id, proposed.terms)?;
                entry.stream.terms = proposed.terms;
            }
        }
        Ok(())
    }

    /// Applies a proposal of [`admit`](Self::admit), and adds its newcomer, which is not yet started.
    pub fn add<T>(
        &mut self,
        proposal: &Proposal,
        owner: O,
        scheduler: &mut Scheduler<T>,
        now: Time,
    ) -> Result<StreamId, StreamError> {
        debug_assert_eq!(proposal.subject, self.entries.len());
        self.apply(proposal, scheduler, now)?;
        self.add_planned(proposal.stream().clone(), owner, scheduler)
    }

    /// Adds a stream that one [`qas::Plan`] has admitted together with all the others.
    pub fn add_planned<T>(
        &mut self,
        stream: Admitted,
        owner: O,
        scheduler: &mut Scheduler<T>,
    ) -> Result<StreamId, StreamError> {
        let id = scheduler.add(stream.terms)?;
        self.entries.push(Entry { id, stream, owner });
        self.version += 1;
        Ok(id)
    }

    /// Removes the stream at `index`. The others' terms stay good.
    pub fn remove<T>(
        &mut self,
        index: usize,
        scheduler: &mut Scheduler<T>,
    ) -> Result<Account, StreamError> {
        self.version += 1;
        scheduler.remove(self.entries.remove(index).id)
    }

    fn streams(&self) -> impl Iterator<Item = &Admitted> {
        self.entries.iter().map(|entry| &entry.stream)
    }

    fn propose(&self, streams: Vec<Admitted>, subject: usize) -> Proposal {
        Proposal {
            streams,
            subject,
            version: self.version,
        }
    }
}
