//! One of qasd's disks, as the volume needs it.

mod queues;

use std::io;
use std::time::Duration;

use platform::{Errno, Namespace, clock};
use qasd_api::{Disk, Error, Extent, Queue, Request, Result};
use units::{Bytes, Direction, Time};

use queues::Queues;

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

impl Device {
    /// Opens a path such as `disk:/0` for reading and writing.
    pub fn open(namespace: &Namespace, path: &str) -> Result<Self> {
        Ok(Self {
            disk: Disk::open(namespace, path, Direction::Write)?,
            queues: Queues::new(),
        })
    }

    pub(crate) fn disk(&self) -> &Disk {
        &self.disk
    }

    /// Moves `extents` of `buffer` by the `deadline`. Says how many of them, from the first on, the
    /// acceptance test has let through.
    pub(crate) fn transfer_by(
        &self,
        deadline: Deadline,
        direction: Direction,
        extents: &[Extent],
        buffer: &mut [u8],
    ) -> Result<usize> {
        let mut transfer =
            |queue: &mut Queue| transfer_by(queue, deadline, direction, extents, buffer);
        let end = extents.last().map(|it| (it.offset + it.size).as_usize());
        let class = self.queues.fitting(end.unwrap_or(0), extents.len());
        match class.lend(class.take(&self.disk)?, &mut transfer) {
            // The queue was an earlier qasd's.
            Err(Error::System(Errno::STALE)) => class.lend(class.make(&self.disk)?, transfer),
            outcome => outcome,
        }
    }
}

fn transfer_by(
    queue: &mut Queue,
    deadline: Deadline,
    direction: Direction,
    extents: &[Extent],
    buffer: &mut [u8],
) -> Result<usize> {
    if direction == Direction::Write {
        queue.memory().whole().copy_from(buffer);
    }
    let (mut accepted, mut outcome) = (extents.len(), Ok(()));
    let mut submitted = 0;
    // A refusal is there when `submit` returns, and no later extent may then be written.
    while submitted < accepted || queue.in_flight() > 0 {
        let completion = match queue.poll()? {
            Some(completion) => completion,
            None if submitted < accepted => {
                let request = Request {
                    tag: submitted as u32,
                    direction,
                    at: extents[submitted].at,
                    size: extents[submitted].size,
                    buffer: extents[submitted].offset.as_usize(),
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
    for extent in extents[..accepted]
        .iter()
        .filter(|_| direction == Direction::Read)
    {
        let part = extent.offset.as_usize()..(extent.offset + extent.size).as_usize();
        let span = queue.memory().span(part.clone());
        (span.ok_or(Errno::INVALID)?).copy_to(&mut buffer[part]);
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
        let (disk, size) = (&self.disk, batch.iter().map(|it| it.1.len()).sum());
        let queued = self.queues.with_any(disk, size, |it| it.read_all(batch));
        let plain = || (batch.iter_mut()).try_for_each(|(at, data)| disk.read_at(*at, data));
        queued.unwrap_or_else(plain).map_err(io::Error::other)
    }

    fn write(&self, batch: &[(Bytes, &[u8])]) -> io::Result<()> {
        let (disk, size) = (&self.disk, batch.iter().map(|it| it.1.len()).sum());
        let queued = self.queues.with_any(disk, size, |it| it.write_all(batch));
        let plain = || (batch.iter()).try_for_each(|(at, data)| disk.write_at(*at, data));
        queued.unwrap_or_else(plain).map_err(io::Error::other)
    }

    fn flush(&self) -> io::Result<()> {
        self.disk.flush().map_err(io::Error::other)
    }
}
