//! The blocks that are in memory.
//!
//! A block whose buffer is shared is never evicted. That one rule keeps the blocks that are dirty,
//! being written, only in the journal, or awaited by an operation: each of those holds the buffer.

use std::collections::{HashMap, hash_map::Entry};
use std::sync::Arc;

use crate::device::Buf;
use crate::runs::Block;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Content {
    Data,
    Metadata,
}

/// Names one read. Whatever replaces or discards a block meanwhile makes that read's result void.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Ticket(u64);

enum Slot {
    Expected(Ticket),
    Ready {
        buf: Buf,
        content: Content,
        used: u64,
    },
}

pub struct Cache {
    slots: HashMap<Block, Slot>,
    capacity: usize,
    evict_at: usize,
    /// Counts attempts at operations.
    clock: u64,
}

impl Cache {
    /// Metadata ages this many times more slowly, so that a film does not wash it out.
    const METADATA_FAVOUR: u64 = 8;

    pub fn new(capacity: usize) -> Self {
        Self {
            slots: HashMap::new(),
            capacity,
            evict_at: capacity,
            clock: 0,
        }
    }

    pub fn tick(&mut self) {
        self.clock += 1;
    }

    pub fn get(&mut self, block: Block) -> Option<Buf> {
        let Slot::Ready { buf, used, .. } = self.slots.get_mut(&block)? else {
            return None;
        };
        *used = self.clock;
        Some(buf.clone())
    }

    /// Whether it is here or on its way.
    pub fn has(&self, block: Block) -> bool {
        self.slots.contains_key(&block)
    }

    pub fn was_just_used(&self, block: Block) -> bool {
        matches!(self.slots.get(&block), Some(Slot::Ready { used, .. }) if *used == self.clock)
    }

    pub fn put(&mut self, block: Block, buf: Buf, content: Content) {
        let used = self.clock;
        self.slots.insert(block, Slot::Ready { buf, content, used });
        if self.slots.len() > self.evict_at {
            self.evict();
        }
    }

    pub fn discard(&mut self, block: Block) {
        self.slots.remove(&block);
    }

    /// Announces a read, and returns those of `blocks` that nobody has or is reading.
    pub fn expect(&mut self, blocks: &[Block]) -> (Ticket, Vec<Block>) {
        let ticket = Ticket(self.clock);
        let mut absent = blocks.to_vec();
        absent.retain(|&block| match self.slots.entry(block) {
            Entry::Occupied(_) => false,
            Entry::Vacant(slot) => {
                slot.insert(Slot::Expected(ticket));
                true
            }
        });
        (ticket, absent)
    }

    fn awaits(&self, ticket: Ticket, block: Block) -> bool {
        matches!(self.slots.get(&block), Some(Slot::Expected(awaited)) if *awaited == ticket)
    }

    pub fn deliver(&mut self, ticket: Ticket, block: Block, buf: Buf, content: Content) {
        if self.awaits(ticket, block) {
            self.put(block, buf, content);
        }
    }

    /// Ends a read. Those of its blocks that were not delivered are absent again.
    pub fn abandon(&mut self, ticket: Ticket, blocks: &[Block]) {
        for &block in blocks {
            if self.awaits(ticket, block) {
                self.discard(block);
            }
        }
    }

    /// Evicts the oldest eighth in one sweep, which spares every use the upkeep of a list.
    fn evict(&mut self) {
        let age = |slot: &Slot| match slot {
            Slot::Ready { buf, content, used } if Arc::strong_count(buf) == 1 => match content {
                Content::Data => Some((self.clock - used) * Self::METADATA_FAVOUR),
                Content::Metadata => Some(self.clock - used),
            },
            _ => None,
        };
        let mut idle: Vec<_> = (self.slots.iter())
            .filter_map(|(&block, slot)| Some((std::cmp::Reverse(age(slot)?), block)))
            .collect();
        let slack = self.capacity / 8;
        let excess = self.slots.len().saturating_sub(self.capacity - slack);
        if excess < idle.len() {
            idle.select_nth_unstable(excess);
            idle.truncate(excess);
        }
        idle.into_iter().for_each(|(_, block)| self.discard(block));
        self.evict_at = self.capacity.max(self.slots.len() + slack);
    }
}
