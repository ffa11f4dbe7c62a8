//! Where a file's blocks lie on the disk: the four workloads of Reuther 2006, 6.1.3.
//!
//! The thesis recorded two aged file systems and published their means (Table 6.3). We draw
//! fragments and gaps with those means. As there, a pattern counts in blocks of any size.

use std::{f64::consts::TAU, fmt, str::FromStr};

use serde::{Deserialize, Serialize};
use units::Bytes;

use crate::UnknownName;

/// Ext2 puts a block of addresses after this many blocks of data.
const LONGEST_FRAGMENT: u64 = 1024;
/// The spreads of the logarithms: Table 6.2 shows gaps from 1 to 136,031 blocks.
const FRAGMENT_SPREAD: f64 = 1.3;
const GAP_SPREAD: f64 = 2.5;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Layout {
    /// As on an empty file system.
    #[default]
    Linear,
    /// Normal fragmentation: a workstation's file system, a year old and half full.
    PatternNf,
    /// High fragmentation: a server's file system, three years old and nearly full.
    PatternHf,
    /// Each block anywhere.
    Random,
}

impl Layout {
    pub const ALL: [Self; 4] = [Self::Linear, Self::PatternNf, Self::PatternHf, Self::Random];

    /// The offsets of an endless file that begins at `start`, and wraps round at `capacity`.
    pub fn blocks(self, capacity: Bytes, block: Bytes, start: Bytes, seed: u64) -> Blocks {
        let block = block.max(Bytes(1));
        let mut blocks = Blocks {
            layout: self,
            block,
            on_disk: (capacity.0 / block.0).max(1),
            next: start.0 / block.0,
            left_in_fragment: 0,
            random: fastrand::Rng::with_seed(seed),
        };
        blocks.left_in_fragment = blocks.fragment();
        blocks
    }
}

/// See [`Layout::blocks`].
#[derive(Clone, Debug)]
pub struct Blocks {
    layout: Layout,
    block: Bytes,
    on_disk: u64,
    next: u64,
    left_in_fragment: u64,
    random: fastrand::Rng,
}

impl Blocks {
    /// The next block's offset.
    pub fn advance(&mut self) -> Bytes {
        if self.left_in_fragment == 0 {
            self.next += self.gap();
            self.left_in_fragment = self.fragment();
        }
        let block = self.next % self.on_disk;
        self.next = block + 1;
        self.left_in_fragment -= 1;
        self.block * block
    }

    fn fragment(&mut self) -> u64 {
        let mean = match self.layout {
            Layout::Linear => return LONGEST_FRAGMENT,
            Layout::PatternNf => 59.6,
            Layout::PatternHf => 16.6,
            Layout::Random => return 1,
        };
        self.log_normal(mean, FRAGMENT_SPREAD).min(LONGEST_FRAGMENT)
    }

    fn gap(&mut self) -> u64 {
        match self.layout {
            Layout::Linear => 1,
            Layout::PatternNf => self.log_normal(1125.0, GAP_SPREAD),
            Layout::PatternHf => self.log_normal(1895.0, GAP_SPREAD),
            Layout::Random => self.random.u64(..self.on_disk),
        }
    }

    fn log_normal(&mut self, mean: f64, spread: f64) -> u64 {
        let radius = (-2.0 * (1.0 - self.random.f64()).ln()).sqrt();
        let normal = radius * (TAU * self.random.f64()).cos();
        let value = mean * (spread * (normal - spread / 2.0)).exp();
        (value.round() as u64).max(1)
    }
}

impl Iterator for Blocks {
    type Item = Bytes;

    fn next(&mut self) -> Option<Bytes> {
        Some(self.advance())
    }
}

impl fmt::Display for Layout {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Linear => "linear",
            Self::PatternNf => "pattern-nf",
            Self::PatternHf => "pattern-hf",
            Self::Random => "random",
        })
    }
}

impl FromStr for Layout {
    type Err = UnknownName;

    fn from_str(name: &str) -> Result<Self, UnknownName> {
        crate::by_name(&Self::ALL, "layout", name)
    }
}
