//! Content to write, and to recognise.

use crate::say;

/// Bytes that differ with `seed`, and in which nothing repeats at the distance of a block.
pub fn noise(seed: u64, size: usize) -> Vec<u8> {
    let mut bytes = vec![0; size];
    fastrand::Rng::with_seed(seed).fill(&mut bytes);
    bytes
}

/// Tells the host, which looks with debugfs, that the volume's `path` holds `content`.
pub fn leave(path: &str, content: &[u8]) {
    let fnv1a = (content.iter()).fold(0xcbf2_9ce4_8422_2325_u64, |hash, &byte| {
        (hash ^ u64::from(byte)).wrapping_mul(0x0100_0000_01b3)
    });
    say!("left {path} {}:{fnv1a:016x}", content.len());
}
