//! The three hashes of names that directory indexes use.

use super::superblock::{Superblock, UNSIGNED_HASH};
use crate::Result;
use crate::error::{damaged, ensure};

const LEGACY: u8 = 0;
pub const HALF_MD4: u8 = 1;
const TEA: u8 = 2;

/// MD4's initial state (RFC 1320), for a volume without a seed.
const DEFAULT_SEED: [u32; 4] = [0x6745_2301, 0xEFCD_AB89, 0x98BA_DCFE, 0x1032_5476];

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Hasher {
    pub version: u8,
    seed: [u32; 4],
    /// Bytes are widened as C's `char` was on the machine that made the volume.
    signed: bool,
}

impl Hasher {
    pub fn new(superblock: &Superblock) -> Result<Self> {
        let seed = superblock.hash_seed.map(|word| word.get());
        let hasher = Self {
            version: LEGACY,
            seed: if seed == [0; 4] { DEFAULT_SEED } else { seed },
            signed: superblock.flags.get() & UNSIGNED_HASH == 0,
        };
        hasher.with_version(superblock.hash_version)
    }

    pub fn with_version(self, version: u8) -> Result<Self> {
        ensure!(
            version <= TEA,
            damaged!("directory hash {version} is unknown")
        );
        Ok(Self { version, ..self })
    }

    /// Always even, since an index has a use for the lowest bit.
    pub fn hash(&self, name: &[u8]) -> u32 {
        let hash = match self.version {
            LEGACY => self.legacy(name),
            HALF_MD4 => self.pieces(name).fold(self.seed, half_md4)[1],
            _ => self.pieces(name).fold(self.seed, tea)[0],
        };
        hash & !1
    }

    fn widen(&self, byte: u8) -> u32 {
        if self.signed {
            byte as i8 as u32
        } else {
            byte.into()
        }
    }

    /// The name in pieces of `N` words, padded with the number of bytes that remain.
    fn pieces<const N: usize>(&self, name: &[u8]) -> impl Iterator<Item = [u32; N]> {
        (0..name.len()).step_by(4 * N).map(move |start| {
            let rest = &name[start..];
            let mut words = [u32::from_ne_bytes([rest.len() as u8; 4]); N];
            for (word, bytes) in words.iter_mut().zip(rest.chunks(4)) {
                for &byte in bytes {
                    *word = (*word << 8).wrapping_add(self.widen(byte));
                }
            }
            words
        })
    }

    fn legacy(&self, name: &[u8]) -> u32 {
        let step = |(last, before): (u32, u32), &byte: &u8| {
            let next = before.wrapping_add(last ^ self.widen(byte).wrapping_mul(7_152_373));
            (next - (next >> 31) * 0x7FFF_FFFF, last)
        };
        name.iter().fold((0x12A3_FE2D, 0x37AB_E8F9), step).0 << 1
    }
}

/// MD4's three rounds, over eight words in place of sixteen.
fn half_md4(state: [u32; 4], words: [u32; 8]) -> [u32; 4] {
    const ROUNDS: [(u32, [usize; 8], [u32; 4]); 3] = [
        (0, [0, 1, 2, 3, 4, 5, 6, 7], [3, 7, 11, 19]),
        (0x5A82_7999, [1, 3, 5, 7, 0, 2, 4, 6], [3, 5, 9, 13]),
        (0x6ED9_EBA1, [3, 7, 2, 6, 1, 5, 0, 4], [3, 9, 11, 15]),
    ];
    let mut mixed = state;
    for (round, (constant, order, rotations)) in ROUNDS.into_iter().enumerate() {
        for (step, index) in order.into_iter().enumerate() {
            let [a, b, c, d] = mixed;
            let blend = match round {
                0 => b & c | !b & d,
                1 => b & c | b & d | c & d,
                _ => b ^ c ^ d,
            };
            let sum = [blend, words[index], constant]
                .into_iter()
                .fold(a, u32::wrapping_add);
            mixed = [d, sum.rotate_left(rotations[step % 4]), b, c];
        }
    }
    std::array::from_fn(|index| state[index].wrapping_add(mixed[index]))
}

/// Sixteen cycles of Wheeler and Needham's Tiny Encryption Algorithm, with the name as the key.
fn tea(state: [u32; 4], key: [u32; 4]) -> [u32; 4] {
    let [mut left, mut right, ..] = state;
    for cycle in 1..=16 {
        let sum = 0x9E37_79B9_u32.wrapping_mul(cycle);
        let mix = |half: u32, low: u32, high: u32| {
            (half << 4).wrapping_add(low) ^ half.wrapping_add(sum) ^ (half >> 5).wrapping_add(high)
        };
        left = left.wrapping_add(mix(right, key[0], key[1]));
        right = right.wrapping_add(mix(left, key[2], key[3]));
    }
    [
        state[0].wrapping_add(left),
        state[1].wrapping_add(right),
        state[2],
        state[3],
    ]
}
