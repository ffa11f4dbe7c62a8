//! A volume with any damage is mounted, replayed, read, changed and emptied without a panic or loop.
//!
//! The input chooses a sample volume and lists the bytes to change, in records of four bytes.

#![no_main]

#[allow(dead_code)]
#[path = "../../lib/ext2/tests/volume/support/mod.rs"]
mod support;

use std::sync::LazyLock;

use support::exercise::{exercise, sample, weak_spots};
use support::{Disk, Image};

static SAMPLES: LazyLock<[(Vec<u64>, Image); 2]> =
    LazyLock::new(|| <[_; 2]>::from(sample()).map(|image| (weak_spots(&image), image)));

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let (spots, image) = &SAMPLES[bytes.len() % 2];
    let mut image = image.clone();
    for &[low, high, column, value] in bytes.as_chunks().0 {
        let row = spots[usize::from(u16::from_le_bytes([low, high])) % spots.len()];
        image.write(row + u64::from(column % 32), &[value]);
    }
    exercise(Disk::new(image));
});
