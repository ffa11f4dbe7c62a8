//! Threads for requests that no reader can spare the time for. They come and go with the need.

use std::collections::VecDeque;
use std::sync::{Arc, Condvar, Mutex, PoisonError};
use std::thread;
use std::time::Duration;

use platform::lock;

/// Each may hold one of dropsfs's handles. Further requests wait in line.
const MOST: usize = 512;
const LONGEST_IDLE: Duration = Duration::from_secs(5);

#[derive(Default)]
pub struct Helpers {
    line: Mutex<Line>,
    work: Condvar,
}

#[derive(Default)]
struct Line {
    jobs: VecDeque<Box<dyn FnOnce() + Send>>,
    helpers: usize,
    idle: usize,
}

impl Helpers {
    pub fn hand_over(self: &Arc<Self>, job: impl FnOnce() + Send + 'static) {
        let mut line = lock(&self.line);
        line.jobs.push_back(Box::new(job));
        if line.jobs.len() <= line.idle {
            drop(line);
            self.work.notify_one();
        } else if line.helpers < MOST {
            let helpers = Arc::clone(self);
            let thread = thread::Builder::new().stack_size(256 << 10);
            if thread.spawn(move || helpers.help()).is_ok() {
                line.helpers += 1;
            } else if line.helpers == 0
                && let Some(job) = line.jobs.pop_back()
            {
                // Nobody would ever come for it.
                drop(line);
                job();
            }
        }
    }

    fn help(&self) {
        let mut line = lock(&self.line);
        while let Some(job) = line.jobs.pop_front() {
            drop(line);
            job();
            line = lock(&self.line);
            line.idle += 1;
            let waited =
                (self.work).wait_timeout_while(line, LONGEST_IDLE, |it| it.jobs.is_empty());
            line = waited.unwrap_or_else(PoisonError::into_inner).0;
            line.idle -= 1;
        }
        line.helpers -= 1;
    }
}
