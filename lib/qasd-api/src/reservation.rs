//! Bandwidth for queues, which outlasts restarts of qasd.

use std::sync::Mutex;

use platform::{Handle, across_restarts, lock};
use units::Bandwidth;

use crate::disk::Address;
use crate::protocol::Client;
use crate::{Demand, Error, Grant, Result, Submitter};

/// An admitted bandwidth, which any of this process's queues on the disk can share.
///
/// As each period begins, it takes the requests that have waited longest in the queues that it
/// [serves](Self::serve), as [`Queue::reserve`](crate::Queue::reserve) describes. Dropping it frees
/// the bandwidth, and what it had taken goes on as best effort.
pub struct Reservation {
    address: Address,
    /// Locked for as long as a call takes, or qasd is away.
    held: Mutex<Held>,
    /// The outcome of the latest admission.
    grant: Mutex<Result<Grant>>,
}

struct Held {
    handle: Handle,
    /// What to ask for after a restart.
    demand: Demand,
}

impl Reservation {
    pub(crate) fn new(address: &Address, demand: &Demand) -> Result<Self> {
        let (grant, held) = admit(address, demand)?;
        Ok(Self {
            address: address.clone(),
            held: Mutex::new(held),
            grant: Mutex::new(Ok(grant)),
        })
    }

    /// The terms, or why they did not come back after a restart. It never waits.
    pub fn grant(&self) -> Result<Grant> {
        lock(&self.grant).clone()
    }

    /// Asks for admission again if qasd has been restarted, or the last attempt has failed.
    pub fn renew(&self) -> Result<()> {
        self.renewed(&mut lock(&self.held)).map(drop)
    }

    /// Asks for another bandwidth, with all else the same. After a refusal the old terms stand.
    pub fn change(&self, bandwidth: Bandwidth) -> Result<Grant> {
        let mut held = lock(&self.held);
        let mut demand = held.demand.clone();
        demand.bandwidth = bandwidth;
        let attempt = |_| match self.renewed(&mut held) {
            Ok(_) => held.handle.change(bandwidth),
            // The old bandwidth is lost, but the new one may fit.
            Err(Error::Refused(_)) => self.readmit(&mut held, &demand),
            Err(error) => Err(error),
        };
        let grant = across_restarts(attempt, Error::errno)?;
        held.demand = demand.returning_with(&grant);
        *lock(&self.grant) = Ok(grant);
        Ok(grant)
    }

    /// [Renews](Self::renew), and lets the periods take the requests of `queue`. If admission refuses,
    /// the queue stays best effort.
    pub fn serve(&self, queue: &Submitter) -> Result<()> {
        match self.renewed(&mut lock(&self.held)) {
            Ok(grant) => queue.handle().join(grant.id),
            Err(Error::Refused(_)) => Ok(()),
            Err(error) => Err(error),
        }
    }

    fn renewed(&self, held: &mut Held) -> Result<Grant> {
        let mut grant = self.grant();
        if grant.is_err() || held.handle.stat().is_err() {
            grant = self.readmit(held, &held.demand.clone());
            lock(&self.grant).clone_from(&grant);
        }
        grant
    }

    fn readmit(&self, held: &mut Held, demand: &Demand) -> Result<Grant> {
        let grant;
        (grant, *held) = admit(&self.address, demand)?;
        Ok(grant)
    }
}

impl Drop for Reservation {
    fn drop(&mut self) {
        // Closing the handle does the same, but a newcomer could be refused before qasd notices.
        _ = lock(&self.held).handle.leave();
    }
}

fn admit(address: &Address, demand: &Demand) -> Result<(Grant, Held)> {
    address.with_new_handle(|handle| {
        let grant = handle.reserve(demand.clone())?;
        let demand = demand.returning_with(&grant);
        Ok((grant, Held { handle, demand }))
    })
}
