//! A queue of small entries in shared memory, with one producer and one consumer.
//!
//! Each end keeps its position in private memory and publishes the low 32 bits. It believes the
//! other's figure only if that has moved forward, and no further than it could have.
//!
//! To sleep, an end says what it waits for, looks once more, and waits on its bell. After each
//! move, the other end looks whether that wish has come true, and only then rings. A fence on
//! both sides, between the saying and the looking, makes sure that at least one sees the other.

use std::sync::Arc;
use std::sync::atomic::Ordering::{self, Acquire, Relaxed, Release, SeqCst};
use std::time::Duration;

use platform::{Memory, futex};

use crate::{Error, Result};

pub type Entry = [u32; 2];

/// The bytes that a ring of so many entries needs, in whole pages.
pub const fn size_for(entries: u32) -> usize {
    ((HEADER + 2 * entries as usize) * 4).next_multiple_of(platform::PAGE)
}

/// Ends the wait of a consumer that sleeps now, from any thread.
pub fn rouse_consumer(memory: &Arc<Memory>) {
    memory.wake(PRODUCER + BELL);
}

/// The memory of a ring. It is a trait so that a model checker can stand in.
pub trait Words {
    fn load(&self, word: usize, order: Ordering) -> u32;
    fn store(&self, word: usize, value: u32, order: Ordering);
    fn fence(&self);
    fn wait(&self, word: usize, seen: u32, limit: Duration);
    fn wake(&self, word: usize);
}

impl Words for Arc<Memory> {
    fn load(&self, word: usize, order: Ordering) -> u32 {
        self.words()[word].load(order)
    }

    fn store(&self, word: usize, value: u32, order: Ordering) {
        self.words()[word].store(value, order);
    }

    fn fence(&self) {
        std::sync::atomic::fence(SeqCst);
    }

    fn wait(&self, word: usize, seen: u32, limit: Duration) {
        futex::wait(&self.words()[word], seen, limit);
    }

    fn wake(&self, word: usize) {
        futex::wake(&self.words()[word]);
    }
}

// Each end writes to one cache line of the header, and only reads the other.
const PRODUCER: usize = 0;
const CONSUMER: usize = 16;
const HEADER: usize = 32;

/// Entries pushed, or popped.
const POSITION: usize = 0;
const CLOSED: usize = 1;
const ASLEEP: usize = 2;
/// The other's position that a sleeper waits for.
const WANTED: usize = 3;
/// The other end sleeps on this.
const BELL: usize = 4;

/// What the two ends have in common. Each may run up to `lead` entries ahead of the other.
struct End<W: Words> {
    words: W,
    mine: usize,
    theirs: usize,
    entries: u32,
    lead: u32,
    position: u64,
    /// How far this end could go when it last looked.
    usable: u32,
    rung: u32,
}

impl<W: Words> End<W> {
    fn new(words: W, entries: u32, mine: usize, theirs: usize, lead: u32) -> Self {
        Self {
            words,
            mine,
            theirs,
            entries,
            lead,
            position: 0,
            usable: lead,
            rung: 0,
        }
    }

    /// The other's position at which this end has nothing to use.
    fn base(&self) -> u32 {
        (self.position as u32).wrapping_sub(self.lead)
    }

    fn look(&mut self) -> Result<u32> {
        let theirs = self.words.load(self.theirs + POSITION, Acquire);
        let usable = theirs.wrapping_sub(self.base());
        if !(self.usable..=self.entries).contains(&usable) {
            return Err(Error::Corrupt);
        }
        self.usable = usable;
        Ok(usable)
    }

    fn other_has_closed(&self) -> bool {
        self.words.load(self.theirs + CLOSED, Acquire) != 0
    }

    fn wait(&mut self, count: u32, limit: Duration) -> Result<u32> {
        let count = count.min(self.entries);
        if self.look()? >= count {
            return Ok(self.usable);
        }
        let bell = self.words.load(self.theirs + BELL, Acquire);
        let wanted = self.base().wrapping_add(count);
        self.words.store(self.mine + WANTED, wanted, Relaxed);
        self.words.store(self.mine + ASLEEP, 1, Relaxed);
        self.words.fence();
        if !self.other_has_closed() && self.look()? < count {
            self.words.wait(self.theirs + BELL, bell, limit);
        }
        self.words.store(self.mine + ASLEEP, 0, Relaxed);
        // In this order, so that nothing done before the closing is missed.
        let closed = self.other_has_closed();
        match self.look()? {
            usable if closed && usable < count => Err(Error::Closed),
            usable => Ok(usable),
        }
    }

