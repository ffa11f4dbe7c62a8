//! The queues through which the volume's transfers go.
//!
//! Each transfer in progress has one to itself, so none waits for another. A few are large enough to
//! keep the disk reading or writing in a row. The rest are small, which bounds the memory. When there
//! are no more, transfers get them in the order in which they came.

use std::collections::VecDeque;
use std::sync::{Arc, Mutex};

use platform::{Errno, Monitor, lock};
use qasd_api::{Disk, Queue, Result};
use units::Bytes;

#[derive(Clone, Copy)]
pub enum Size {
    Small,
    Large,
}

impl Size {
    /// The smaller one, if that holds so many `bytes` in so many `requests`.
    pub fn fitting(bytes: usize, requests: usize) -> Self {
        let (depth, memory) = Self::Small.shape();
        match bytes <= memory.as_usize() && requests <= depth as usize {
            true => Self::Small,
            false => Self::Large,
        }
    }

    pub fn make(self, disk: &Disk) -> Result<Queue> {
        let (depth, memory) = self.shape();
        disk.queue(depth, memory)
    }

    /// A large one takes a request with a deadline in which no two blocks are neighbours.
    fn shape(self) -> (u32, Bytes) {
        match self {
            Self::Small => (16, Bytes::kib(64)),
            Self::Large => (1024, Bytes::mib(1)),
        }
    }

    fn most(self) -> usize {
        match self {
            Self::Small => 128,
            Self::Large => 6,
        }
    }
}

#[derive(Default)]
pub struct Queues(Mutex<State>);

#[derive(Default)]
struct State {
    idle: [Vec<Queue>; 2],
    /// With those that are lent, and those that are being made.
    existing: [usize; 2],
    waiting: VecDeque<Arc<Waiter>>,
}

/// It is handed a queue, or else is told to look again.
type Waiter = Monitor<Option<Option<(Size, Queue)>>>;

fn wake(waiter: &Waiter, queue: Option<(Size, Queue)>) {
    *waiter.lock() = Some(queue);
    waiter.notify_one();
}

impl Queues {
    /// Runs `action` on a queue of the `wanted` size, or else on any. There is no outcome if qasd has none
    /// to give: a failed write would stop the volume, so the caller must then do without.
    pub fn with_any(
        &self,
        disk: &Disk,
        wanted: Size,
        action: impl FnOnce(&mut Queue) -> Result<()>,
    ) -> Option<Result<()>> {
        let at_once = |size| Some((size, self.try_take(disk, size).ok()??));
        let (size, queue) = at_once(wanted)
            .or_else(|| at_once(Size::Small))
            .or_else(|| self.wait())?;
        // After a restart of qasd, the queue has had to ask for its place again.
        Some(self.lend(size, queue, action))
            .filter(|outcome| *outcome != Err(Errno::TOO_MANY_HANDLES.into()))
    }

    /// Runs `action` on a queue of this `size` without waiting for one, if need be on one of its own.
    pub fn with_exactly<T>(
        &self,
        disk: &Disk,
        size: Size,
        action: impl FnOnce(&mut Queue) -> Result<T>,
    ) -> Result<T> {
        match self.try_take(disk, size)? {
            Some(queue) => self.lend(size, queue, action),
            None => action(&mut size.make(disk)?),
        }
    }

    /// An idle queue, or a new one if there may be another.
    fn try_take(&self, disk: &Disk, size: Size) -> Result<Option<Queue>> {
        let mut state = lock(&self.0);
        let idle = state.idle[size as usize].pop();
        if idle.is_some() || state.existing[size as usize] == size.most() {
            return Ok(idle);
        }
        state.existing[size as usize] += 1;
        drop(state);
        let made = size.make(disk).inspect_err(|_| self.count_out(size));
        made.map(Some)
    }

    /// Waits for a queue of any size. There is none to wait for if none exists.
    fn wait(&self) -> Option<(Size, Queue)> {
        loop {
            let mut state = lock(&self.0);
            let idle = |size| Some((size, state.idle[size as usize].pop()?));
            let idle = [Size::Small, Size::Large].into_iter().find_map(idle);
            if idle.is_some() || state.existing == [0, 0] {
                return idle;
            }
            let waiter = Arc::<Waiter>::default();
            state.waiting.push_back(Arc::clone(&waiter));
            drop(state);
            if let Some(handed_on) = waiter.wait_until(|it| it.is_some()).take().flatten() {
                return Some(handed_on);
            }
        }
    }

    fn lend<T>(
        &self,
        size: Size,
        mut queue: Queue,
        action: impl FnOnce(&mut Queue) -> Result<T>,
    ) -> Result<T> {
        // A queue that has met an error is not used again.
        let answer = action(&mut queue).inspect_err(|_| self.count_out(size))?;
        let mut state = lock(&self.0);
        match state.waiting.pop_front() {
            Some(next) => wake(&next, Some((size, queue))),
            None => state.idle[size as usize].push(queue),
        }
        Ok(answer)
    }

    /// Those who wait look again, since this queue will not come back.
    fn count_out(&self, size: Size) {
        let mut state = lock(&self.0);
        state.existing[size as usize] -= 1;
        state
            .waiting
            .drain(..)
            .for_each(|waiter| wake(&waiter, None));
    }
}
