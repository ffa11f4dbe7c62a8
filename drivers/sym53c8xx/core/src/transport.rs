//! A command on its way to a target, and how it can end.

use core::time::Duration;

use crate::Segment;

/// The way to one target's logical unit 0.
pub trait Transport {
    /// Sends a command once, and waits a limited time for its end.
    fn execute(&mut self, command: Command, data: &mut Data<'_>) -> Result<Reply, Fault>;

    /// Waits before another attempt.
    fn pause(&mut self, time: Duration);
}

/// A command descriptor block.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Command {
    bytes: [u8; 16],
    size: usize,
}

impl Command {
    pub fn new<const SIZE: usize>(block: [u8; SIZE]) -> Self {
        const { assert!(matches!(SIZE, 6 | 10 | 12 | 16)) };
        let mut bytes = [0; 16];
        bytes[..SIZE].copy_from_slice(&block);
        Self { bytes, size: SIZE }
    }

    pub fn bytes(&self) -> &[u8] {
        &self.bytes[..self.size]
    }
}

/// Which way data moves, seen from the adapter.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Direction {
    In,
    Out,
}

pub enum Data<'a> {
    None,
    /// At most 256 bytes, which are copied through the control memory.
    In(&'a mut [u8]),
    Out(&'a [u8]),
    /// Memory that the chip reaches itself, in at most [`MOST_SEGMENTS`](crate::MOST_SEGMENTS).
    Direct(Direction, &'a [Segment]),
}

/// The target has ended the command, well or not.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Reply {
    pub status: u8,
    /// Bytes of data.
    pub moved: u32,
}

/// The command has ended without a status.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Fault {
    #[error("the target does not answer to selection")]
    NoTarget,
    #[error("the command did not end, and the bus was reset")]
    TimedOut,
    #[error("the bus was reset")]
    Reset,
    #[error("the target left the bus in the middle of the command")]
    Dropped,
    #[error("the bus has parity errors; check its cable and terminators")]
    Parity,
    #[error("the target wants to move more data than the command has")]
    Overrun,
    #[error("the target does not keep to the SCSI protocol")]
    Protocol,
    #[error("the adapter cannot reach memory, or cannot run its program")]
    Dma,
    #[error("the data is in too many pieces, or in one that is empty or too large")]
    BadSegments,
    #[error("the adapter no longer answers")]
    Gone,
}
