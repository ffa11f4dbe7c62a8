//! What the driver needs of the machine.

use core::ops::Add;
use core::time::Duration;

/// How much memory the driver shares with the chip, for programs and small replies.
pub const CONTROL_SIZE: usize = 16 * crate::program::PAGE as usize;

/// The chip's registers, and the control memory.
///
/// Accesses take effect in the order in which they are made. A chip that is gone reads as all
/// ones, as on PCI.
pub trait Bus {
    fn read8(&mut self, register: Register) -> u8;

    fn read32(&mut self, register: Register) -> u32;

    fn write8(&mut self, register: Register, value: u8);

    fn write32(&mut self, register: Register, value: u32);

    /// The start of [`CONTROL_SIZE`] contiguous bytes, aligned to at least 8.
    fn control(&self) -> Address;

    /// Copies out of the control memory.
    fn load(&mut self, from: Address, bytes: &mut [u8]);

    /// Copies into the control memory.
    fn store(&mut self, to: Address, bytes: &[u8]);

    /// Waits at least this long. Only resets use it.
    fn delay(&mut self, time: Duration);
}

/// An offset into the chip's registers.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Register(pub u8);

/// A place in memory, as the chip sees it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Address(pub u32);

impl Address {
    /// How far it lies past `start`, if it does.
    pub fn offset_from(self, start: Self) -> Option<u32> {
        self.0.checked_sub(start.0)
    }
}

impl Add<u32> for Address {
    type Output = Self;

    fn add(self, offset: u32) -> Self {
        Self(self.0.wrapping_add(offset))
    }
}

/// A contiguous piece of a command's data: at least a byte, and under 16 MiB.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Segment {
    pub start: Address,
    pub size: u32,
}

impl Segment {
    pub(crate) const LARGEST: u32 = (1 << 24) - 1;

    pub(crate) fn total(segments: &[Self]) -> u64 {
        segments.iter().map(|it| u64::from(it.size)).sum()
    }
}