    /// The slot of the entry `ahead` of this end, if it was usable at the last look.
    fn slot(&self, ahead: u32) -> Result<usize> {
        match ahead < self.usable {
            true => Ok(((self.position + u64::from(ahead)) % u64::from(self.entries)) as usize),
            false => Err(Error::OutOfTurn),
        }
    }

    fn advance(&mut self, count: u32) -> Result<()> {
        self.usable = self.usable.checked_sub(count).ok_or(Error::OutOfTurn)?;
        self.position += u64::from(count);
        let position = self.position as u32;
        self.words.store(self.mine + POSITION, position, Release);
        self.words.fence();
        if self.words.load(self.theirs + ASLEEP, Relaxed) != 0 {
            let wanted = self.words.load(self.theirs + WANTED, Relaxed);
            if position.wrapping_sub(wanted).cast_signed() >= 0 {
                self.ring();
            }
        }
        Ok(())
    }

    fn ring(&mut self) {
        self.rung = self.rung.wrapping_add(1);
        self.words.store(self.mine + BELL, self.rung, Release);
        self.words.wake(self.mine + BELL);
    }

    fn close(&mut self) {
        self.words.store(self.mine + CLOSED, 1, Release);
        self.ring();
    }
}

impl<W: Words> Drop for End<W> {
    fn drop(&mut self) {
        self.close();
    }
}

pub struct Producer<W: Words = Arc<Memory>>(End<W>);

impl<W: Words> Producer<W> {
    /// `words` must have the [`size_for`] these entries.
    pub fn new(words: W, entries: u32) -> Self {
        Self(End::new(words, entries, PRODUCER, CONSUMER, entries))
    }

    /// How many entries can be pushed now.
    pub fn room(&mut self) -> Result<u32> {
        self.0.look()
    }

    /// Sleeps until there is room for `count`, and returns the room. That is less if `limit` has
    /// passed, and now and then before.
    pub fn wait(&mut self, count: u32, limit: Duration) -> Result<u32> {
        self.0.wait(count, limit)
    }

    /// Needs room that [`room`](Self::room) or [`wait`](Self::wait) has found.
    pub fn push(&mut self, entry: Entry) -> Result<()> {
        let word = HEADER + 2 * self.0.slot(0)?;
        self.0.words.store(word, entry[0], Relaxed);
        self.0.words.store(word + 1, entry[1], Relaxed);
        self.0.advance(1)
    }

    pub(crate) fn slot(&self, ahead: u32) -> Result<usize> {
        self.0.slot(ahead)
    }

    pub(crate) fn position(&self) -> u64 {
        self.0.position
    }

    pub(crate) fn close(&mut self) {
        self.0.close();
    }
}

pub struct Consumer<W: Words = Arc<Memory>>(End<W>);

impl<W: Words> Consumer<W> {
    /// `words` must have the [`size_for`] these entries.
    pub fn new(words: W, entries: u32) -> Self {
        Self(End::new(words, entries, CONSUMER, PRODUCER, 0))
    }

    /// How many entries can be read now.
    pub fn ready(&mut self) -> Result<u32> {
        self.0.look()
    }

    /// Sleeps until `count` entries are ready, and returns how many are. That is fewer if `limit`
    /// has passed, and now and then before.
    pub fn wait(&mut self, count: u32, limit: Duration) -> Result<u32> {
        self.0.wait(count, limit)
    }

    /// One of the entries that [`ready`](Self::ready) or [`wait`](Self::wait) has found.
    pub fn peek(&self, ahead: u32) -> Result<Entry> {
        let word = HEADER + 2 * self.0.slot(ahead)?;
        Ok([word, word + 1].map(|word| self.0.words.load(word, Relaxed)))
    }

    pub fn pop(&mut self, count: u32) -> Result<()> {
        self.0.advance(count)
    }

    pub(crate) fn slot(&self, ahead: u32) -> Result<usize> {
        self.0.slot(ahead)
    }

    pub(crate) fn position(&self) -> u64 {
        self.0.position
    }

    pub(crate) fn close(&mut self) {
        self.0.close();
    }
}

#[cfg(test)]
mod model;
