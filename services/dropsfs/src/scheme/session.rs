//! What a client of the inode protocol has here: its open files, its lookup counts, and the memory through
//! which each of its connections passes data.

use std::collections::HashMap;
use std::sync::{Arc, Mutex, Weak};

use dropsfs_api::inodes::{LARGEST_TRANSFER, Released};
use ext2::{File, Ino, Volume};
use platform::{CallBuffer, Caller, Errno, Mapping, Memory, PAGE, clock, lock, process};
use units::Time;

use crate::data::OpenFile;
use crate::failure::{Failure, Result};

/// By their processes.
#[derive(Default)]
pub struct Sessions(Mutex<HashMap<u32, Weak<Session>>>);

/// What the connections of one process share. It ends with the last of them.
pub struct Session {
    pub began: Time,
    openings: Mutex<HashMap<u64, Arc<OpenFile>>>,
    /// Each inode's count, and what keeps it from being deleted.
    lookups: Mutex<HashMap<Ino, (u64, Option<File>)>>,
}

pub struct Connection {
    pub session: Arc<Session>,
    data: Mutex<Option<CallBuffer>>,
}

impl Sessions {
    pub fn join(&self, caller: Caller) -> Result<Connection> {
        if !process::is_trusted(caller.uid) {
            return Err(Errno::NOT_PERMITTED.into());
        }
        let mut sessions = lock(&self.0);
        sessions.retain(|_, session| session.strong_count() > 0);
        let known = sessions.get(&caller.pid).and_then(Weak::upgrade);
        let session = known.unwrap_or_else(|| {
            Arc::new(Session {
                began: clock::now(),
                openings: Mutex::default(),
                lookups: Mutex::default(),
            })
        });
        sessions.insert(caller.pid, Arc::downgrade(&session));
        let data = Mutex::default();
        Ok(Connection { session, data })
    }

    /// A name of `ino` has been removed behind their kernels' backs. These may not forget it for a long time,
    /// and must not keep its space from coming free.
    pub fn let_go(&self, ino: Ino) {
        let sessions = Vec::from_iter(lock(&self.0).values().filter_map(Weak::upgrade));
        for session in sessions {
            (lock(&session.lookups).entry(ino)).and_modify(|(_, held)| *held = None);
        }
    }
}

impl Session {
    pub fn count_lookups(&self, volume: &Volume, ino: Ino, count: u64) {
        let mut lookups = lock(&self.lookups);
        let (known, held) = lookups.entry(ino).or_default();
        *known = known.saturating_add(count);
        *held = held.take().or_else(|| volume.hold(ino));
    }

    pub fn release(&self, released: Released) {
        for number in released.openings {
            let closed = lock(&self.openings).remove(&number);
            drop(closed);
        }
        let mut lookups = lock(&self.lookups);
        for (inode, forgotten) in released.lookups {
            match lookups.get_mut(&Ino(inode)) {
                Some((count, _)) if *count > forgotten => *count -= forgotten,
                _ => _ = lookups.remove(&Ino(inode)),
            }
        }
    }

    pub fn add(&self, number: u64, file: OpenFile) {
        let replaced = lock(&self.openings).insert(number, Arc::new(file));
        drop(replaced);
    }

    pub fn opening(&self, number: u64) -> Result<Arc<OpenFile>> {
        (lock(&self.openings).get(&number).cloned()).ok_or(Failure::UnknownId)
    }
}

impl Connection {
    pub fn lend(&self, offset: u64) -> Result<Mapping> {
        if offset > 0 {
            let file = self.session.opening(offset / PAGE as u64)?;
            return Ok(file.streaming.lender().ok_or(Errno::INVALID)?.mapping());
        }
        let memory = Memory::new(LARGEST_TRANSFER)?;
        Ok(lock(&self.data).insert(CallBuffer::new(memory)).lend())
    }

    pub fn with_data<T>(
        &self,
        size: usize,
        action: impl FnOnce(&mut [u8]) -> Result<T>,
    ) -> Result<T> {
        let mut data = lock(&self.data);
        action((data.as_mut().and_then(|data| data.get(0..size))).ok_or(Errno::INVALID)?)
    }
}
