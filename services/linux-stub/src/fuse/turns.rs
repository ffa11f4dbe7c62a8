//! The threads that read the kernel's requests, and what each does once it has answered.
//!
//! The thread that reads a request serves it, which is quickest. But the last free reader gets no turn,
//! and hands its request to a helper. So a flood that waits for the disk never stands between a stream
//! and its buffer.
//!
//! A program such as tar holds a *dialogue*: each request comes just after the answer to the last. The
//! kernel would wake the readers in rotation, each with a cold cache and often on another core. So all
//! but one rest while a dialogue lasts. They are back within two naps if that one is held up.
//!
//! No reader spins for the next request. That keeps the program off its core, and is slower.

use std::os::fd::OwnedFd;
use std::sync::{Condvar, Mutex, MutexGuard, OnceLock, PoisonError};
use std::time::Duration;

use platform::{clock, lock};
use rustix::event::{PollFd, PollFlags, Timespec, poll};
use units::Time;

pub const READERS: usize = 3;
/// A request that comes within this time of the last answer is prompt.
const PROMPT: Duration = Duration::from_micros(200);
const NAP: Duration = Duration::from_millis(4);

#[derive(Default)]
pub struct Turns {
    readers: Mutex<Readers>,
    dialogue_ended: Condvar,
    /// Where the requests come from.
    pub device: OnceLock<OwnedFd>,
}

#[derive(Default)]
struct Readers {
    serving: usize,
    resting: usize,
    requests: u64,
    answered: Time,
    dialogue: Dialogue,
}

/// It begins after many prompt requests, and ends after a few others. So programs that ask side by side
/// are served side by side.
#[derive(Default)]
struct Dialogue {
    credit: u32,
    is_on: bool,
}

impl Dialogue {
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

/// A reader's leave to block.
#[must_use]
pub struct Turn<'a> {
    turns: &'a Turns,
    began: Time,
}

impl Turn<'_> {
    /// The request has been answered. This returns when the reader is to read again.
    pub fn end(self) {
        let (turns, mut readers) = (self.turns, lock(&self.turns.readers));
        readers.serving -= 1;
        readers.answered = clock::now();
        if !readers.dialogue.is_on {
            return;
        }
        if readers.serving + readers.resting + 1 < READERS {
            return turns.rest(readers);
        }
        let was_slow = readers.answered - self.began > PROMPT;
        drop(readers);
        if was_slow && turns.has_request() {
            // Another reader could have served it meanwhile.
            turns.note(&mut lock(&turns.readers), false);
        }
    }
}

impl Turns {
    pub fn take(&self) -> Option<Turn<'_>> {
        let (mut readers, began) = (lock(&self.readers), clock::now());
        let is_prompt = readers.serving == 0 && began - readers.answered < PROMPT;
        self.note(&mut readers, is_prompt);
        readers.requests += 1;
        (readers.serving + 1 < READERS).then(|| {
            readers.serving += 1;
            Turn { turns: self, began }
        })
    }

    fn note(&self, readers: &mut Readers, is_prompt: bool) {
        readers.dialogue.note(is_prompt);
        if !readers.dialogue.is_on && readers.resting > 0 {
            self.dialogue_ended.notify_all();
        }
    }

    fn rest(&self, mut readers: MutexGuard<'_, Readers>) {
        readers.resting += 1;
        let mut seen = None;
        while readers.dialogue.is_on && seen.replace(readers.requests) != Some(readers.requests) {
            let waited = self.dialogue_ended.wait_timeout(readers, NAP);
            readers = waited.unwrap_or_else(PoisonError::into_inner).0;
        }
        readers.resting -= 1;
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

    /// How many of a thousand requests find a dialogue on, if only every `nth` is not prompt.
    fn in_dialogue(nth: u32) -> usize {
        let mut dialogue = Dialogue::default();
        let is_on = |request: &u32| {
            dialogue.note(!request.is_multiple_of(nth));
            dialogue.is_on
        };
        (1..=1000).filter(is_on).count()
    }

    #[test]
    fn a_dialogue_survives_a_rare_pause_and_frequent_ones_never_let_it_begin() {
        assert_eq!([100, 10, 1].map(in_dialogue), [1000 - 63, 0, 0]);
    }

    #[test]
    fn a_reader_rests_in_a_dialogue_and_comes_back_although_the_other_never_answers() {
        let turns = Turns::default();
        let first = turns.take().unwrap();
        lock(&turns.readers).dialogue = Dialogue {
            credit: Dialogue::FULL,
            is_on: true,
        };
        let _held_up = turns.take().unwrap();
        let start = clock::now();
        first.end();
        assert!(clock::now() - start >= NAP);
        assert_eq!(lock(&turns.readers).resting, 0);
    }

    #[test]
    fn the_last_free_reader_gets_no_turn() {
        let turns = Turns::default();
        let mut taken = Vec::from_iter(std::iter::from_fn(|| turns.take()));
        assert_eq!(taken.len(), READERS - 1);
        taken.pop().unwrap().end();
        assert!(turns.take().is_some());
    }
}
