//! The files that the kernel knows, and the names by which it last reached them.

use std::collections::HashMap;
use std::sync::Mutex;

use dropsfs_api::inodes::Identity;
use dropsfs_api::names;
use platform::{Errno, Result, lock};

/// FUSE's number for the root. All others are the volume's, on which this one is never a file's.
pub const ROOT: u64 = 1;
/// Names that were changed from outside the mount could lead in a circle.
const DEEPEST: usize = 2048;

#[derive(Default)]
pub struct Nodes(Mutex<Table>);

#[derive(Default)]
struct Table {
    /// The volume's number for the root.
    root: u32,
    nodes: HashMap<u64, Node>,
}

struct Node {
    identity: Identity,
    /// How often the kernel was told of it, less what it has forgotten.
    lookups: u64,
    parent: u64,
    name: Box<[u8]>,
}

impl Table {
    fn number(&self, inode: u32) -> u64 {
        match inode == self.root {
            true => ROOT,
            false => inode.into(),
        }
    }
}

impl Nodes {
    pub fn set_root(&self, root: Identity) {
        lock(&self.0).root = root.inode;
        self.remember(root, ROOT, b"");
    }

    pub fn number(&self, inode: u32) -> u64 {
        lock(&self.0).number(inode)
    }

    pub fn identity(&self, number: u64) -> Result<Identity> {
        Ok(lock(&self.0)
            .nodes
            .get(&number)
            .ok_or(Errno::STALE)?
            .identity)
    }

    pub fn parent(&self, number: u64) -> u64 {
        (lock(&self.0).nodes.get(&number)).map_or(ROOT, |node| node.parent)
    }

    /// The kernel is about to be told of a file, and will [forget](Self::forget) it in time.
    pub fn remember(&self, identity: Identity, parent: u64, name: &[u8]) {
        let mut table = lock(&self.0);
        let number = table.number(identity.inode);
        let node = Node {
            identity,
            lookups: table.nodes.get(&number).map_or(0, |old| old.lookups) + 1,
            parent,
            name: name.into(),
        };
        table.nodes.insert(number, node);
    }

    /// Gives the inode's number on the volume.
    pub fn forget(&self, number: u64, lookups: u64) -> Option<u32> {
        let nodes = &mut lock(&self.0).nodes;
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
        let nodes = &lock(&self.0).nodes;
        (nodes
            .values()
            .map(|node| (node.identity.inode, node.lookups)))
        .collect()
    }

    pub fn moved(&self, identity: Identity, parent: u64, name: &[u8]) {
        let mut table = lock(&self.0);
        let number = table.number(identity.inode);
        if let Some(node) = table.nodes.get_mut(&number) {
            (node.parent, node.name) = (parent, name.into());
        }
    }

    /// From the volume's root.
    pub fn path(&self, number: u64) -> String {
        let nodes = &lock(&self.0).nodes;
        let below_root = |number| nodes.get(&number).filter(|_| number != ROOT);
        let upwards = std::iter::successors(below_root(number), |node| below_root(node.parent));
        let names = Vec::from_iter(upwards.take(DEEPEST).map(|node| &node.name));
        let part = |name| format!("/{}", names::to_text(name));
        names.into_iter().rev().map(|name| part(name)).collect()
    }
}
