//! Threads that are used again.

use std::collections::VecDeque;
use std::time::Duration;

use crate::{Monitor, Result, process};

/// An idle thread ends after this time. On Redox none does, since the whole machine can start only some
/// thousands of threads between boots.
const LONGEST_IDLE: Duration = match cfg!(target_os = "redox") {
    true => Duration::MAX,
    false => Duration::from_secs(5),
};

/// Gives each job a thread of its own at once, so jobs may block and wait for each other.
///
/// A thread keeps the priority that a job has given it. Jobs that raise theirs need a pool of their own.
pub struct Pool {
    name: &'static str,
    state: Monitor<State>,
}

struct State {
    jobs: VecDeque<Box<dyn FnOnce() + Send>>,
    idle: usize,
}

impl Pool {
    pub const fn new(name: &'static str) -> Self {
        let jobs = VecDeque::new();
        let state = Monitor::new(State { jobs, idle: 0 });
        Self { name, state }
    }

    /// If there is no thread to be had, the job is dropped.
    pub fn spawn(&'static self, job: impl FnOnce() + Send + 'static) -> Result<()> {
        if_simulated! {
            sim::spawn(job);
            return Ok(())
        }
        let mut state = self.state.lock();
        if state.jobs.len() < state.idle {
            state.jobs.push_back(Box::new(job));
            drop(state);
            self.state.notify_one();
            return Ok(());
        }
        drop(state);
        let thread = std::thread::Builder::new().name(self.name.into());
        let run = move || {
            job();
            while let Some(job) = self.next_job() {
                job();
            }
        };
        process::without_exit(|| thread.stack_size(512 << 10).spawn(run))?;
        Ok(())
    }

    fn next_job(&self) -> Option<Box<dyn FnOnce() + Send>> {
        self.state.lock().idle += 1;
        let mut state = (self.state).wait_until_within(LONGEST_IDLE, |it| !it.jobs.is_empty());
        state.idle -= 1;
        state.jobs.pop_front()
    }
}

#[test]
fn jobs_run_side_by_side_and_later_ones_get_the_same_threads() {
    use std::collections::HashSet;
    use std::sync::{Arc, Barrier, Mutex};

    static POOL: Pool = Pool::new("test");
    let threads = Arc::new(Mutex::new(HashSet::new()));
    for _round in 0..10 {
        let all_are_running = Arc::new(Barrier::new(4));
        for _ in 0..3 {
            let (threads, barrier) = (Arc::clone(&threads), Arc::clone(&all_are_running));
            let job = move || {
                crate::lock(&threads).insert(std::thread::current().id());
                barrier.wait();
            };
            POOL.spawn(job).unwrap();
        }
        all_are_running.wait();
        while POOL.state.lock().idle < 3 {
            std::thread::yield_now();
        }
    }
    assert_eq!(crate::lock(&threads).len(), 3);
}
