//! The files that the kernel knows, and the names by which it last reached them.

use std::collections::HashMap;
use std::sync::Mutex;

use dropsfs_api::inodes::Identity;
use dropsfs_api::names;
use platform::{Errno, Result, lock};

/// FUSE's number for the root. All others are the volume's, on which this one is never a file's.
pub const ROOT: u64 = 1;
const VOLUME_ROOT: u32 = 2;
/// Names that were changed from outside the mount could lead in a circle.
const DEEPEST: usize = 2048;

#[derive(Default)]
pub struct Nodes(Mutex<HashMap<u64, Node>>);

struct Node {
    identity: Identity,
    /// How often the kernel was told of it, less what it has forgotten.
    lookups: u64,
    parent: u64,
    name: Box<[u8]>,
}

pub fn number(inode: u32) -> u64 {
    match inode {
        VOLUME_ROOT => ROOT,
        _ => inode.into(),
    }
}

impl Nodes {
    pub fn identity(&self, number: u64) -> Result<Identity> {
        Ok(lock(&self.0).get(&number).ok_or(Errno::STALE)?.identity)
    }

    pub fn parent(&self, number: u64) -> u64 {
        lock(&self.0).get(&number).map_or(ROOT, |node| node.parent)
    }

    /// The kernel is about to be told of a file, and will [forget](Self::forget) it in time.
    pub fn remember(&self, identity: Identity, parent: u64, name: &[u8]) {
        let (mut nodes, number) = (lock(&self.0), number(identity.inode));
        let node = Node {
            identity,
            lookups: nodes.get(&number).map_or(0, |old| old.lookups) + 1,
            parent,
            name: name.into(),
        };
        nodes.insert(number, node);
    }

    /// Gives the inode's number on the volume.
    pub fn forget(&self, number: u64, lookups: u64) -> Option<u32> {
        let mut nodes = lock(&self.0);
        let node = nodes.get_mut(&number).filter(|_| number != ROOT)?;
        let inode = node.identity.inode;
        node.lookups = node.lookups.saturating_sub(lookups);
        if node.lookups == 0 {
            nodes.remove(&number);
        }
        Some(inode)
    }

    /// Each inode, with its count.
    pub fn lookups(&self) -> Vec<(u32, u64)> {
        let count = |node: &Node| (node.identity.inode, node.lookups);
        lock(&self.0).values().map(count).collect()
    }

    pub fn moved(&self, identity: Identity, parent: u64, name: &[u8]) {
        if let Some(node) = lock(&self.0).get_mut(&number(identity.inode)) {
            (node.parent, node.name) = (parent, name.into());
        }
    }

    /// From the volume's root.
    pub fn path(&self, number: u64) -> String {
        let nodes = lock(&self.0);
        let below_root = |number| nodes.get(&number).filter(|_| number != ROOT);
        let upwards = std::iter::successors(below_root(number), |node| below_root(node.parent));
        let names = Vec::from_iter(upwards.take(DEEPEST).map(|node| &node.name));
        let part = |name| format!("/{}", names::to_text(name));
        names.into_iter().rev().map(|name| part(name)).collect()
    }
}
