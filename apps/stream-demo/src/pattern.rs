//! Content that can be checked from any offset, without a copy of it.

use std::ops::ControlFlow;

use dropsfs_api::{Dropsfs, Result, Window, block_size_for};
use units::Bytes;

const WORD: usize = size_of::<u64>();
const CHUNK: Bytes = Bytes::mib(1);

/// Endless bytes in which every word of eight tells its place and its file. No byte is zero, so that
/// none can be taken for a gap.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Pattern(u64);

impl Pattern {
    /// The pattern of the file at `path`. Only its last name counts.
    pub fn of(path: &str) -> Self {
        let name = path.rsplit('/').next().unwrap_or(path);
        Self(
            name.bytes()
                .fold(0, |seed, byte| mix(seed + u64::from(byte)) >> 1),
        )
    }

    pub fn fill(self, offset: Bytes, data: &mut [u8]) {
        let word = |index: u64| (mix(self.0 ^ index) | 0x0101_0101_0101_0101).to_le_bytes();
        let (first, skip) = (offset.0 / WORD as u64, offset.0 as usize % WORD);
        let (head, rest) = data.split_at_mut(data.len().min(WORD - skip));
        head.copy_from_slice(&word(first)[skip..][..head.len()]);
        let (words, tail) = rest.as_chunks_mut::<WORD>();
        (first + 1..)
            .zip(words.iter_mut())
            .for_each(|(index, bytes)| *bytes = word(index));
        tail.copy_from_slice(&word(first + 1 + words.len() as u64)[..tail.len()]);
    }

    /// How much of `data` differs from the pattern at `offset`.
    pub fn wrong_in(self, offset: Bytes, data: &[u8]) -> Bytes {
        let mut right = [0; 4096];
        let offsets = (offset.0..).step_by(right.len());
        let wrong = offsets
            .zip(data.chunks(right.len()))
            .map(|(offset, found)| {
                let right = &mut right[..found.len()];
                self.fill(Bytes(offset), right);
                match found == right {
                    true => 0,
                    false => found.iter().zip(right).filter(|(a, b)| a != b).count() as u64,
                }
            });
        Bytes(wrong.sum())
    }

    /// How much of a `window` is wrong. Its gaps must be zeros.
    pub fn wrong_in_window(self, window: &Window<'_>) -> Bytes {
        let part = |from: usize, to: usize| {
            self.wrong_in(window.offset + Bytes(from as u64), &window.data[from..to])
        };
        let (mut wrong, mut from) = (Bytes::ZERO, 0);
        for gap in &window.gaps {
            let not_zero = window.data[gap.range.clone()]
                .iter()
                .filter(|&&byte| byte != 0);
            wrong += part(from, gap.range.start) + Bytes(not_zero.count() as u64);
            from = gap.range.end;
        }
        wrong + part(from, window.data.len())
    }

    /// Makes a file of its pattern, laid out for streaming. `watch` is told how much is written, and
    /// can cut it short.
    pub fn make_file(
        dropsfs: &Dropsfs,
        path: &str,
        size: Bytes,
        mut watch: impl FnMut(Bytes) -> ControlFlow<()>,
    ) -> Result<()> {
        let file = dropsfs.create(path)?;
        file.set_block_size(block_size_for(size).unwrap_or(Bytes::kib(64)))?;
        let (mut data, mut offset) = (Vec::new(), Bytes::ZERO);
        while offset < size && watch(offset).is_continue() {
            data.resize(CHUNK.min(size - offset).as_usize(), 0);
            Self::of(path).fill(offset, &mut data);
            file.write_at(offset, &data)?;
            offset += Bytes::of(&data);
        }
        file.sync()
    }
}

fn mix(number: u64) -> u64 {
    let spread = number.wrapping_mul(0x9E37_79B9_7F4A_7C15);
    (spread ^ spread >> 29).wrapping_mul(0x9E37_79B9_7F4A_7C15)
}

#[cfg(test)]
mod tests {
    use dropsfs_api::Gap;

    use super::*;

    #[test]
    fn a_changed_byte_a_shift_another_file_and_data_in_a_gap_are_all_found() {
        let (pattern, mut data) = (Pattern::of("dropsfs:/a"), vec![0; 10_000]);
        pattern.fill(Bytes(5), &mut data);
        assert_eq!(pattern.wrong_in(Bytes(18), &data[13..]), Bytes::ZERO);
        assert!(pattern.wrong_in(Bytes(5 + 4096), &data) > Bytes(9000));
        assert!(Pattern::of("dropsfs:/b").wrong_in(Bytes(5), &data) > Bytes(9000));

        data[9999] ^= 2;
        data[100..199].fill(0);
        let gaps = vec![Gap {
            range: 100..200,
            failed: false,
        }];
        let window = Window {
            offset: Bytes(5),
            data: &data,
            gaps,
        };
        assert_eq!(pattern.wrong_in_window(&window), Bytes(2));
    }
}
