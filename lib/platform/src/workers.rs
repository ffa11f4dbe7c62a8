//! Threads that take turns to wait for work, so that one is always waiting.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

use crate::{Limit, Quota, Result, process};

/// The most jobs in progress at once. Further ones are refused.
pub const LIMIT: usize = 4096;
/// A thread that finds so many others waiting ends. On Redox none does, since the whole machine can
/// start only some thousands of threads between boots.
const SPARE: usize = match cfg!(target_os = "redox") {
    true => usize::MAX,
    false => 8,
};

/// For what takes one of a service's threads. Users get half of them, so the other services always find
/// room. Once they hold half of that, only a user who holds few gets more.
pub fn thread_quota() -> Quota {
    let limits = [(256, LIMIT as u64 / 4), (16, LIMIT as u64 / 2)];
    let limits = limits.map(|(each, together)| Limit { each, together });
    Quota::new(u64::MAX, &limits)
}

pub trait Work: Send + Sync + 'static {
    type Job;

    /// Waits for a job. `None` ends the thread.
    fn next(&self) -> Option<Self::Job>;

    fn run(&self, job: Self::Job);

    /// Turns a job away without blocking, because there is no thread to spare for it.
    fn refuse(&self, job: Self::Job);
}

struct Workers<W> {
    work: W,
    name: String,
    waiting: AtomicUsize,
    threads: AtomicUsize,
}

pub fn start(name: &str, work: impl Work) -> Result<()> {
    let workers = Arc::new(Workers {
        work,
        name: name.to_owned(),
        waiting: AtomicUsize::new(0),
        threads: AtomicUsize::new(0),
    });
    workers.add()
}

impl<W: Work> Workers<W> {
    fn add(self: &Arc<Self>) -> Result<()> {
        self.threads.fetch_add(1, SeqCst);
        self.waiting.fetch_add(1, SeqCst);
        let workers = Arc::clone(self);
        let thread = std::thread::Builder::new().name(self.name.clone());
        let thread = thread.stack_size(512 << 10);
        let spawned = process::without_exit(|| thread.spawn(move || workers.serve()));
        spawned.map(drop).map_err(|error| {
            self.threads.fetch_sub(1, SeqCst);
            self.waiting.fetch_sub(1, SeqCst);
            error.into()
        })
    }

    fn serve(self: Arc<Self>) {
        while let Some(job) = self.work.next() {
            let others_wait = self.waiting.fetch_sub(1, SeqCst) > 1;
            if others_wait || (self.threads.load(SeqCst) <= LIMIT && self.add().is_ok()) {
                self.work.run(job);
            } else {
                self.work.refuse(job);
            }
            let rejoin = |waiting| (waiting < SPARE).then_some(waiting + 1);
            if self.waiting.fetch_update(SeqCst, SeqCst, rejoin).is_err() {
                break;
            }
        }
        self.threads.fetch_sub(1, SeqCst);
    }
}
