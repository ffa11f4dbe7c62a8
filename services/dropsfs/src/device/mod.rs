//! One of qasd's disks, as the volume needs it.

mod queues;

use std::io;
use std::ops::Range;
use std::time::Duration;

use platform::{Errno, Namespace, clock};
use qasd_api::{Disk, Error, Queue, Request, Result};
use units::{Bytes, Direction, Time};

use queues::{Queues, Size};

/// Kept back from a deadline for the way to qasd, and the answer's way to the client.
const MESSAGE_TIME: Duration = Duration::from_millis(2);

/// A disk or partition of qasd's, as an [`ext2::BlockDevice`].
pub struct Device {
    disk: Disk,
    queues: Queues,
}

/// By when a transfer must be done, and against whose share it counts.
#[derive(Clone, Copy)]
pub(crate) struct Deadline {
    pub time: Time,
    pub user: u32,
}

/// The `data` range of a transfer's buffer lies `at` a position on the disk.
pub(crate) struct Run {
    pub at: Bytes,
    pub data: Range<usize>,
}

impl Device {
    /// Opens a path such as `disk:/0` for reading and writing.
    pub fn open(namespace: &Namespace, path: &str) -> Result<Self> {
        Ok(Self {
            disk: Disk::open(namespace, path, Direction::Write)?,
            queues: Queues::default(),
        })
    }

    pub(crate) fn disk(&self) -> &Disk {
        &self.disk
    }

    /// Moves `runs` of `buffer` by the `deadline`. Says how many of them, from the first on, the
    /// acceptance test has let through.
    pub(crate) fn transfer_by(
        &self,
        deadline: Deadline,
        direction: Direction,
        runs: &[Run],
        buffer: &mut [u8],
    ) -> Result<usize> {
        let mut transfer =
            |queue: &mut Queue| transfer_by(queue, deadline, direction, runs, buffer);
        let size = Size::fitting(runs.last().map_or(0, |run| run.data.end), runs.len());
        match self.queues.with_exactly(&self.disk, size, &mut transfer) {
            // The queue was an earlier qasd's.
            Err(Error::System(Errno::STALE)) => transfer(&mut size.make(&self.disk)?),
            outcome => outcome,
        }
    }

    fn transfer(
        &self,
        bytes: usize,
        action: impl FnOnce(&mut Queue) -> Result<()>,
    ) -> io::Result<()> {
        let size = Size::fitting(bytes, 1);
        (self.queues.with_any(&self.disk, size, action)).map_err(io::Error::other)
    }
}

fn transfer_by(
    queue: &mut Queue,
    deadline: Deadline,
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
                let request = Request {
                    tag: submitted as u32,
                    direction,
                    at: runs[submitted].at,
                    size: Bytes(runs[submitted].data.len() as u64),
                    buffer: runs[submitted].data.start,
                    deadline: Some(deadline.time - MESSAGE_TIME - clock::now()),
                };
                queue.submitter().submit_for(deadline.user, &[request])?;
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
        self.transfer(size, |queue| queue.read_all(batch))
    }

    fn write(&self, batch: &[(Bytes, &[u8])]) -> io::Result<()> {
        let size = batch.iter().map(|(_, data)| data.len()).sum();
        self.transfer(size, |queue| queue.write_all(batch))
    }

    fn flush(&self) -> io::Result<()> {
        self.disk.flush().map_err(io::Error::other)
    }
}
