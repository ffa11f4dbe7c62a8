//! Directories with an index, in which the hash of a name leads to the block that holds it.

use std::collections::HashSet;

use super::directory::Found;
use super::{Attempt, Tx};
use crate::disk::dirent::{self, Link};
use crate::disk::hash::Hasher;
use crate::disk::index::{self, Branch, CONTINUED, Node, Root};
use crate::disk::inode::{INDEXED, Inode};
use crate::error::{damaged, ensure};
use crate::{Cursor, Entry, Error};

pub struct Index {
    hasher: Hasher,
    root: Level,
    /// The node between the root and the leaf, if the index has two levels.
    inner: Option<Level>,
    has_inner_nodes: bool,
}

/// A node, and the branch of it that is followed.
struct Level {
    node: Node,
    at: usize,
}

impl Level {
    fn new(node: Node, hash: u32) -> Self {
        Self {
            at: node.position(hash),
            node,
        }
    }

    /// The block that the branch leads to.
    fn child(&self) -> u64 {
        self.node.branch(self.at).map_or(0, |branch| branch.block)
    }

    /// Its branches, with `new` after the one that is followed.
    fn with(&self, new: Branch) -> Vec<Branch> {
        let mut branches = self.node.branches();
        branches.insert(self.at + 1, new);
        branches
    }

    fn next(&self) -> Option<Branch> {
        self.node.branch(self.at + 1)
    }
}

impl Index {
    fn leaf(&self) -> u64 {
        self.inner.as_ref().unwrap_or(&self.root).child()
    }

    /// The least hash of the next leaf.
    fn next_hash(&self) -> Option<u32> {
        let next = self
            .inner
            .as_ref()
            .and_then(Level::next)
            .or(self.root.next());
        next.map(|branch| branch.hash)
    }
}

/// A name's position in a listing: its hash, and below that a second one (FNV-1a) to break ties.
fn position(hasher: &Hasher, name: &[u8]) -> u64 {
    let step = |hash: u32, &byte: &u8| (hash ^ u32::from(byte)).wrapping_mul(0x0100_0193);
    u64::from(hasher.hash(name)) << 30 | u64::from(name.iter().fold(0x811C_9DC5, step) >> 1)
}

