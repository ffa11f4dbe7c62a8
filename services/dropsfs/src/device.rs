//! One of qasd's disks, as the volume needs it.
//!
//! Each transfer in progress has a queue to itself, so none waits for another. A few queues are large
//! enough to keep the disk reading or writing in a row. The rest are small, which bounds the memory.

use std::io;
use std::ops::Range;
use std::sync::{Condvar, Mutex, PoisonError};
use std::time::Duration;

use platform::{Errno, Namespace, clock};
use qasd_api::{Disk, Error, Queue, Request, Result};
use units::{Bytes, Direction, Time};

use crate::lock;

/// Enough for a request with a deadline in which no two blocks are neighbours.
const DEPTH: u32 = 1024;
const SMALL: Class = Class {
    memory: Bytes::kib(64),
    depth: 16,
    most: 128,
};
const LARGE: Class = Class {
    memory: Bytes::mib(1),
    depth: DEPTH,
    most: 6,
};

/// Kept back from a deadline for the way to qasd, and the answer's way to the client.
const MESSAGE_TIME: Duration = Duration::from_millis(2);

struct Class {
    memory: Bytes,
    depth: u32,
    most: usize,
}

struct Pool {
    class: Class,
    idle: Vec<Queue>,
    busy: usize,
}

/// A disk or partition of qasd's, as an [`ext2::BlockDevice`].
pub struct Device {
    disk: Disk,
    /// The small queues, and the large ones.
    pools: Mutex<[Pool; 2]>,
    returned: Condvar,
}

/// The `data` range of a transfer's buffer lies `at` a position on the disk.
pub(crate) struct Run {
    pub at: Bytes,
    pub data: Range<usize>,
}

impl Device {
    /// Opens a path such as `disk:/0` for reading and writing.
    pub fn open(namespace: &Namespace, path: &str) -> Result<Self> {
        let pools = [SMALL, LARGE].map(|class| Pool {
            class,
            idle: Vec::new(),
            busy: 0,
        });
        Ok(Self {
            disk: Disk::open(namespace, path, Direction::Write)?,
            pools: Mutex::new(pools),
            returned: Condvar::new(),
        })
    }

    pub(crate) fn disk(&self) -> &Disk {
        &self.disk
    }

    /// Moves `runs` of `buffer` by the `deadline`. Says how many of them, from the first on, the
    /// acceptance test has let through.
    pub(crate) fn transfer_by(
        &self,
        deadline: Time,
        direction: Direction,
        runs: &[Run],
        buffer: &mut [u8],
    ) -> Result<usize> {
        let mut transfer =
            |queue: &mut Queue| transfer_by(queue, deadline, direction, runs, buffer);
        let size = runs.last().map_or(0, |run| run.data.end);
        let pool = usize::from(size > SMALL.memory.as_usize() || runs.len() > SMALL.depth as usize);
        match self.with_idle_queue(&[pool], &mut transfer) {
            // Waiting for a queue would take longer than making one.
            None | Some(Err(Error::System(Errno::STALE))) => {
                transfer(&mut self.disk.queue(DEPTH, LARGE.memory)?)
            }
            Some(outcome) => outcome,
        }
    }

    fn with_queue(
        &self,
        size: usize,
        mut action: impl FnMut(&mut Queue) -> Result<()>,
    ) -> io::Result<()> {
        let choices: &[_] = if size > SMALL.memory.as_usize() {
            &[1, 0]
        } else {
            &[0]
        };
        loop {
            if let Some(outcome) = self.with_idle_queue(choices, &mut action) {
                return outcome.map_err(io::Error::other);
            }
            let all_busy = |[small, _]: &mut [Pool; 2]| small.busy == small.class.most;
            let pools = self.returned.wait_while(lock(&self.pools), all_busy);
            drop(pools.unwrap_or_else(PoisonError::into_inner));
        }
    }

    /// Runs `action` on a queue from the first of the `choices` that has one to spare.
    fn with_idle_queue<T>(
        &self,
        choices: &[usize],
        action: impl FnOnce(&mut Queue) -> Result<T>,
    ) -> Option<Result<T>> {
        let mut pools = lock(&self.pools);
        let &choice =
            (choices.iter()).find(|&&choice| pools[choice].busy < pools[choice].class.most)?;
        let Pool { class, idle, busy } = &mut pools[choice];
        *busy += 1;
        let (queue, depth, memory) = (idle.pop(), class.depth, class.memory);
        drop(pools);

        let queue = queue.map_or_else(|| self.disk.queue(depth, memory), Ok);
        let outcome = queue.and_then(|mut queue| Ok((action(&mut queue)?, queue)));

        let pool = &mut lock(&self.pools)[choice];
        pool.busy -= 1;
        self.returned.notify_all();
        // A queue that has met an error is not used again.
        Some(outcome.map(|(answer, queue)| {
            pool.idle.push(queue);
            answer
        }))
    }
}

fn transfer_by(
    queue: &mut Queue,
    deadline: Time,
    direction: Direction,
    runs: &[Run],
    buffer: &mut [u8],
) -> Result<usize> {
    if direction == Direction::Write {
        queue.memory().whole().copy_from(buffer);
    }
    let (mut accepted, mut outcome) = (runs.len(), Ok(()));
    let mut submitted = 0;
    // A refusal is there when `submit` returns, and no later run may then be written.
    while submitted < accepted || queue.in_flight() > 0 {
        let completion = match queue.poll()? {
            Some(completion) => completion,
            None if submitted < accepted => {
                queue.submit(&[Request {
                    tag: submitted as u32,
                    direction,
                    at: runs[submitted].at,
                    size: Bytes(runs[submitted].data.len() as u64),
                    buffer: runs[submitted].data.start,
                    deadline: Some(deadline - MESSAGE_TIME - clock::now()),
                }])?;
                submitted += 1;
                continue;
            }
            None => queue.wait()?,
        };
        match completion.result {
            Err(Error::DeadlineRefused) => accepted = completion.tag as usize,
            result => outcome = outcome.and(result),
        }
    }
    for run in runs[..accepted]
        .iter()
        .filter(|_| direction == Direction::Read)
    {
        let span = queue.memory().span(run.data.clone());
        (span.ok_or(Errno::INVALID)?).copy_to(&mut buffer[run.data.clone()]);
    }
    outcome.map(|()| accepted)
}

impl ext2::BlockDevice for Device {
    fn size(&self) -> Bytes {
        self.disk.geometry().size
    }

    fn sector_size(&self) -> Bytes {
        self.disk.geometry().sector
    }

    fn read(&self, batch: &mut [(Bytes, &mut [u8])]) -> io::Result<()> {
        let size = batch.iter().map(|(_, data)| data.len()).sum();
        self.with_queue(size, |queue| queue.read_all(batch))
    }

    fn write(&self, batch: &[(Bytes, &[u8])]) -> io::Result<()> {
        let size = batch.iter().map(|(_, data)| data.len()).sum();
        self.with_queue(size, |queue| queue.write_all(batch))
    }

    fn flush(&self) -> io::Result<()> {
        self.disk.flush().map_err(io::Error::other)
    }
}
