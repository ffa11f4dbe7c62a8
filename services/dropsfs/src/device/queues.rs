//! The queues through which the volume's transfers go.
//!
//! Each transfer in progress has one to itself, so none waits for another. A few are large enough to
//! keep the disk reading or writing in a row. The rest are small, which bounds the memory.

use std::sync::Mutex;

use platform::{Errno, Quota, lock};
use qasd_api::{Disk, Queue, Result};
use units::Bytes;

pub struct Queues {
    small: Class,
    large: Class,
}

pub struct Class {
    depth: u32,
    memory: Bytes,
    most: u64,
    transfers: Quota,
    idle: Mutex<Vec<Queue>>,
}

impl Queues {
    pub fn new() -> Self {
        let class = |depth, memory, most| Class {
            depth,
            memory,
            most,
            transfers: Quota::new(most, &[]),
            idle: Mutex::default(),
        };
        Self {
            small: class(16, Bytes::kib(64), 128),
            // It takes a request with a deadline in which no two blocks are neighbours.
            large: class(1024, Bytes::mib(1), 6),
        }
    }

    /// The smaller class, if that holds so many `bytes` in so many `requests`.
    pub fn fitting(&self, bytes: usize, requests: usize) -> &Class {
        match bytes <= self.small.memory.as_usize() && requests <= self.small.depth as usize {
            true => &self.small,
            false => &self.large,
        }
    }

    /// Runs `action` on a queue that fits `bytes`, or else waits its turn for a small one. There is no
    /// outcome if qasd has none to give: a failed write would stop the volume, so the caller must do without.
    pub fn with_any(
        &self,
        disk: &Disk,
        bytes: usize,
        action: impl FnOnce(&mut Queue) -> Result<()>,
    ) -> Option<Result<()>> {
        let wanted = self.fitting(bytes, 1);
        let (class, _permit) = match wanted.transfers.try_take(0, 1) {
            Some(permit) => (wanted, permit),
            None => (&self.small, self.small.transfers.take(0)),
        };
        // After a restart of qasd, the queue has had to ask for its place again.
        Some(class.lend(class.take(disk).ok()?, action))
            .filter(|outcome| *outcome != Err(Errno::TOO_MANY_HANDLES.into()))
    }
}

impl Class {
    pub fn make(&self, disk: &Disk) -> Result<Queue> {
        disk.queue(self.depth, self.memory)
    }

    pub fn take(&self, disk: &Disk) -> Result<Queue> {
        let idle = lock(&self.idle).pop();
        idle.map_or_else(|| self.make(disk), Ok)
    }

    /// Keeps the `queue` for the next transfer, unless `action` has met an error.
    pub fn lend<T>(
        &self,
        mut queue: Queue,
        action: impl FnOnce(&mut Queue) -> Result<T>,
    ) -> Result<T> {
        let answer = action(&mut queue)?;
        let mut idle = lock(&self.idle);
        if idle.len() < self.most as usize {
            idle.push(queue);
        }
        Ok(answer)
    }
}
