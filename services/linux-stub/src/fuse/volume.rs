//! The calls to dropsfs, from any number of threads and across its restarts.

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::sync::{Condvar, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use dropsfs_api::relay::{Call, Connection, Identity, Reply, Request};
use dropsfs_api::{Error, Status};
use platform::{Errno, Namespace, Result, Space, clock, lock, process};
use serde::de::DeserializeOwned;
use units::{Bytes, Time};

use super::losses::Losses;

const MOST_IDLE_CONNECTIONS: usize = 64;
/// No restart is as quick as this.
const JUST_NOW: Duration = Duration::from_millis(2);
/// A little sooner than dropsfs would commit by itself. What the mount has synced, it knows to be safe.
const SYNC_INTERVAL: Duration = Duration::from_secs(4);
/// Open files and lanes make calls more often than this, and all changes are synced sooner.
const QUIET: Duration = Duration::from_secs(6);

pub struct Volume {
    namespace: Namespace,
    /// They are lent only for a call: dropsfs forgets all openings when the last connection ends.
    idle: Mutex<Vec<Connection>>,
    /// The openings whose end dropsfs is still to learn of.
    closed: Mutex<Vec<u64>>,
    losses: Mutex<Losses>,
    /// When dropsfs last answered, and how much space it had.
    heard: Mutex<(Time, Bytes)>,
    quiet_ended: Condvar,
    /// The memory of lanes that holds data for which no space may be claimed yet.
    pub buffered: AtomicU64,
    /// When the last sync began.
    synced: Mutex<Time>,
    /// Whether a reserved file has been written since then.
    pub has_recorded: AtomicBool,
}

impl Volume {
    pub fn new(namespace: &Namespace) -> Self {
        Self {
            namespace: namespace.clone(),
            idle: Mutex::default(),
            closed: Mutex::default(),
            losses: Mutex::default(),
            heard: Mutex::default(),
            quiet_ended: Condvar::new(),
            buffered: AtomicU64::new(0),
            synced: Mutex::new(clock::now()),
            has_recorded: AtomicBool::new(false),
        }
    }

    pub fn ask<T: DeserializeOwned>(&self, call: Call<'_>) -> Result<T> {
        self.change(call, |_| None)
    }

    /// Makes a call, and notes the files that its answer shows it to have `changed`.
    pub fn change<T: DeserializeOwned, Files: IntoIterator<Item = Identity>>(
        &self,
        call: Call<'_>,
        changed: impl FnOnce(&T) -> Files,
    ) -> Result<T> {
        let (answer, epoch) = self.ask_in_epoch(call).map_err(|error| errno(&error))?;
        for file in changed(&answer) {
            self.losses().changed(clock::now(), epoch, file);
        }
        Ok(answer)
    }

    /// The answer, and the epoch of the dropsfs that gave it.
    pub fn ask_in_epoch<T: DeserializeOwned>(&self, call: Call<'_>) -> Result<(T, Time), Error> {
        let closed = std::mem::take(&mut *lock(&self.closed));
        let request = Request { closed, call };
        let attempt = |is_repeat: bool| {
            let idle = (!is_repeat).then(|| self.idle_connection()).flatten();
            let connection = idle.map_or_else(|| self.connect(), Ok)?;
            let (outcome, epoch) = (self.hear(connection.ask(&request)?), connection.epoch);
            let mut idle = lock(&self.idle);
            if idle.len() < MOST_IDLE_CONNECTIONS {
                idle.push(connection);
            }
            Ok(outcome.map(|answer| (answer, epoch)))
        };
        platform::across_restarts(attempt, Error::errno)?
    }

    pub fn hear<T>(&self, reply: Reply<T>) -> Result<T, Error> {
        let mut heard = lock(&self.heard);
        let now = clock::now();
        if now - heard.0 > QUIET {
            self.quiet_ended.notify_all();
        }
        *heard = (now, reply.available);
        reply.outcome
    }

    /// Returns at once, unless nothing has used the mount for some time.
    pub fn wait_until_used(&self) {
        let is_quiet = |heard: &mut (Time, Bytes)| clock::now() - heard.0 > QUIET;
        let waited = self.quiet_ended.wait_while(lock(&self.heard), is_quiet);
        drop(waited.unwrap_or_else(PoisonError::into_inner));
    }

    fn idle_connection(&self) -> Option<Connection> {
        let epoch = self.losses().epoch();
        lock(&self.idle).pop().filter(|idle| idle.epoch == epoch)
    }

    pub fn connect(&self) -> Result<Connection, Error> {
        let epoch = self.losses().epoch();
        let connection = Connection::open(&self.namespace)?;
        self.losses().meet(connection.epoch);
        if connection.epoch > epoch && epoch > Time::ZERO {
            lock(&self.idle).retain(|idle| idle.epoch == connection.epoch);
        }
        Ok(connection)
    }

    pub fn close(&self, opening: u64) {
        lock(&self.closed).push(opening);
    }

    pub fn has_closed_any(&self) -> bool {
        !lock(&self.closed).is_empty()
    }

    pub fn losses(&self) -> MutexGuard<'_, Losses> {
        lock(&self.losses)
    }

    pub fn usage(&self) -> Result<(Status, Space)> {
        self.ask(Call::Usage)
    }

    /// Makes sure that a restart until now has been noticed, and tells of the openings that have ended.
    pub fn keep_in_touch(&self) -> Result<()> {
        let heard = lock(&self.heard).0;
        match clock::now() - heard > JUST_NOW {
            true => self.usage().map(drop),
            false => Ok(()),
        }
    }

    /// Whether `size` more bytes can be promised a place on the disk, with room to spare.
    pub fn has_space_for(&self, size: Bytes) -> bool {
        !process::stop_requested()
            && lock(&self.heard).1 > (Bytes(self.buffered.load(Relaxed)) + size) * 2 + Bytes::mib(8)
    }

    pub fn sync(&self) -> Result<()> {
        let start = clock::now();
        *lock(&self.synced) = start;
        self.has_recorded.store(false, Relaxed);
        self.ask::<()>(Call::Sync)?;
        self.losses().synced(start);
        Ok(())
    }

    /// A recording is synced at once, since its source cannot send it again.
    pub fn sync_if_due(&self) {
        let is_old = clock::now() - *lock(&self.synced) >= SYNC_INTERVAL;
        if is_old || self.has_recorded.load(Relaxed) {
            self.sync_changes();
        }
    }

    /// A failure makes the volume read-only, which every later change and sync tells.
    pub fn sync_changes(&self) {
        if self.losses().has_unsynced() {
            _ = self.sync();
        }
    }
}

/// What a program is told.
pub fn errno(error: &Error) -> Errno {
    match error.errno() {
        Errno::STALE | Errno::NOT_RUNNING | Errno::BAD_MESSAGE => Errno::IO,
        errno => errno,
    }
}
