//! What playbacks and recordings have in common.

use std::time::Duration;

use platform::clock;
use qasd_api::{Account, Grant};
use units::{Bandwidth, Time};

use crate::connection::{Connected, with_reconnect};
use crate::protocol::Client;
use crate::{Error, Result};

/// The controls of an admitted stream. It holds its reservation until it is dropped.
pub trait Stream: Connected {
    /// The longest window.
    fn capacity(&self) -> usize;

    fn grant(&self) -> Grant {
        self.connection().grant
    }

    /// Starts or resumes, and returns the moment of [`platform::clock`] at which the first period
    /// begins. Each period's requests are promised for its end.
    fn start(&mut self) -> Result<Time>
    where
        Self: Sized,
    {
        start_together(&mut [self])
    }

    /// Begins no further period. The reservation and the position are kept.
    fn stop(&mut self) -> Result<()> {
        with_reconnect(self, |this| this.connection().handle.stop())?;
        self.connection_mut().idle_since = Some(clock::now());
        Ok(())
    }

    fn is_running(&self) -> bool {
        self.connection().idle_since.is_none()
    }

    /// Asks for another bandwidth, with all else the same. The buffer must hold two periods of it.
    /// After a refusal the old terms stand.
    fn change(&mut self, bandwidth: Bandwidth) -> Result<Grant> {
        let grant = with_reconnect(self, |this| this.connection().handle.change(bandwidth))?;
        let connection = self.connection_mut();
        (connection.grant, connection.demand.bandwidth) = (grant, bandwidth);
        Ok(grant)
    }

    /// What it has had so far.
    fn account(&mut self) -> Result<Account> {
        with_reconnect(self, |this| this.connection_mut().account())
    }

    /// As [`account`](Self::account), but as it was last heard, without asking. Waiting and taking
    /// windows renew it several times a second.
    fn last_account(&self) -> Account {
        self.connection().last_account()
    }
}

/// Starts streams so that their first periods begin together, whatever their qualities (Reuther 2006,
/// Figure 3.1). Returns that moment of [`platform::clock`].
pub fn start_together(streams: &mut [&mut dyn Stream]) -> Result<Time> {
    let attempt = |is_repeat| {
        if is_repeat {
            // Asking brings each of them back.
            (streams.iter_mut()).try_for_each(|stream| stream.account().map(drop))?;
        }
        let Some((first, others)) = streams.split_first() else {
            return Ok(Duration::ZERO);
        };
        let with = others.iter().map(|other| other.grant().id).collect();
        first.connection().handle.start(with)
    };
    let delay = platform::across_restarts(attempt, Error::errno)?;
    for stream in streams {
        stream.connection_mut().idle_since = None;
    }
    Ok(clock::now() + delay)
}
