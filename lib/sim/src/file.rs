//! The files that simulated clients read and write.

use disk_model::{Blocks, Layout};
use units::Bytes;

/// As in Reuther 2006, 6.1.3.
pub const FILE_SIZE: Bytes = Bytes::mib(512);

/// Where the files begin.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Placement {
    /// Evenly over the disk.
    Spread,
    /// One after the other, as on a new file system.
    Packed { from: Bytes },
}

impl Placement {
    pub(crate) fn start(self, file: u64, of: u64, capacity: Bytes) -> Bytes {
        match self {
            Self::Spread => Bytes(capacity.0 / (2 * of) * (2 * file + 1)),
            Self::Packed { from } => from + FILE_SIZE * file,
        }
    }
}

/// A file that is gone through from its start to its end, over and over.
pub(crate) struct File {
    from_start: Blocks,
    rest: Blocks,
    blocks: u64,
    used: u64,
}

impl File {
    pub fn new(layout: Layout, capacity: Bytes, block: Bytes, start: Bytes, seed: u64) -> Self {
        let from_start = layout.blocks(capacity, block, start, seed);
        Self {
            rest: from_start.clone(),
            from_start,
            blocks: FILE_SIZE.div_ceil(block),
            used: 0,
        }
    }

    /// Where the next block lies.
    pub fn advance(&mut self) -> Bytes {
        if self.used == self.blocks {
            (self.rest, self.used) = (self.from_start.clone(), 0);
        }
        self.used += 1;
        self.rest.advance()
    }
}
