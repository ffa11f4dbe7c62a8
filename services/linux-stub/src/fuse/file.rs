//! An open file or directory.

use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use dropsfs_api::inodes::{Client as _, Entry, Error, Identity, Kept, Opened, Opening, WriteFlags};
use dropsfs_api::losses::Seen;
use platform::{CallBuffer, Errno, PAGE, Result, clock, lock};
use units::Bytes;

use super::client::{self, Client, Connection};
use super::window::Window;

/// No restart is as quick as this.
const JUST_NOW: Duration = Duration::from_millis(2);
/// Spinning for such a write would take the core that qasd needs for it.
const LONG_WRITE: usize = 32 << 10;

pub struct File {
    pub opening: Opening,
    pub has_rule: bool,
    /// When it was opened.
    pub size: Bytes,
    identity: Identity,
    client: Arc<Client>,
    /// Whether dropsfs has had a write of it in a buffer.
    is_buffered: AtomicBool,
    seen: Mutex<Seen>,
    window: Mutex<Window>,
}

impl File {
    pub fn new(client: &Arc<Client>, opening: Opening, opened: &Opened) -> Self {
        let identity = opened.attributes.identity;
        Self {
            opening,
            has_rule: opened.has_rule,
            size: Bytes(opened.attributes.stat.size),
            identity,
            client: Arc::clone(client),
            is_buffered: AtomicBool::new(false),
            window: Mutex::default(),
            seen: Mutex::new(client.pending.lock().unsynced.losses.at_open(identity)),
        }
    }

    /// Makes a `call` with the opening's number, and first opens the file again if dropsfs is new.
    fn with<T>(
        &self,
        mut call: impl FnMut(&mut Connection, u64) -> client::Result<T>,
    ) -> Result<T> {
        let number = self.opening.number;
        let outcome = self
            .client
            .with(|connection| match call(connection, number) {
                Err(Error::UnknownOpening) => {
                    let opening = Opening {
                        is_returning: true,
                        ..self.opening.clone()
                    };
                    connection.open(self.identity, opening)?;
                    call(connection, number)
                }
                outcome => outcome,
            });
        outcome.map_err(|error| match error {
            Error::Failed(errno) => errno,
            // A file that is open can vanish only if a restart has lost it.
            Error::Deleted | Error::Restart | Error::UnknownOpening => Errno::IO,
        })
    }

    pub fn list(&self, from: u64) -> Result<Vec<Entry>> {
        self.with(|connection, number| connection.list(number, from))
    }

    /// Unless it fails, it shows the data to `reply`.
    pub fn read(&self, offset: Bytes, size: usize, mut reply: impl FnMut(&[u8])) -> Result<()> {
        let version = self.client.version(self.identity).load(SeqCst);
        let mut window = lock(&self.window);
        if let Some(data) = window.find(version, offset..offset + Bytes(size as u64)) {
            reply(data);
            return Ok(());
        }
        window.begin_call();
        drop(window);
        let outcome = self.with(|connection, number| {
            connection.data()?;
            let (size, lent) = connection.read(number, offset, size)?;
            connection.data().map(|data| reply(&data[..size]))?;
            Ok(lent)
        });
        let mut window = lock(&self.window);
        window.end_call(version, outcome.clone().unwrap_or(None));
        if let Some(lent) = window.unmapped()
            && let Some(permit) = self.client.windows.try_take(0, 1)
            && let Ok(memory) =
                self.with(|it, number| Ok(it.handle.map(number * PAGE as u64, lent.size)?))
        {
            window.memory = Some((lent.memory, CallBuffer::new(memory), permit));
        }
        outcome.map(drop)
    }

    /// Says how much was written, which is less than all only if the rest would give an error.
    pub fn write(&self, offset: Bytes, data: &[u8], mut flags: WriteFlags) -> Result<usize> {
        let ((size, kept), session) = self.with(|connection, number| {
            connection.data()?[..data.len()].copy_from_slice(data);
            connection.handle.expect_bursts(data.len() < LONG_WRITE);
            let written = connection.write(number, offset, data.len(), flags);
            self.client.version(self.identity).fetch_add(1, SeqCst);
            // It may have been done, and must not be appended twice.
            flags.appends &= !matches!(written, Err(Error::Restart | Error::UnknownOpening));
            Ok((written?, connection.session))
        })?;
        self.is_buffered.fetch_or(kept == Kept::Buffer, SeqCst);
        (self.client).note(|it| {
            it.unsynced
                .changed(clock::now(), session, self.identity, kept)
        });
        Ok(size)
    }

    /// Whether dropsfs needs to know at once when it is closed.
    pub fn is_streamed(&self) -> bool {
        self.has_rule || self.is_buffered.load(SeqCst)
    }

    /// For each `close`.
    pub fn flush(&self, pid: u32) -> Result<()> {
        // A restart is noticed only by a call.
        if self.is_streamed() || clock::now() - self.client.pending.lock().heard > JUST_NOW {
            self.with(|connection, number| connection.flush(number, pid))?;
        }
        let seen = *lock(&self.seen);
        (self.client.pending.lock().unsynced.losses).at_close(self.identity, seen)
    }

    pub fn sync(&self) -> Result<()> {
        let start = clock::now();
        self.with(|connection, number| connection.sync(number))?;
        let (mut seen, mut pending) = (lock(&self.seen), self.client.pending.lock());
        pending.unsynced.synced(start, self.identity);
        pending.unsynced.losses.at_sync(self.identity, &mut seen)
    }
}

impl Drop for File {
    fn drop(&mut self) {
        (self.client).note(|it| it.released.openings.push(self.opening.number));
    }
}
