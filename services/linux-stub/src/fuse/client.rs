//! The calls to dropsfs, from any number of threads and across its restarts.

use std::sync::{Arc, Mutex};

use dropsfs_api::inodes::{self, Call, Client as _, Error, Released};
use dropsfs_api::protocol::Client as _;
use platform::{
    CallBuffer, Errno, Handle, Monitor, Namespace, OpenFlags, PAGE, Quota, clock, lock,
};
use serde::de::DeserializeOwned;
use units::Time;

use super::nodes::Nodes;
use super::unsynced::Unsynced;

const MOST_IDLE_CONNECTIONS: usize = 64;
/// Further calls wait, which leaves dropsfs handles for its other clients.
const MOST_CALLS: u64 = 1024;
const LOOKUPS_PER_MESSAGE: usize = 32 << 10;

pub type Result<T> = std::result::Result<T, Error>;

pub struct Client {
    namespace: Namespace,
    nodes: Arc<Nodes>,
    calls: Quota,
    /// Locked while a new session is brought up to date, so that no call comes before that.
    session: Mutex<Session>,
    /// Notified when there is something to [report](Client::report).
    pub pending: Monitor<Pending>,
}

#[derive(Default)]
struct Session {
    began: Time,
    /// They are lent only for a call: dropsfs ends the session when the last connection ends.
    idle: Vec<Connection>,
}

/// What is still to be settled with dropsfs.
#[derive(Default)]
pub struct Pending {
    pub released: Released,
    pub unsynced: Unsynced,
    /// When dropsfs last answered.
    pub heard: Time,
}

pub struct Connection {
    handle: Handle,
    /// When its session began, which tells the generations of dropsfs apart.
    pub session: Time,
    released: std::cell::Cell<Released>,
    data: Option<CallBuffer>,
}

impl Connection {
    /// The start of the memory that reads and writes pass through.
    pub fn data(&mut self, size: usize) -> Result<&mut [u8]> {
        if (self.data.as_mut()).is_none_or(|data| data.first(size).is_none()) {
            let memory = self
                .handle
                .map(0, size.next_power_of_two().max(16 * PAGE))?;
            self.data = Some(CallBuffer::new(memory));
        }
        Ok((self.data.as_mut().and_then(|data| data.first(size))).ok_or(Errno::INVALID)?)
    }
}

impl inodes::Client for Connection {
    fn send<T: DeserializeOwned>(&self, call: Call) -> Result<T> {
        let room = match call {
            Call::recovered {} => platform::message::LIMIT,
            Call::list { .. } | Call::read_link { .. } => 16 * PAGE,
            _ => PAGE / 4,
        };
        (self.handle).ask_with_room(&(self.released.take(), call), room)?
    }
}

impl Client {
    pub fn new(namespace: &Namespace, nodes: &Arc<Nodes>) -> Self {
        Self {
            namespace: namespace.clone(),
            nodes: Arc::clone(nodes),
            calls: Quota::new(MOST_CALLS, &[]),
            session: Mutex::default(),
            pending: Monitor::default(),
        }
    }

    /// Makes `calls` on a connection of their own, and again after each restart that they meet.
    pub fn with<T>(&self, mut calls: impl FnMut(&mut Connection) -> Result<T>) -> Result<T> {
        let _permit = self.calls.take(0);
        let attempt = |is_repeat: bool| {
            let idle = (!is_repeat)
                .then(|| lock(&self.session).idle.pop())
                .flatten();
            let mut connection = idle.map_or_else(|| self.connect(), Ok)?;
            connection
                .released
                .set(self.take_released(connection.session));
            let outcome = calls(&mut connection);
            if !matches!(outcome, Err(Error::Restart)) {
                self.pending.lock().heard = clock::now();
                let mut session = lock(&self.session);
                if connection.session == session.began && session.idle.len() < MOST_IDLE_CONNECTIONS
                {
                    session.idle.push(connection);
                }
            }
            outcome
        };
        platform::across_restarts(attempt, |error| match error {
            Error::Restart => Errno::STALE,
            _ => Errno::IO,
        })
    }

    /// An earlier session's connection must not take what the present one is to be told.
    fn take_released(&self, session: Time) -> Released {
        let mut pending = self.pending.lock();
        match session == pending.unsynced.session() {
            true => std::mem::take(&mut pending.released),
            false => Released::default(),
        }
    }

    /// Waits for a dropsfs that is being restarted.
    fn connect(&self) -> Result<Connection> {
        let path = format!("{}:/", dropsfs_api::SCHEME);
        let handle = (self.namespace.reopen(&path, OpenFlags::empty())).map_err(|_| Errno::IO)?;
        let connection = Connection {
            session: handle.join_session().map_err(|error| error.errno())?,
            handle,
            released: Default::default(),
            data: None,
        };
        let mut session = lock(&self.session);
        if connection.session > session.began {
            let recovered = connection.recovered()?;
            let mut pending = self.pending.lock();
            let lookups = self.nodes.lookups();
            pending.released = Released::default();
            pending.unsynced.restart(connection.session, &recovered);
            drop(pending);
            for lookups in lookups.chunks(LOOKUPS_PER_MESSAGE) {
                connection.hold(lookups.to_vec())?;
            }
            (session.began, session.idle) = (connection.session, Vec::new());
        }
        Ok(connection)
    }

    /// Notes something for dropsfs to be told, or asked about.
    pub fn note(&self, note: impl FnOnce(&mut Pending)) {
        let mut pending = self.pending.lock();
        let was_empty = pending.is_empty();
        note(&mut pending);
        if was_empty && !pending.is_empty() {
            self.pending.notify_one();
        }
    }

    /// Tells dropsfs what has been released, learns what is durable, and notices a restart.
    pub fn report(&self) -> Result<()> {
        let (durable, session) = self.with(|it| Ok((it.durable()?, it.session)))?;
        self.pending.lock().unsynced.prune(session, durable);
        Ok(())
    }
}

impl Pending {
    pub fn is_empty(&self) -> bool {
        self.released.openings.is_empty()
            && self.released.lookups.is_empty()
            && self.unsynced.is_empty()
    }
}
