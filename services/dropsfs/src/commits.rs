//! Commits for recordings, whose sources cannot send their data again.
//!
//! The time that a commit takes, and the time until it begins, is what a power cut loses. So while
//! anything is recorded, commits are frequent and small.

use std::sync::{Arc, Mutex};
use std::time::Duration;

use ext2::Volume;
use platform::{Pool, clock, lock};

/// From the start of one commit to the next. All recordings share them.
const INTERVAL: Duration = Duration::from_secs(1);

static COMMITTER: Pool = Pool::new("committer");

pub struct Commits {
    volume: Arc<Volume>,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    recordings: usize,
    is_requested: bool,
    is_running: bool,
}

/// Keeps commits small until it is dropped.
pub struct SmallCommits(Arc<Commits>);

impl Commits {
    pub fn new(volume: &Arc<Volume>) -> Arc<Self> {
        let (volume, state) = (Arc::clone(volume), Mutex::default());
        Arc::new(Self { volume, state })
    }

    pub fn keep_small(self: &Arc<Self>) -> SmallCommits {
        let mut state = lock(&self.state);
        state.recordings += 1;
        self.volume.keep_commits_small(true);
        SmallCommits(Arc::clone(self))
    }

    /// Has the changes so far committed soon, and does not wait for that.
    pub fn request(self: &Arc<Self>) {
        let (mut state, this) = (lock(&self.state), Arc::clone(self));
        state.is_requested = true;
        // Without a thread, the volume's own commits have to do.
        state.is_running = state.is_running || COMMITTER.spawn(move || this.run()).is_ok();
    }

    fn run(&self) {
        loop {
            let mut state = lock(&self.state);
            state.is_running = std::mem::take(&mut state.is_requested);
            if !state.is_running {
                return;
            }
            drop(state);
            let start = clock::now();
            // A failure makes the volume read-only, which every later change and sync tells.
            _ = self.volume.commit();
            clock::sleep_until(start + INTERVAL);
        }
    }
}

impl Drop for SmallCommits {
    fn drop(&mut self) {
        let mut state = lock(&self.0.state);
        state.recordings -= 1;
        self.0.volume.keep_commits_small(state.recordings > 0);
    }
}
