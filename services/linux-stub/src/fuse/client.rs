//! The calls to dropsfs, from any number of threads and across its restarts.

use std::sync::atomic::AtomicU64;
use std::sync::{Arc, Mutex};

use dropsfs_api::inodes::{self, Call, Client as _, Error, Identity, LARGEST_TRANSFER, Released};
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
/// Each keeps a buffer's memory alive while its file is open.
const MOST_WINDOWS: u64 = 32;
const LOOKUPS_PER_MESSAGE: usize = 32 << 10;

pub type Result<T> = std::result::Result<T, Error>;

pub struct Client {
    namespace: Namespace,
    nodes: Arc<Nodes>,
    calls: Quota,
    pub windows: Quota,
    /// Locked while a new session is brought up to date, so that no call comes before that.
    session: Mutex<Session>,
    /// Notified when there is something to [report](Client::report).
    pub pending: Arc<Monitor<Pending>>,
    /// Files share these counts of their changes, by inode number.
    versions: [AtomicU64; 256],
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
    pub handle: Handle,
    /// When its session began, which tells the generations of dropsfs apart.
    pub session: Time,
    /// Once its session is up to date.
    pending: Option<Arc<Monitor<Pending>>>,
    data: Option<CallBuffer>,
}

impl Connection {
    /// The memory that reads and writes pass through.
    pub fn data(&mut self) -> Result<&mut [u8]> {
        let data = match &mut self.data {
            Some(data) => data,
            none => none.insert(CallBuffer::new(self.handle.map(0, LARGEST_TRANSFER)?)),
        };
        Ok(data.get(0..LARGEST_TRANSFER).ok_or(Errno::INVALID)?)
    }
}

impl inodes::Client for Connection {
    fn send<T: DeserializeOwned>(&self, call: Call) -> Result<T> {
        let room = match call {
            Call::recovered {} => platform::message::LIMIT,
            Call::list { .. } | Call::read_link { .. } => 16 * PAGE,
            _ => PAGE / 4,
        };
        // An earlier session's connection must not take what the present one is to be told.
        let released = (self.pending.as_ref().map(|pending| pending.lock()))
            .filter(|pending| pending.unsynced.session() == self.session)
            .map(|mut pending| std::mem::take(&mut pending.released));
        let answer = (self.handle).ask_with_room(&(released.unwrap_or_default(), call), room)?;
        (self.pending.iter()).for_each(|pending| pending.lock().heard = clock::now());
        answer
    }
}

impl Client {
    pub fn new(namespace: &Namespace, nodes: &Arc<Nodes>) -> Self {
        Self {
            namespace: namespace.clone(),
            nodes: Arc::clone(nodes),
            calls: Quota::new(MOST_CALLS, &[]),
            windows: Quota::new(MOST_WINDOWS, &[]),
            session: Mutex::default(),
            pending: Arc::default(),
            versions: [const { AtomicU64::new(0) }; _],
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
            connection.handle.expect_bursts(true);
            let outcome = calls(&mut connection);
            if !matches!(outcome, Err(Error::Restart)) {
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

    /// It is counted up after each change to the file's content.
    pub fn version(&self, file: Identity) -> &AtomicU64 {
        &self.versions[file.inode as usize % self.versions.len()]
    }

    /// Waits for a dropsfs that is being restarted.
    fn connect(&self) -> Result<Connection> {
        let path = format!("{}:/", dropsfs_api::SCHEME);
        let handle = (self.namespace.reopen(&path, OpenFlags::empty())).map_err(|_| Errno::IO)?;
        let mut connection = Connection {
            session: handle.join_session().map_err(|error| error.errno())?,
            handle,
            pending: None,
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
        connection.pending = Some(Arc::clone(&self.pending));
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
