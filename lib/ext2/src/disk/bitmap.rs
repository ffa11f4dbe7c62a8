//! Bitmaps of blocks and of inodes. A set bit is in use.

use std::ops::Range;

/// The words that hold the bits of `range`: each one's first bit, its value, and a mask of the
/// bits that are in the range.
fn words(bitmap: &[u8], range: Range<u64>) -> impl Iterator<Item = (u64, u64, u64)> {
    let (words, _) = bitmap.as_chunks();
    (range.start / 64..range.end.div_ceil(64)).map(move |index| {
        let first = index * 64;
        let from_start = u64::MAX << range.start.saturating_sub(first);
        let to_end = u64::MAX >> (first + 64).saturating_sub(range.end);
        let word = u64::from_le_bytes(words[index as usize]);
        (first, word, from_start & to_end)
    })
}

/// The first bit of `range` that is `value`.
pub fn find(bitmap: &[u8], range: Range<u64>, value: bool) -> Option<u64> {
    words(bitmap, range).find_map(|(first, word, mask)| {
        let matches = if value { word } else { !word } & mask;
        (matches != 0).then(|| first + u64::from(matches.trailing_zeros()))
    })
}

pub fn count_used(bitmap: &[u8], range: Range<u64>) -> u64 {
    (words(bitmap, range).map(|(_, word, mask)| u64::from((word & mask).count_ones()))).sum()
}

pub fn fill(bitmap: &mut [u8], range: Range<u64>, value: bool) {
    for bit in range {
        let byte = &mut bitmap[bit as usize / 8];
        *byte = *byte & !(1 << (bit % 8)) | u8::from(value) << (bit % 8);
    }
}
