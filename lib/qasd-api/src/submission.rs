//! Best-effort requests that reach qasd through shared memory, without a call.
//!
//! The client writes them to its submission ring and rings the disk's doorbell, on which an idle
//! dispatcher sleeps. A mark on the doorbell tells the dispatcher which rings to read.

use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering::SeqCst};
use std::time::Duration;

use dsi::ring::{self, Consumer, Producer};
use platform::{Handle, Memory, PAGE, futex};
use serde::{Deserialize, Serialize};
use units::{Bytes, Direction};

use crate::protocol::{Client, QUEUE_DOORBELL, QUEUE_SUBMISSIONS};
use crate::{Error, Request, Result};

/// Of the ring, for each request.
const ENTRIES: u32 = 3;

const MARK_WORDS: usize = 32;

/// Tells which queue has submitted. Several may have the same.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Mark(pub u64);

impl Mark {
    fn word_and_bit(self) -> (usize, u32) {
        ((self.0 / 32) as usize % MARK_WORDS, 1 << (self.0 % 32))
    }
}

pub struct Marks([u32; MARK_WORDS]);

impl Marks {
    pub const ALL: Self = Self([u32::MAX; MARK_WORDS]);

    pub fn has(&self, mark: Mark) -> bool {
        let (word, bit) = mark.word_and_bit();
        self.0[word] & bit != 0
    }
}

/// A page that all of a disk's submitting clients share. One that misuses it can delay the others'
/// submissions, or keep the dispatcher awake, but no stream depends on it.
#[derive(Clone)]
pub struct Doorbell(pub Arc<Memory>);

impl Doorbell {
    /// Changes with each ring.
    pub fn count(&self) -> u32 {
        self.rings().load(SeqCst)
    }

    /// The marks that were left with the rings that have been [counted](Self::count).
    pub fn take_marks(&self) -> Marks {
        Marks(std::array::from_fn(|word| {
            match self.marks(word).load(SeqCst) {
                0 => 0,
                _ => self.marks(word).swap(0, SeqCst),
            }
        }))
    }

    fn ring_with(&self, mark: Mark) {
        let (word, bit) = mark.word_and_bit();
        self.marks(word).fetch_or(bit, SeqCst);
        self.ring();
    }

    /// It costs a system call only if the dispatcher sleeps.
    pub fn ring(&self) {
        self.rings().fetch_add(1, SeqCst);
        if self.asleep().swap(0, SeqCst) != 0 {
            futex::wake(self.rings());
        }
    }

    /// Rings, and wakes the dispatcher even if the page says that it is awake.
    pub fn wake(&self) {
        self.rings().fetch_add(1, SeqCst);
        futex::wake(self.rings());
    }

    /// Sleeps for at most `limit`, unless it has rung since its count was `seen`.
    pub fn wait(&self, seen: u32, limit: Duration) {
        self.asleep().store(1, SeqCst);
        futex::wait(self.rings(), seen, limit);
        self.asleep().store(0, SeqCst);
    }

    fn rings(&self) -> &AtomicU32 {
        &self.0.words()[0]
    }

    fn asleep(&self) -> &AtomicU32 {
        &self.0.words()[1]
    }

    fn marks(&self, word: usize) -> &AtomicU32 {
        &self.0.words()[2 + word]
    }
}

/// The client's end.
pub(crate) struct SubmissionWriter {
    ring: Producer,
    doorbell: Doorbell,
    mark: Mark,
}

impl SubmissionWriter {
    pub fn open(handle: &Handle, depth: u32) -> Result<Self> {
        let mark = handle.open_marked_submissions()?;
        let ring = handle.map(QUEUE_SUBMISSIONS, SubmissionReader::size_for(depth))?;
        Ok(Self {
            ring: Producer::new(Arc::new(ring), depth * ENTRIES),
            doorbell: Doorbell(Arc::new(handle.map(QUEUE_DOORBELL, PAGE)?)),
            mark,
        })
    }

    pub fn push(&mut self, requests: &[Request]) -> Result<()> {
        if ((self.ring.room()? / ENTRIES) as usize) < requests.len() {
            return Err(Error::Invalid("the queue is full".into()));
        }
        // What does not fit a word does not fit the queue's memory either, and will be refused.
        let word = |number: u64| u32::try_from(number).unwrap_or(u32::MAX);
        for request in requests {
            let writes = request.direction == Direction::Write;
            self.ring.push([request.tag, writes.into()])?;
            self.ring
                .push([word(request.size.0), word(request.buffer as u64)])?;
            self.ring
                .push([(request.at.0 >> 32) as u32, request.at.0 as u32])?;
        }
        self.notify();
        Ok(())
    }

    /// Makes the dispatcher read this ring.
    pub fn notify(&self) {
        self.doorbell.ring_with(self.mark);
    }
}

/// qasd's end.
pub struct SubmissionReader(Consumer);

impl SubmissionReader {
    pub fn size_for(depth: u32) -> usize {
        ring::size_for(depth * ENTRIES)
    }

    pub fn new(memory: Arc<Memory>, depth: u32) -> Self {
        Self(Consumer::new(memory, depth * ENTRIES))
    }

    /// The next request, unchecked. A corrupt ring has none.
    pub fn take(&mut self) -> Option<Request> {
        self.0.ready().ok()?;
        let entry = |index| self.0.peek(index).ok();
        let ([tag, writes], [size, buffer], [high, low]) = (entry(0)?, entry(1)?, entry(2)?);
        self.0.pop(ENTRIES).ok()?;
        Some(Request {
            tag,
            direction: if writes == 0 {
                Direction::Read
            } else {
                Direction::Write
            },
            at: Bytes(u64::from(high) << 32 | u64::from(low)),
            size: Bytes(size.into()),
            buffer: buffer as usize,
            deadline: None,
        })
    }
}
