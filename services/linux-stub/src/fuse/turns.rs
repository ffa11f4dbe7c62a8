//! Threads for requests, such that one is always free to take the next from the kernel.
//!
//! The thread that reads a request serves it, which is quickest. But the last free reader hands its
//! request to a helper, so a flood that waits for the disk never stands between a stream and its buffer.

use std::collections::VecDeque;
use std::os::fd::OwnedFd;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::sync::{Arc, Condvar, Mutex, OnceLock, PoisonError};
use std::thread;
use std::time::Duration;

use platform::clock;
use rustix::event::{PollFd, PollFlags, Timespec, poll};
use units::Time;

use super::lock;

pub const READERS: usize = 3;
/// Each may hold one of dropsfs's handles. Further requests wait in line.
const MOST_HELPERS: usize = 512;
const LINGER: Duration = Duration::from_micros(60);
const HELPER_IDLE: Duration = Duration::from_secs(5);

#[derive(Default)]
pub struct Turns {
    serving: AtomicUsize,
    helpers: Arc<Helpers>,
    /// Where the requests come from.
    pub device: OnceLock<OwnedFd>,
    /// The reader that lingers holds it. It says when a request was last answered.
    answered: Mutex<Time>,
}

#[derive(Default)]
struct Helpers {
    line: Mutex<Line>,
    work: Condvar,
}

#[derive(Default)]
struct Line {
    jobs: VecDeque<Box<dyn FnOnce() + Send>>,
    helpers: usize,
    idle: usize,
}

/// A reader's leave to block.
pub struct Turn<'a>(&'a Turns);

impl Turn<'_> {
    /// Stays awake for a moment if requests are following each other closely, since waking a thread takes
    /// longer than most of them do.
    pub fn linger(self) {
        let turns = self.0;
        drop(self);
        let (Some(device), Ok(mut answered)) = (turns.device.get(), turns.answered.try_lock())
        else {
            return;
        };
        let now = clock::now();
        let is_busy = now - std::mem::replace(&mut *answered, now) < LINGER * 4;
        let at_once = Some(&Timespec {
            tv_sec: 0,
            tv_nsec: 0,
        });
        while is_busy
            && clock::now() - now < LINGER
            && poll(&mut [PollFd::new(device, PollFlags::IN)], at_once) == Ok(0)
        {
            thread::yield_now();
        }
    }
}

impl Drop for Turn<'_> {
    fn drop(&mut self) {
        self.0.serving.fetch_sub(1, SeqCst);
    }
}

impl Turns {
    pub fn take(&self) -> Option<Turn<'_>> {
        let turn = Turn(self);
        (self.serving.fetch_add(1, SeqCst) + 1 < READERS).then_some(turn)
    }

    pub fn hand_over(&self, job: impl FnOnce() + Send + 'static) {
        let mut line = lock(&self.helpers.line);
        line.jobs.push_back(Box::new(job));
        if line.jobs.len() <= line.idle {
            drop(line);
            self.helpers.work.notify_one();
        } else if line.helpers < MOST_HELPERS {
            let helpers = Arc::clone(&self.helpers);
            let thread = thread::Builder::new().stack_size(256 << 10);
            line.helpers += usize::from(thread.spawn(move || helpers.help()).is_ok());
        }
    }
}

impl Helpers {
    fn help(&self) {
        let mut line = lock(&self.line);
        while let Some(job) = line.jobs.pop_front() {
            drop(line);
            job();
            line = lock(&self.line);
            line.idle += 1;
            let waited = (self.work).wait_timeout_while(line, HELPER_IDLE, |it| it.jobs.is_empty());
            line = waited.unwrap_or_else(PoisonError::into_inner).0;
            line.idle -= 1;
        }
        line.helpers -= 1;
    }
}