impl Tx<'_> {
    pub(super) fn index(&mut self, directory: &Inode) -> Attempt<Option<Index>> {
        let Some(hasher) = self
            .geometry
            .hasher
            .filter(|_| directory.flags & INDEXED != 0)
        else {
            return Ok(None);
        };
        let (_, content) = self.content_block(directory, 0)?;
        let root = Root::read(&content)?;
        Ok(Some(Index {
            hasher: hasher.with_version(root.hash_version)?,
            root: Level {
                node: Node::read(0, content)?,
                at: 0,
            },
            inner: None,
            has_inner_nodes: root.has_inner_nodes,
        }))
    }

    /// Moves to the first leaf that may hold `hash`.
    fn seek(&mut self, directory: &Inode, index: &mut Index, hash: u32) -> Attempt {
        index.root.at = index.root.node.position(hash);
        self.descend(directory, index, hash)
    }

    fn descend(&mut self, directory: &Inode, index: &mut Index, hash: u32) -> Attempt {
        let block = index.root.child();
        if index.has_inner_nodes {
            let (_, content) = self.content_block(directory, block)?;
            index.inner = Some(Level::new(Node::read(block, content)?, hash));
        }
        ensure!(
            block != 0 && index.leaf() != 0,
            damaged!("the index of {} has a loop", directory.ino)
        );
        Ok(())
    }

    /// Moves to the next leaf, of which there is one.
    fn advance(&mut self, directory: &Inode, index: &mut Index) -> Attempt {
        if let Some(inner) = index.inner.as_mut().filter(|inner| inner.next().is_some()) {
            inner.at += 1;
            return Ok(());
        }
        index.root.at += 1;
        self.descend(directory, index, 0)
    }

    pub(super) fn find_indexed(
        &mut self,
        directory: &Inode,
        mut index: Index,
        name: &[u8],
    ) -> Attempt<Option<Found>> {
        let hash = index.hasher.hash(name);
        self.seek(directory, &mut index, hash)?;
        loop {
            let found = self.find_in(directory, index.leaf(), name)?;
            if found.is_some() || index.next_hash() != Some(hash | CONTINUED) {
                return Ok(found);
            }
            self.advance(directory, &mut index)?;
        }
    }

    pub(super) fn list_by_hash(
        &mut self,
        directory: &Inode,
        block: u64,
        hasher: &Hasher,
        cursor: Cursor,
        entries: &mut Vec<Entry>,
    ) -> Attempt {
        self.list_block(directory, block, cursor, entries, |name, _| {
            position(hasher, name)
        })
    }

    pub(super) fn list_indexed(
        &mut self,
        directory: &Inode,
        mut index: Index,
        cursor: Cursor,
        limit: usize,
        entries: &mut Vec<Entry>,
    ) -> Attempt {
        let hash = u32::try_from(cursor.0 >> 30).unwrap_or(u32::MAX) & !CONTINUED;
        self.seek(directory, &mut index, hash)?;
        let mut seen = HashSet::new();
        loop {
            ensure!(
                seen.insert(index.leaf()),
                damaged!("the index of {} has a loop", directory.ino)
            );
            self.list_by_hash(directory, index.leaf(), &index.hasher, cursor, entries)?;
            match index.next_hash() {
                Some(next) if entries.len() < limit || next & CONTINUED != 0 => {
                    self.advance(directory, &mut index)?;
                }
                _ => return Ok(()),
            }
        }
    }

    /// Turns the one block of a directory into the root of an index, with one leaf.
    pub(super) fn create_index(&mut self, directory: &mut Inode, hasher: Hasher) -> Attempt {
        let (root_place, content) = self.content_block(directory, 0)?;
        let (dots, names): (Vec<_>, Vec<_>) =
            dirent::links(&content)?.into_iter().partition(Link::is_dot);
        ensure!(
            dots.iter().map(|dot| dot.name).eq([&b"."[..], b".."]),
            damaged!("{} lacks . or ..", directory.ino)
        );
        let (block, place) = self.append_block(directory)?;
        dirent::pack(self.edit(place)?, &names)?;
        dirent::pack(self.edit(root_place)?, &dots)?;
        directory.flags |= INDEXED;
        let root = Root {
            hash_version: hasher.version,
            has_inner_nodes: false,
        };
        self.put_root(directory, root, &[Branch { hash: 0, block }])
    }

    pub(super) fn insert_indexed(
        &mut self,
        directory: &mut Inode,
        mut index: Index,
        link: &Link,
    ) -> Attempt {
        let hash = index.hasher.hash(link.name);
        self.seek(directory, &mut index, hash)?;
        if self.insert_in(directory, index.leaf(), link)? {
            return Ok(());
        }
        let branch = self.split_leaf(directory, &index, link)?;
        self.add_branch(directory, &index, branch)
    }

    /// Shares a full leaf's names and `new` between that leaf and a new one.
    fn split_leaf(&mut self, directory: &mut Inode, index: &Index, new: &Link) -> Attempt<Branch> {
        let (place, content) = self.content_block(directory, index.leaf())?;
        let mut links = dirent::links(&content)?;
        ensure!(
            !links.is_empty(),
            damaged!("a block of {} has neither names nor room", directory.ino)
        );
        links.push(*new);
        links.sort_by_cached_key(|link| index.hasher.hash(link.name));
        let half = links.iter().map(Link::size).sum::<usize>() / 2;
        let ends = links.iter().scan(0, |end, link| {
            *end += link.size();
            Some(*end)
        });
        let (lower, upper) = links.split_at(ends.take_while(|&end| end <= half).count().max(1));

        let (block, new_place) = self.append_block(directory)?;
        dirent::pack(self.edit(place)?, lower)?;
        dirent::pack(self.edit(new_place)?, upper)?;
        let [below, hash] =
            [lower[lower.len() - 1], upper[0]].map(|link| index.hasher.hash(link.name));
        Ok(Branch {
            hash: if below == hash {
                hash | CONTINUED
            } else {
                hash
            },
            block,
        })
    }

    /// Adds a branch after the one that leads to the current leaf.
    fn add_branch(&mut self, directory: &mut Inode, index: &Index, mut new: Branch) -> Attempt {
        let size = self.geometry.block_size;
        if let Some(inner) = &index.inner {
            let (block, branches) = (inner.node.block, inner.with(new));
            if branches.len() <= index::capacity(block, size) {
                return self.put_node(directory, block, &branches);
            }
            let (lower, upper) = branches.split_at(branches.len() / 2);
            self.put_node(directory, block, lower)?;
            new = self.add_node(directory, upper)?;
        }
        let branches = index.root.with(new);
        if branches.len() <= index::capacity(0, size) {
            return self.put_node(directory, 0, &branches);
        }
        ensure!(!index.has_inner_nodes, Error::DirectoryFull);
        // An inner node holds a few more branches than the root.
        let only = self.add_node(directory, &branches)?;
        let root = Root {
            hash_version: index.hasher.version,
            has_inner_nodes: true,
        };
        self.put_root(directory, root, &[only])
    }

    fn add_node(&mut self, directory: &mut Inode, branches: &[Branch]) -> Attempt<Branch> {
        let ((block, _), hash) = (self.append_block(directory)?, branches[0].hash);
        self.put_node(directory, block, branches)?;
        Ok(Branch { hash, block })
    }

    fn put_node(&mut self, directory: &Inode, block: u64, branches: &[Branch]) -> Attempt {
        let (place, _) = self.content_block(directory, block)?;
        index::write_node(block, branches, self.edit(place)?);
        Ok(())
    }

    fn put_root(&mut self, directory: &Inode, root: Root, branches: &[Branch]) -> Attempt {
        let (place, _) = self.content_block(directory, 0)?;
        root.write(self.edit(place)?);
        self.put_node(directory, 0, branches)
    }
}
