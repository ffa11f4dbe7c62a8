//! A disk, in bytes and in the caller's memory.

use std::sync::{Arc, Mutex};

use platform::{Errno, Span, lock};
use sym53c8xx_core::{Direction, Disk, Error, Identity, MOST_SEGMENTS, Segment, Target};
use units::Bytes;

use crate::controller::{Controller, Port};
use crate::dma::{Block, Buffer};

/// The most that one command moves.
const LARGEST: usize = (MOST_SEGMENTS - 1) * platform::PAGE;

/// Calls block until the disk is done, and take turns. Places and sizes are whole sectors.
pub struct Drive {
    controller: Arc<Controller>,
    target: Target,
    identity: Identity,
    /// As of the last command, so that asking does not wait for the next to end.
    write_cache: Mutex<Option<bool>>,
    turn: Mutex<Turn>,
}

struct Turn {
    disk: Disk<Port>,
    segments: Vec<Segment>,
    /// For buffers that the chip cannot reach.
    bounce: Block,
}

impl Drive {
    pub(crate) fn new(
        controller: Arc<Controller>,
        target: Target,
        disk: Disk<Port>,
    ) -> std::io::Result<Self> {
        Ok(Self {
            target,
            identity: disk.identity(),
            write_cache: Mutex::new(disk.write_cache()),
            turn: Mutex::new(Turn {
                disk,
                segments: Vec::with_capacity(MOST_SEGMENTS),
                bounce: controller.dma.allocate(LARGEST)?,
            }),
            controller,
        })
    }

    pub fn target(&self) -> Target {
        self.target
    }

    pub fn identity(&self) -> Identity {
        self.identity
    }

    pub fn size(&self) -> Bytes {
        Bytes(self.identity.size())
    }

    pub fn sector(&self) -> Bytes {
        Bytes(self.identity.sector_size.into())
    }

    /// Whether the write cache is on, if the disk says.
    pub fn write_cache(&self) -> Option<bool> {
        *lock(&self.write_cache)
    }

    /// Switches the write cache for as long as the driver runs.
    pub fn set_write_cache(&self, on: bool) -> Result<(), Error> {
        self.in_turn(|turn| turn.disk.set_write_cache(on))
    }

    pub fn read(&self, at: Bytes, into: &mut [u8]) -> Result<(), Error> {
        self.exchange(at, Buffer::to_fill(into))
    }

    pub fn write(&self, at: Bytes, from: &[u8]) -> Result<(), Error> {
        self.exchange(at, Buffer::to_send(from))
    }

    /// Reads into shared memory, or writes from it.
    pub fn transfer(&self, way: units::Direction, at: Bytes, data: Span<'_>) -> Result<(), Error> {
        let direction = match way {
            units::Direction::Read => Direction::In,
            units::Direction::Write => Direction::Out,
        };
        self.exchange(at, Buffer::shared(data, direction))
    }

    /// Makes every finished write durable.
    pub fn flush(&self) -> Result<(), Error> {
        self.in_turn(|turn| turn.disk.flush())
    }

    /// Logs a failure of the disk, which its error number alone would not explain.
    pub fn errno(&self, error: Error) -> Errno {
        let errno = match error {
            Error::OutOfRange => return Errno::INVALID,
            Error::WriteProtected => return Errno::READ_ONLY,
            Error::Busy | Error::Reserved => Errno::BUSY,
            _ => Errno::IO,
        };
        log::error!("SCSI target {}: {error}", self.target);
        errno
    }

    fn exchange(&self, at: Bytes, buffer: Buffer<'_>) -> Result<(), Error> {
        let (size, sector) = (buffer.size() as u64, self.sector().0);
        let inside = (at.checked_add(Bytes(size))).is_some_and(|end| end <= self.size());
        if !(inside && at.0.is_multiple_of(sector) && size.is_multiple_of(sector)) {
            return Err(Error::OutOfRange);
        }
        let firsts = (at.0 / sector..).step_by(LARGEST / sector as usize);
        let mut commands = buffer.chunks(LARGEST).zip(firsts);
        self.in_turn(|turn| commands.try_for_each(|(part, first)| self.command(turn, first, part)))
    }

    fn command(&self, turn: &mut Turn, first: u64, buffer: Buffer<'_>) -> Result<(), Error> {
        let direction = buffer.direction();
        let locate = |byte| self.controller.dma.locate(byte);
        if buffer.scatter(locate, &mut turn.segments).is_some() {
            return turn.disk.transfer(direction, first, &turn.segments);
        }
        let (start, size) = (turn.bounce.address(), buffer.size() as u32);
        if direction == Direction::Out {
            turn.bounce.exchange(start, buffer);
        }
        (turn.disk).transfer(direction, first, &[Segment { start, size }])?;
        if direction == Direction::In {
            turn.bounce.exchange(start, buffer);
        }
        Ok(())
    }

    fn in_turn<T>(&self, work: impl FnOnce(&mut Turn) -> T) -> T {
        let mut turn = lock(&self.turn);
        let outcome = work(&mut turn);
        *lock(&self.write_cache) = turn.disk.write_cache();
        outcome
    }
}
