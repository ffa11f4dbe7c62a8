//! Queue memory that has outlived its client, until the next writer of the same region discards it.

use std::sync::{Arc, Mutex};

use platform::{Errno, Memory, Result, lock};
use units::Bytes;

use crate::engine::MAX_QUEUES;
use crate::region::Region;

const MAX_MEMORY: Bytes = Bytes::gib(2);

/// The oldest is first.
#[derive(Default)]
pub struct Retained(Mutex<Vec<(Region, Arc<Memory>)>>);

impl Retained {
    /// Whether another queue may become recoverable. Memory is never dropped to make room, so the
    /// limits can be passed by the queues that are open when they are reached.
    pub fn check_room(&self) -> Result<()> {
        let all = lock(&self.0);
        let size: usize = all.iter().map(|(_, memory)| memory.size()).sum();
        let has_room = all.len() < MAX_QUEUES && Bytes(size as u64) < MAX_MEMORY;
        has_room.then_some(()).ok_or(Errno::NO_MEMORY)
    }

    pub fn keep(&self, region: Region, memory: Arc<Memory>) {
        lock(&self.0).push((region, memory));
    }

    pub fn of(&self, region: Region) -> Vec<Arc<Memory>> {
        let all = lock(&self.0);
        let kept = all.iter().filter(|(other, _)| *other == region);
        kept.map(|(_, memory)| Arc::clone(memory)).collect()
    }

    pub fn discard(&self, region: Region) {
        lock(&self.0).retain(|(other, _)| *other != region);
    }
}
