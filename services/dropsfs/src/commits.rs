//! While anything is recorded, commits are kept small: the time that one takes is time that a power
//! cut loses.

use std::sync::{Arc, Mutex};

use ext2::Volume;
use platform::lock;

pub struct Commits {
    volume: Arc<Volume>,
    recorders: Mutex<usize>,
}

/// Keeps commits small until it is dropped.
pub struct SmallCommits(Arc<Commits>);

impl Commits {
    pub fn new(volume: &Arc<Volume>) -> Arc<Self> {
        Arc::new(Self {
            volume: Arc::clone(volume),
            recorders: Mutex::new(0),
        })
    }

    pub fn keep_small(self: &Arc<Self>) -> SmallCommits {
        let mut recorders = lock(&self.recorders);
        *recorders += 1;
        self.volume.keep_commits_small(true);
        SmallCommits(Arc::clone(self))
    }
}

impl Drop for SmallCommits {
    fn drop(&mut self) {
        let mut recorders = lock(&self.0.recorders);
        *recorders -= 1;
        self.0.volume.keep_commits_small(*recorders > 0);
    }
}
