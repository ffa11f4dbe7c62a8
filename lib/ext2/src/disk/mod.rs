//! The on-disk structures. Nothing here does I/O, and nothing trusts the bytes that it is given.

pub mod bitmap;
pub mod dirent;
pub mod features;
pub mod geometry;
pub mod group;
pub mod hash;
pub mod index;
pub mod inode;
pub mod superblock;
pub mod xattr;

pub fn get16(bytes: &[u8], at: usize) -> u16 {
    u16::from_le_bytes([bytes[at], bytes[at + 1]])
}

pub fn get32(bytes: &[u8], at: usize) -> u32 {
    u32::from_le_bytes([bytes[at], bytes[at + 1], bytes[at + 2], bytes[at + 3]])
}

pub fn put16(bytes: &mut [u8], at: usize, value: u16) {
    bytes[at..at + 2].copy_from_slice(&value.to_le_bytes());
}

pub fn put32(bytes: &mut [u8], at: usize, value: u32) {
    bytes[at..at + 4].copy_from_slice(&value.to_le_bytes());
}
