//! What calibration needs of a disk, and a real disk that offers it.

use std::{fmt, io};

use platform::{Memory, RawDisk, Span, clock};
use units::{Bytes, Time};

/// No request of a calibration is larger.
pub(crate) const LARGEST_REQUEST: Bytes = Bytes::mib(4);

/// A disk that can be timed, on its own clock. Requests are whole sectors, up to 4 MiB.
pub trait Device {
    fn capacity(&self) -> Bytes;

    fn sector(&self) -> Bytes;

    fn now(&self) -> Time;

    /// Returns at `moment`, as exactly as it can.
    fn wait_until(&mut self, moment: Time);

    /// Reads, and drops the data.
    fn read(&mut self, offset: Bytes, size: Bytes) -> io::Result<()>;

    /// Reads, and keeps the data for [`Self::put_back`].
    fn pick_up(&mut self, offset: Bytes, size: Bytes) -> io::Result<()>;

    /// Writes what was picked up to where it came from, and waits until it is durable.
    /// There is no other way to write, so calibration cannot change the disk.
    fn put_back(&mut self) -> io::Result<()>;
}

/// A block device, a disk scheme or an image, on the system's clock.
pub struct RealDisk<'a> {
    disk: &'a RawDisk,
    scratch: Memory,
    held: Memory,
    held_from: Option<(Bytes, Bytes)>,
}

impl<'a> RealDisk<'a> {
    pub fn new(disk: &'a RawDisk) -> io::Result<Self> {
        let scratch = Memory::new(LARGEST_REQUEST.as_usize())?;
        // Otherwise the first requests would be charged for the page faults.
        scratch.whole().zero();
        Ok(Self {
            disk,
            scratch,
            held: Memory::new(LARGEST_REQUEST.as_usize())?,
            held_from: None,
        })
    }

    /// Why this disk may look faster than the drive under it is.
    pub fn warnings(&self) -> Vec<Warning> {
        let file = self
            .disk
            .is_image()
            .then(|| Warning::File(self.disk.size()));
        let cached = self.disk.is_cached().then_some(Warning::PageCache);
        file.into_iter().chain(cached).collect()
    }
}

fn front(memory: &Memory, size: Bytes) -> io::Result<Span<'_>> {
    let span = memory.span(0..size.as_usize());
    span.ok_or_else(|| io::ErrorKind::InvalidInput.into())
}

impl Device for RealDisk<'_> {
    fn capacity(&self) -> Bytes {
        self.disk.size()
    }

    fn sector(&self) -> Bytes {
        self.disk.sector()
    }

    fn now(&self) -> Time {
        clock::now()
    }

    /// Spins, since a sleep ends on a timer's tick, and a tick would look like a revolution.
    fn wait_until(&mut self, moment: Time) {
        while clock::now() < moment {
            std::hint::spin_loop();
        }
    }

    fn read(&mut self, offset: Bytes, size: Bytes) -> io::Result<()> {
        self.disk.read(offset, front(&self.scratch, size)?)
    }

    fn pick_up(&mut self, offset: Bytes, size: Bytes) -> io::Result<()> {
        self.held_from = None;
        self.disk.read(offset, front(&self.held, size)?)?;
        self.held_from = Some((offset, size));
        Ok(())
    }

    fn put_back(&mut self) -> io::Result<()> {
        let (offset, size) = self.held_from.take().ok_or(io::ErrorKind::InvalidInput)?;
        self.disk.write(offset, front(&self.held, size)?)?;
        self.disk.flush()
    }
}

/// A reason not to trust a measurement.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Warning {
    /// A file of this size, and so only a part of some drive.
    File(Bytes),
    PageCache,
}

impl fmt::Display for Warning {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::File(size) => write!(
                f,
                "this is a file of {size}, and seeks over so small a span make a drive look \
                 faster than it is; the times hold for this file only, so measure the whole \
                 device to plan for the drive"
            ),
            Self::PageCache => f.write_str(
                "the page cache cannot be bypassed here, so these are the times of memory; \
                 use a block device, or a file system that is on a disk and has direct I/O",
            ),
        }
    }
}
