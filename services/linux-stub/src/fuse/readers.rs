//! The threads that read the kernel's requests, and what each does once it has answered.
//!
//! The thread that reads a request serves it, which is quickest. But the last free reader hands its request
//! to a worker. So a flood that waits for the disk never stands between a stream and its buffer.
//!
//! A program such as tar sends *bursts*: each request comes just after the answer to the last. The kernel
//! would wake the readers in rotation, each with a cold cache and often on another core. So all but one
//! are parked while a burst lasts. They are back within twice the park time if that one is held up.
//!
//! No reader spins for the next request. That keeps the program off its core, and is slower.

use std::os::fd::OwnedFd;
use std::sync::{MutexGuard, OnceLock};
use std::time::Duration;

use platform::{Monitor, clock};
use rustix::event::{PollFd, PollFlags, Timespec, poll};
use units::Time;

pub const READERS: usize = 3;
/// A request that comes within this time of the last answer is prompt.
const PROMPT: Duration = Duration::from_micros(200);
const PARK_TIME: Duration = Duration::from_millis(4);

#[derive(Default)]
pub struct Readers {
    /// Notified when a burst ends.
    state: Monitor<State>,
    /// Where the requests come from.
    pub device: OnceLock<OwnedFd>,
}

#[derive(Default)]
struct State {
    serving: usize,
    parked: usize,
    requests: u64,
    answered: Time,
    burst: Burst,
}

/// It begins after many prompt requests, and ends after a few others. So programs that ask side by side
/// are served side by side.
#[derive(Default)]
struct Burst {
    credit: u32,
    is_on: bool,
}

impl Burst {
    const FULL: u32 = 64;
    const PENALTY: u32 = 16;

    fn note(&mut self, is_prompt: bool) {
        self.credit = match is_prompt {
            true => Self::FULL.min(self.credit + 1),
            false => self.credit.saturating_sub(Self::PENALTY),
        };
        self.is_on = self.credit == Self::FULL || (self.is_on && self.credit > 0);
    }
}

/// A reader that serves a request itself, and so may block.
#[must_use]
pub struct Serving<'a> {
    readers: &'a Readers,
    began: Time,
}

impl Serving<'_> {
    /// The request has been answered. This returns when the reader is to read again.
    pub fn end(self) {
        let (readers, mut state) = (self.readers, self.readers.state.lock());
        state.serving -= 1;
        state.answered = clock::now();
        if !state.burst.is_on {
            return;
        }
        if state.serving + state.parked + 1 < READERS {
            return readers.park(state);
        }
        let was_slow = state.answered - self.began > PROMPT;
        drop(state);
        if was_slow && readers.has_request() {
            // Another reader could have served it meanwhile.
            readers.note(&mut readers.state.lock(), false);
        }
    }
}

impl Readers {
    pub fn take(&self) -> Option<Serving<'_>> {
        let (mut state, began) = (self.state.lock(), clock::now());
        let is_prompt = state.serving == 0 && began - state.answered < PROMPT;
        self.note(&mut state, is_prompt);
        state.requests += 1;
        (state.serving + 1 < READERS).then(|| {
            state.serving += 1;
            Serving {
                readers: self,
                began,
            }
        })
    }

    fn note(&self, state: &mut State, is_prompt: bool) {
        state.burst.note(is_prompt);
        if !state.burst.is_on && state.parked > 0 {
            self.state.notify_all();
        }
    }

    fn park<'a>(&'a self, mut state: MutexGuard<'a, State>) {
        state.parked += 1;
        let mut seen = None;
        while state.burst.is_on && seen.replace(state.requests) != Some(state.requests) {
            state = self.state.wait_for(state, PARK_TIME);
        }
        state.parked -= 1;
    }

    fn has_request(&self) -> bool {
        let at_once = Timespec::default();
        (self.device.get()).is_some_and(|device| {
            poll(&mut [PollFd::new(device, PollFlags::IN)], Some(&at_once)) != Ok(0)
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// How many of a thousand requests find a burst on, if only every `nth` is not prompt.
    fn in_burst(nth: u32) -> usize {
        let mut burst = Burst::default();
        let is_on = |request: &u32| {
            burst.note(!request.is_multiple_of(nth));
            burst.is_on
        };
        (1..=1000).filter(is_on).count()
    }

    #[test]
    fn a_burst_survives_a_rare_pause_and_frequent_ones_never_let_it_begin() {
        assert_eq!([100, 10, 1].map(in_burst), [1000 - 63, 0, 0]);
    }

    #[test]
    fn a_reader_parks_in_a_burst_and_comes_back_although_the_other_never_answers() {
        let readers = Readers::default();
        let first = readers.take().unwrap();
        readers.state.lock().burst = Burst {
            credit: Burst::FULL,
            is_on: true,
        };
        let _held_up = readers.take().unwrap();
        let start = clock::now();
        first.end();
        assert!(clock::now() - start >= PARK_TIME);
        assert_eq!(readers.state.lock().parked, 0);
    }

    #[test]
    fn the_last_free_reader_does_not_serve() {
        let readers = Readers::default();
        let mut taken = Vec::from_iter(std::iter::from_fn(|| readers.take()));
        assert_eq!(taken.len(), READERS - 1);
        taken.pop().unwrap().end();
        assert!(readers.take().is_some());
    }
}
