//! The commands that a disk is sent. Their numbers are big-endian.

use crate::{Command, Direction};

pub const CACHING_PAGE: u8 = 0x08;

pub fn test_unit_ready() -> Command {
    Command::new([0x00; 6])
}

pub fn request_sense(room: u8) -> Command {
    Command::new([0x03, 0, 0, 0, room, 0])
}

pub fn inquiry(room: u8) -> Command {
    Command::new([0x12, 0, 0, 0, room, 0])
}

/// Returns at once, while the disk spins up.
pub fn start_unit() -> Command {
    Command::new([0x1b, 1, 0, 0, 1, 0])
}

/// Asks for the page's current values, without block descriptors.
pub fn mode_sense(page: u8, room: u8) -> Command {
    Command::new([0x1a, 0x08, page, 0, room, 0])
}

/// Sets a page until the next reset. What the disk has stored stays as it is.
pub fn mode_select(size: u8) -> Command {
    Command::new([0x15, 0x10, 0, 0, size, 0])
}

pub fn read_capacity_10() -> Command {
    Command::new([0x25, 0, 0, 0, 0, 0, 0, 0, 0, 0])
}

pub fn read_capacity_16(room: u8) -> Command {
    Command::new([0x9e, 0x10, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, room, 0, 0])
}

/// For the whole disk.
pub fn synchronize_cache() -> Command {
    Command::new([0x35, 0, 0, 0, 0, 0, 0, 0, 0, 0])
}

/// READ or WRITE: of 10 bytes, which every disk knows, unless the numbers need 16.
pub fn transfer(direction: Direction, first: u64, count: u32) -> Command {
    let (short, long) = match direction {
        Direction::In => (0x28, 0x88),
        Direction::Out => (0x2a, 0x8a),
    };
    if let Ok(count) = u16::try_from(count)
        && first + u64::from(count) <= u64::from(u32::MAX)
    {
        let mut block = [short, 0, 0, 0, 0, 0, 0, 0, 0, 0];
        block[2..6].copy_from_slice(&(first as u32).to_be_bytes());
        block[7..9].copy_from_slice(&count.to_be_bytes());
        return Command::new(block);
    }
    let mut block = [0; 16];
    block[0] = long;
    block[2..10].copy_from_slice(&first.to_be_bytes());
    block[10..14].copy_from_slice(&count.to_be_bytes());
    Command::new(block)
}

/// A number in a reply.
pub fn number(bytes: &[u8]) -> u64 {
    (bytes.iter()).fold(0, |number, &byte| number << 8 | u64::from(byte))
}
