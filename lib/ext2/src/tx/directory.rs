//! Directories as sets of names, whether they have an index or are searched block by block.

use units::Bytes;

use super::{Attempt, Tx};
use crate::device::Buf;
use crate::disk::dirent::{self, Link};
use crate::disk::inode::{INDEXED, Inode};
use crate::error::{damaged, ensure};
use crate::runs::{Block, Run};
use crate::{Cursor, Entry, Error, Ino, Kind};

const BLOCKS_AT_ONCE: u64 = 32;

/// A name that was found, and the block of the volume that holds it.
#[derive(Clone, Copy)]
pub struct Found {
    pub ino: Ino,
    pub place: Block,
}

impl Tx<'_> {
    /// A directory that has not been removed.
    pub fn directory(&mut self, ino: Ino) -> Attempt<Inode> {
        let inode = self.inode(ino)?;
        ensure!(inode.kind == Kind::Directory, Error::NotDirectory);
        ensure!(inode.links > 0, Error::NotFound);
        Ok(inode)
    }

    pub(super) fn block_count(&self, directory: &Inode) -> u64 {
        self.geometry
            .block_at(directory.size)
            .min(self.geometry.blocks)
    }

    /// A block of a directory or of a symbolic link: its place and its content.
    pub(super) fn content_block(&mut self, inode: &Inode, block: u64) -> Attempt<(Block, Buf)> {
        let end = self.geometry.blocks_for(inode.size);
        let missing = || damaged!("{} lacks its block {block}", inode.ino);
        ensure!(block < end, missing());
        let place = self
            .span(inode, block..block + 1)?
            .start
            .ok_or_else(missing)?;
        let following = block..end.min(block + BLOCKS_AT_ONCE);
        let nearby = |tx: &mut Self| {
            tx.locate(inode, following)
                .unwrap_or_default()
                .into_iter()
                .flatten()
        };
        Ok((place, self.block_among(place, nearby)?))
    }

    /// Adds a zeroed block of metadata at the end: its number in the file, and its place.
    pub(super) fn append_block(&mut self, inode: &mut Inode) -> Attempt<(u64, Block)> {
        ensure!(
            inode.size < Bytes::gib(2) - Bytes::mib(1),
            Error::DirectoryFull
        );
        let block = self.geometry.blocks_for(inode.size);
        let place = self.allocate_structure(inode)?;
        self.map(inode, block, Run::new(place, 1))?;
        inode.size = self.geometry.bytes(block + 1);
        Ok((block, place))
    }

    pub(super) fn link_to<'n>(&self, name: &'n [u8], ino: Ino, kind: Kind) -> Link<'n> {
        Link {
            name,
            ino,
            kind: self.geometry.has_file_types.then_some(kind),
        }
    }

    /// Gives a new directory its `.` and `..`.
    pub fn start_directory(&mut self, directory: &mut Inode, parent: Ino) -> Attempt {
        let (_, place) = self.append_block(directory)?;
        let dots = [(&b"."[..], directory.ino), (b"..", parent)];
        let dots = dots.map(|(name, ino)| self.link_to(name, ino, Kind::Directory));
        directory.links = 2;
        Ok(dirent::pack(self.edit(place)?, &dots)?)
    }

    pub(super) fn find_in(
        &mut self,
        directory: &Inode,
        block: u64,
        name: &[u8],
    ) -> Attempt<Option<Found>> {
        let (place, content) = self.content_block(directory, block)?;
        Ok(dirent::find(&content, name)?.map(|ino| Found { ino, place }))
    }

    pub(super) fn find(&mut self, directory: &Inode, name: &[u8]) -> Attempt<Option<Found>> {
        if dirent::is_dot(name) {
            return self.find_in(directory, 0, name);
        }
        if let Some(index) = self.index(directory)? {
            return self.find_indexed(directory, index, name);
        }
        for block in 0..self.block_count(directory) {
            if let Some(found) = self.find_in(directory, block, name)? {
                return Ok(Some(found));
            }
        }
        Ok(None)
    }

    /// Says whether `block` had room for `link`.
    pub(super) fn insert_in(
        &mut self,
        directory: &Inode,
        block: u64,
        link: &Link,
    ) -> Attempt<bool> {
        let (place, content) = self.content_block(directory, block)?;
        let Some(gap) = dirent::find_gap(&content, link)? else {
            return Ok(false);
        };
        dirent::insert(self.edit(place)?, &gap, link);
        Ok(true)
    }

    /// Adds a name that the directory does not have.
    pub(super) fn insert(&mut self, directory: &mut Inode, link: &Link) -> Attempt {
        directory.touch(self.now);
        if let Some(index) = self.index(directory)? {
            return self.insert_indexed(directory, index, link);
        }
        // An index that the volume no longer uses would go stale.
        directory.flags &= !INDEXED;
        let blocks = self.block_count(directory);
        for block in 0..blocks {
            if self.insert_in(directory, block, link)? {
                return Ok(());
            }
        }
        if let (1, Some(hasher)) = (blocks, self.geometry.hasher) {
            self.create_index(directory, hasher)?;
            return self.insert(directory, link);
        }
        let (_, place) = self.append_block(directory)?;
        Ok(dirent::pack(self.edit(place)?, &[*link])?)
    }

    pub(super) fn is_empty(&mut self, directory: &Inode) -> Attempt<bool> {
        for block in 0..self.block_count(directory) {
            let (_, content) = self.content_block(directory, block)?;
            if !dirent::links(&content)?.iter().all(Link::is_dot) {
                return Ok(false);
            }
        }
        Ok(true)
    }

    /// Up to `limit` names from `cursor` on, without `.` and `..`.
    pub fn list(&mut self, directory: &Inode, cursor: Cursor, limit: usize) -> Attempt<Vec<Entry>> {
        let mut entries = Vec::new();
        let blocks = self.block_count(directory);
        if let Some(index) = self.index(directory)? {
            self.list_indexed(directory, index, cursor, limit, &mut entries)?;
        } else if let (1, Some(hasher)) = (blocks, self.geometry.hasher) {
            // It gets an index when it grows, so it is listed in that order already.
            self.list_by_hash(directory, 0, &hasher, cursor, &mut entries)?;
        } else {
            for block in self.geometry.block_at(Bytes(cursor.0))..blocks {
                let start = self.geometry.bytes(block).0;
                self.list_block(directory, block, cursor, &mut entries, |_, at| {
                    start + at as u64
                })?;
                if entries.len() >= limit {
                    break;
                }
            }
        }
        entries.sort_by_key(|entry| entry.next);
        entries.truncate(limit);
        Ok(entries)
    }

    /// Adds the names of `block` whose `position`, by name or offset, is not before `cursor`.
    pub(super) fn list_block(
        &mut self,
        directory: &Inode,
        block: u64,
        cursor: Cursor,
        entries: &mut Vec<Entry>,
        position: impl Fn(&[u8], usize) -> u64,
    ) -> Attempt {
        let (_, content) = self.content_block(directory, block)?;
        for record in dirent::records(&content)? {
            let Some(link) = record.link.filter(|link| !link.is_dot()) else {
                continue;
            };
            ensure!(
                !link.name.contains(&b'/') && !link.name.contains(&0),
                damaged!("{} holds an impossible name", directory.ino)
            );
            let next = Cursor(position(link.name, record.at) + 1);
            if next > cursor {
                let kind = match link.kind {
                    Some(kind) => kind,
                    None => self.linked_inode(link.ino)?.kind,
                };
                entries.push(Entry {
                    name: link.name.to_vec(),
                    ino: link.ino,
                    kind,
                    next,
                });
            }
        }
        Ok(())
    }
}
