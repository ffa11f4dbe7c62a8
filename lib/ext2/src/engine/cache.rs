//! The blocks that are in memory.
//!
//! A block whose buffer is shared is never evicted. That one rule keeps the blocks that are dirty,
//! being written, only in the journal, or awaited by an operation: each of those holds the buffer.
//!
//! Buffers are used again. Left to an allocator with an arena for each thread, the cache would move
//! from arena to arena, and the process would grow to many times its size.

use std::collections::HashMap;
use std::sync::Arc;

use crate::device::{Buf, zeros};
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
    spare: Vec<Buf>,
    block_size: usize,
    capacity: usize,
    evict_at: usize,
    /// Counts attempts at operations.
    clock: u64,
}

impl Cache {
    /// Metadata ages this many times more slowly, so that a film does not wash it out.
    const METADATA_FAVOUR: u64 = 8;

    pub fn new(capacity: usize, block_size: usize) -> Self {
        Self {
            slots: HashMap::new(),
            spare: Vec::new(),
            block_size,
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
        let old = self.slots.insert(block, Slot::Ready { buf, content, used });
        self.recycle(old);
    }

    pub fn discard(&mut self, block: Block) {
        let old = self.slots.remove(&block);
        self.recycle(old);
    }

    fn recycle(&mut self, slot: Option<Slot>) {
        if let Some(Slot::Ready { buf, .. }) = slot
            && Arc::strong_count(&buf) == 1
        {
            self.spare.push(buf);
        }
    }

    /// A buffer that nobody shares, with any content.
    fn buffer(&mut self) -> Buf {
        if self.spare.is_empty() && self.slots.len() >= self.evict_at {
            self.evict();
        }
        self.spare.pop().unwrap_or_else(|| zeros(self.block_size))
    }

    /// A buffer that holds `start`, and then zeros.
    pub fn buffer_with(&mut self, start: &[u8]) -> Buf {
        let mut buf = self.buffer();
        let (head, rest) = Buf::make_mut(&mut buf).split_at_mut(start.len());
        head.copy_from_slice(start);
        rest.fill(0);
        buf
    }

    /// Announces a read, and returns buffers for those of `blocks` that nobody has or is reading.
    pub fn expect(&mut self, blocks: &[Block]) -> (Ticket, Vec<(Block, Buf)>) {
        let (ticket, mut absent) = (Ticket(self.clock), Vec::new());
        for &block in blocks {
            if !self.has(block) {
                absent.push((block, self.buffer()));
                self.slots.insert(block, Slot::Expected(ticket));
            }
        }
        (ticket, absent)
    }

    /// The read that is bringing `block`, if one is.
    pub fn read_of(&self, block: Block) -> Option<Ticket> {
        match self.slots.get(&block)? {
            Slot::Expected(ticket) => Some(*ticket),
            Slot::Ready { .. } => None,
        }
    }

    pub fn deliver(&mut self, ticket: Ticket, block: Block, buf: Buf, content: Content) {
        if self.read_of(block) == Some(ticket) {
            self.put(block, buf, content);
        }
    }

    /// Ends a read. Those of its blocks that were not delivered are absent again.
    pub fn abandon(&mut self, ticket: Ticket, blocks: &[Block]) {
        for &block in blocks {
            if self.read_of(block) == Some(ticket) {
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
