//! The nodes of a directory's index: a tree of one or two levels, keyed by the hashes of names.
//!
//! To a reader that knows no index, the root is the slack of the `..` entry and any other node is
//! an empty directory block.

use super::{get16, get32, put16, put32};
use crate::Result;
use crate::device::Buf;
use crate::error::{damaged, ensure};

const ROOT_HEADER: usize = 24;
const ROOT_BRANCHES: usize = 32;
const INNER_BRANCHES: usize = 8;

/// Set in a branch's hash if names with that hash also lie under the branch before it.
pub const CONTINUED: u32 = 1;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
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

/// A node as it was read. A search looks at only a few of its hundreds of branches.
pub struct Node {
    /// The block of the directory that holds it. The root is block 0.
    pub block: u64,
    content: Buf,
    len: usize,
}

fn table_start(block: u64) -> usize {
    if block == 0 {
        ROOT_BRANCHES
    } else {
        INNER_BRANCHES
    }
}

/// The most branches in the node that is `block` of a directory.
pub fn capacity(block: u64, block_size: usize) -> usize {
    (block_size - table_start(block)) / 8
}

pub fn write_node(block: u64, branches: &[Branch], content: &mut [u8]) {
    let size = content.len();
    if block != 0 {
        content.fill(0);
        put16(content, 4, size as u16);
    }
    let table = &mut content[table_start(block)..];
    table.fill(0);
    for (slot, branch) in table.chunks_exact_mut(8).zip(branches) {
        put32(slot, 0, branch.hash);
        put32(slot, 4, branch.block as u32);
    }
    put16(table, 0, capacity(block, size) as u16);
    put16(table, 2, branches.len() as u16);
}

impl Node {
    pub fn read(block: u64, content: Buf) -> Result<Self> {
        let [most, len] = [0, 2].map(|at| usize::from(get16(&content, table_start(block) + at)));
        ensure!(
            most == capacity(block, content.len()) && (1..=most).contains(&len),
            damaged!("a node of a directory's index is malformed")
        );
        Ok(Self {
            block,
            content,
            len,
        })
    }

    fn table(&self) -> &[[u8; 8]] {
        &self.content[table_start(self.block)..].as_chunks().0[..self.len]
    }

    pub fn branch(&self, index: usize) -> Option<Branch> {
        self.table().get(index).map(|slot| Branch {
            hash: if index == 0 { 0 } else { get32(slot, 0) },
            block: get32(slot, 4).into(),
        })
    }

    pub fn branches(&self) -> Vec<Branch> {
        (0..).map_while(|index| self.branch(index)).collect()
    }

    /// The first branch under which `hash` may lie.
    pub fn position(&self, hash: u32) -> usize {
        self.table()[1..].partition_point(|slot| get32(slot, 0) <= hash)
    }
}
