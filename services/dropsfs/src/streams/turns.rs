//! The files that are being recorded.

use std::collections::HashSet;
use std::sync::{Arc, Condvar, Mutex, PoisonError};
use std::time::Duration;

use dropsfs_api::Error;
use ext2::Ino;
use platform::{Errno, lock};

use crate::failure::Result;

#[derive(Default)]
pub struct Turns {
    files: Mutex<HashSet<Ino>>,
    left: Condvar,
}

/// The right to record one file. It is held until the recording has been saved for the last time.
pub struct Turn {
    turns: Arc<Turns>,
    ino: Ino,
}

impl Turns {
    pub fn take(self: &Arc<Self>, ino: Ino, patience: Duration) -> Result<Turn> {
        let files = lock(&self.files);
        let waited = (self.left).wait_timeout_while(files, patience, |files| files.contains(&ino));
        let (mut files, _) = waited.unwrap_or_else(PoisonError::into_inner);
        if !files.insert(ino) {
            let (errno, cause) = (Errno::BUSY, "the file is being recorded already".into());
            return Err(Error::Volume { errno, cause }.into());
        }
        let turns = Arc::clone(self);
        Ok(Turn { turns, ino })
    }

    pub fn wait_until_all_are_back(&self) {
        drop((self.left).wait_while(lock(&self.files), |files| !files.is_empty()));
    }
}

impl Drop for Turn {
    fn drop(&mut self) {
        lock(&self.turns.files).remove(&self.ino);
        self.turns.left.notify_all();
    }
}
