//! A stream's connection to dropsfs, and how it outlives a restart.

use std::sync::Arc;
use std::time::Duration;

use platform::{Handle, clock};
use qasd_api::{Account, Demand, Grant};
use units::Time;

use crate::file::Origin;
use crate::protocol::{Client, asking_interval};
use crate::{Error, Result};

pub struct Connection {
    pub(crate) origin: Origin,
    pub(crate) handle: Arc<Handle>,
    pub(crate) demand: Demand,
    pub(crate) grant: Grant,
    /// When it was admitted or stopped, unless it is running.
    pub(crate) idle_since: Option<Time>,
    /// When the services were last known to be there, and what they said.
    heard: (Time, Account),
    /// From before the last restart.
    pub(crate) earlier: Account,
}

/// What has a connection. It cannot be named outside this crate.
pub trait Connected {
    fn connection(&self) -> &Connection;

    fn connection_mut(&mut self) -> &mut Connection;

    /// Is admitted again by services that have been restarted, and goes on where it was.
    fn reconnect(&mut self) -> Result<()>;
}

/// Runs `action`, and again after each restart that it meets.
pub fn with_reconnect<S: Connected + ?Sized, T>(
    stream: &mut S,
    mut action: impl FnMut(&mut S) -> Result<T>,
) -> Result<T> {
    let attempt = |is_repeat| {
        if is_repeat {
            stream.reconnect()?;
        }
        action(stream)
    };
    platform::across_restarts(attempt, Error::errno)
}

/// Calls `sleep` until it says that the wait is over, or `limit` has passed. It is told for how long
/// it may sleep.
pub fn wait<S: Connected>(
    stream: &mut S,
    limit: Duration,
    mut sleep: impl FnMut(&mut S, Duration) -> Result<bool>,
) -> Result<bool> {
    let end = clock::now() + limit;
    loop {
        let is_over = with_reconnect(stream, |stream| {
            let next = stream.connection_mut().listen()?;
            sleep(stream, next.min(end) - clock::now())
        })?;
        let (now, connection) = (clock::now(), stream.connection());
        if is_over || now >= end {
            return Ok(is_over);
        }
        let idle = now - connection.idle_since.unwrap_or(now);
        if end == Time::NEVER && idle > connection.grant.period * 2 {
            return Err(Error::Invalid("the stream is not running; start it".into()));
        }
    }
}

impl Connection {
    pub(crate) fn new(origin: Origin, handle: Arc<Handle>, demand: &Demand, grant: Grant) -> Self {
        Self {
            origin,
            handle,
            demand: demand.clone(),
            grant,
            idle_since: Some(clock::now()),
            heard: (clock::now(), Account::default()),
            earlier: Account::default(),
        }
    }

    pub(crate) fn account(&mut self) -> Result<Account> {
        self.heard = (clock::now(), self.handle.account()?);
        Ok(self.last_account())
    }

    pub(crate) fn last_account(&self) -> Account {
        self.with_earlier(self.heard.1)
    }

    /// Asks whether the services are still there, if that is due, and says when it is due next.
    fn listen(&mut self) -> Result<Time> {
        let interval = asking_interval(&self.grant);
        if clock::now() >= self.heard.0 + interval {
            self.account()?;
        }
        Ok(self.heard.0 + interval)
    }

    pub(crate) fn with_earlier(&self, account: Account) -> Account {
        Account {
            due: self.earlier.due + account.due,
            done: self.earlier.done + account.done,
            gaps: self.earlier.gaps + account.gaps,
            errors: self.earlier.errors + account.errors,
            bytes: self.earlier.bytes + account.bytes,
        }
    }

    /// The demand for the terms that the stream has now.
    pub(crate) fn returning(&self) -> Demand {
        self.demand.returning_with(&self.grant)
    }

    /// Goes on with a stream that was admitted anew, running if the old one was.
    pub(crate) fn resume(&mut self, handle: Handle, grant: Grant) -> Result<()> {
        if self.idle_since.is_none() {
            handle.start(Vec::new())?;
        }
        self.earlier = self.last_account();
        self.heard = (clock::now(), Account::default());
        (self.handle, self.grant) = (Arc::new(handle), grant);
        Ok(())
    }

    pub(crate) fn packet(&self) -> usize {
        self.grant.buffer.packet_size as usize
    }
}

/// Refuses a window that could never be had.
pub fn check_window(size: usize, capacity: usize) -> Result<()> {
    match size <= capacity {
        true => Ok(()),
        false => Err(Error::Invalid(format!(
            "a window of {size} bytes does not fit into this stream's {capacity}; ask for a larger buffer"
        ))),
    }
}
