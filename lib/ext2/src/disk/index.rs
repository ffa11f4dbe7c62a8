//! The nodes of a directory's index: a tree of one or two levels, keyed by the hashes of names.
//!
//! To a reader that knows no index, the root is the slack of the `..` entry and any other node is
//! an empty directory block.

use super::{get16, get32, put16, put32};
use crate::Result;
use crate::error::{damaged, ensure};

const ROOT_HEADER: usize = 24;
const ROOT_BRANCHES: usize = 32;
const INNER_BRANCHES: usize = 8;

/// Set in a branch's hash if names with that hash also lie under the branch before it.
pub const CONTINUED: u32 = 1;

#[derive(Clone, Copy, Debug)]
pub struct Branch {
    /// The least hash under it. A node's first branch has its parent's, which is not stored.
    pub hash: u32,
    /// A block of the directory.
    pub block: u64,
}

#[derive(Clone, Copy, Debug)]
pub struct Root {
    pub hash_version: u8,
    /// Whether a level of inner nodes lies between the root and the names.
    pub has_inner_nodes: bool,
}

impl Root {
    pub fn read(block: &[u8]) -> Result<Self> {
        match block[ROOT_HEADER..ROOT_BRANCHES] {
            [0, 0, 0, 0, hash_version, 8, levels @ (0 | 1), 0] => Ok(Self {
                hash_version,
                has_inner_nodes: levels == 1,
            }),
            _ => Err(damaged!("the root of a directory's index is malformed")),
        }
    }

    pub fn write(self, block: &mut [u8]) {
        let header = [
            0,
            0,
            0,
            0,
            self.hash_version,
            8,
            self.has_inner_nodes.into(),
            0,
        ];
        block[ROOT_HEADER..ROOT_BRANCHES].copy_from_slice(&header);
    }
}

#[derive(Clone, Debug)]
pub struct Node {
    /// The block of the directory that holds it. The root is block 0.
    pub block: u64,
    pub branches: Vec<Branch>,
}

impl Node {
    fn start(&self) -> usize {
        if self.block == 0 {
            ROOT_BRANCHES
        } else {
            INNER_BRANCHES
        }
    }

    pub fn capacity(&self, block_size: usize) -> usize {
        (block_size - self.start()) / 8
    }

    pub fn read(block: u64, content: &[u8]) -> Result<Self> {
        let mut node = Self {
            block,
            branches: Vec::new(),
        };
        let table = &content[node.start()..];
        let (capacity, count) = (usize::from(get16(table, 0)), usize::from(get16(table, 2)));
        let malformed = || damaged!("a node of a directory's index is malformed");
        ensure!(
            capacity == node.capacity(content.len()) && (1..=capacity).contains(&count),
            malformed()
        );
        let branches = table.chunks_exact(8).take(count).map(|branch| Branch {
            hash: get32(branch, 0),
            block: get32(branch, 4).into(),
        });
        node.branches.extend(branches);
        node.branches[0].hash = 0;
        Ok(node)
    }

    pub fn write(&self, content: &mut [u8]) {
        let (size, capacity) = (content.len(), self.capacity(content.len()));
        if self.block != 0 {
            content.fill(0);
            put16(content, 4, size as u16);
        }
        let table = &mut content[self.start()..];
        table.fill(0);
        for (slot, branch) in table.chunks_exact_mut(8).zip(&self.branches) {
            put32(slot, 0, branch.hash);
            put32(slot, 4, branch.block as u32);
        }
        put16(table, 0, capacity as u16);
        put16(table, 2, self.branches.len() as u16);
    }

    /// The first branch under which `hash` may lie.
    pub fn position(&self, hash: u32) -> usize {
        self.branches[1..].partition_point(|branch| branch.hash <= hash)
    }
}
