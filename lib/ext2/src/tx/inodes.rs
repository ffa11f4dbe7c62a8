//! Reading, writing, allocating and freeing inodes.

use std::io;
use std::ops::Range;

use units::Bytes;

use super::{Attempt, Stop, Tx};
use crate::device::Buf;
use crate::disk::inode::{self, Inode};
use crate::disk::{bitmap, features};
use crate::engine::Trimming;
use crate::error::{damaged, ensure};
use crate::runs::{Block, Run};
use crate::{Error, Ino, Kind, Stat};

/// Files that were made together are used together, so their inodes are read together.
const TABLE_BLOCKS_AT_ONCE: u64 = 8;

impl Tx<'_> {
    /// The block of the inode table that holds `ino`, its content, and the bytes in it.
    pub(super) fn slot(&mut self, ino: Ino) -> Attempt<(Block, Buf, Range<usize>)> {
        ensure!(
            (1..=self.geometry.inodes).contains(&ino.0),
            damaged!("it has no {ino}")
        );
        let (group, index) = self.geometry.locate(ino);
        let table = self
            .state
            .space
            .descriptor(group)
            .inode_table(self.geometry);
        let offset = index as usize * self.geometry.inode_size;
        let block = table.start + (offset / self.geometry.block_size) as u64;
        let nearby = Run {
            start: block,
            ..table
        }
        .first(TABLE_BLOCKS_AT_ONCE);
        let content = self.block_among(block, |_| nearby.blocks())?;
        let at = offset % self.geometry.block_size;
        Ok((block, content, at..at + self.geometry.inode_size))
    }

    pub(super) fn edit_slot(&mut self, ino: Ino) -> Attempt<&mut [u8]> {
        let (block, _, range) = self.slot(ino)?;
        Ok(&mut self.edit(block)?[range])
    }

    /// Also one that is reserved or has no name.
    pub fn any_inode(&mut self, ino: Ino) -> Attempt<Inode> {
        let (_, content, range) = self.slot(ino)?;
        let inode = Inode::read(ino, &content[range])?;
        ensure!(
            inode.size <= Bytes::gib(4200),
            damaged!("{ino} is larger than a file can be")
        );
        Ok(inode)
    }

    pub(super) fn is_ordinary(&self, ino: Ino) -> bool {
        ino == Ino::ROOT || (self.geometry.first_inode..=self.geometry.inodes).contains(&ino.0)
    }

    fn is_linked(&mut self, ino: Ino) -> Attempt<bool> {
        let (_, content, range) = self.slot(ino)?;
        Ok(inode::is_linked(&content[range]))
    }

    /// The inode that a caller names: one that has a name, or has lost it while open.
    pub fn inode(&mut self, ino: Ino) -> Attempt<Inode> {
        ensure!(self.is_ordinary(ino), Error::NotFound);
        // A number that is merely held may be free.
        let is_removed = (self.state.open.get(&ino)).is_some_and(|opened| opened.is_removed);
        ensure!(is_removed || self.is_linked(ino)?, Error::NotFound);
        self.any_inode(ino)
    }

    /// The inode that a directory names.
    pub(super) fn linked_inode(&mut self, ino: Ino) -> Attempt<Inode> {
        ensure!(
            self.is_ordinary(ino) && self.is_linked(ino)?,
            damaged!("a directory names {ino}, which is not in use")
        );
        self.any_inode(ino)
    }

    pub fn regular_file(&mut self, ino: Ino) -> Attempt<Inode> {
        let inode = self.inode(ino)?;
        match inode.kind {
            Kind::File => Ok(inode),
            Kind::Directory => Err(Error::IsDirectory.into()),
            _ => Err(Error::Invalid("it is not a regular file".into()).into()),
        }
    }

    /// A file whose content is about to change.
    pub fn file_to_change(&mut self, ino: Ino) -> Attempt<Inode> {
        match self.state.trimming.get(&ino) {
            Some(Trimming::UnderWay) => return Err(Stop::Busy),
            Some(Trimming::Failed) => {
                return Err(Error::Io(io::Error::other("the file was left half truncated")).into());
            }
            None => {}
        }
        let inode = self.regular_file(ino)?;
        inode.check_mutable()?;
        Ok(inode)
    }

    pub fn put(&mut self, inode: &Inode) -> Attempt {
        if inode.size >= Bytes::gib(2) {
            self.require(features::LARGE_FILES);
        }
        inode.write(self.edit_slot(inode.ino)?);
        Ok(())
    }

    pub(super) fn require(&mut self, feature: features::Feature) {
        if !self.state.space.superblock().has(feature) {
            self.state.space.superblock_mut().set(feature, true);
        }
    }

    pub fn stat(&mut self, inode: &Inode) -> Attempt<Stat> {
        let class = self.class_of(inode)?;
        Ok(Stat {
            ino: inode.ino,
            generation: inode.generation,
            kind: inode.kind,
            mode: inode.mode,
            links: inode.links,
            uid: inode.uid,
            gid: inode.gid,
            size: inode.size,
            allocated: inode.allocated,
            block_size: self.geometry.bytes(class.unit()),
            device: inode.device(),
            accessed: inode.accessed,
            modified: inode.modified,
            changed: inode.changed,
        })
    }

    /// Allocates an inode as near to `parent` as there is one.
    pub(super) fn allocate_inode(&mut self, parent: Ino, kind: Kind) -> Attempt<Inode> {
        let per_group = u64::from(self.geometry.inodes_per_group);
        let (near, _) = self.geometry.locate(parent);
        for group in (near..self.geometry.groups).chain(0..near) {
            let descriptor = *self.state.space.descriptor(group);
            if descriptor.free_inodes == 0 {
                continue;
            }
            let first = group as u64 * per_group + 1;
            let reserved = u64::from(self.geometry.first_inode).saturating_sub(first);
            let bits = self.block(descriptor.inode_bitmap.get().into())?;
            let free = bitmap::find(&bits, reserved.min(per_group)..per_group, false);
            drop(bits);
            if let Some(ino) = free.map(|index| Ino((first + index) as u32))
                && !self.is_linked(ino)?
            {
                return self.take_inode(ino, kind);
            }
            self.damage = Some(format!("the inode bitmap of group {group} is wrong"));
        }
        Err(Error::NoInodes.into())
    }

    pub fn take_inode(&mut self, ino: Ino, kind: Kind) -> Attempt<Inode> {
        self.mark_inode(ino, kind, true)?;
        self.blank_inode(ino, kind)
    }

    pub fn blank_inode(&mut self, ino: Ino, kind: Kind) -> Attempt<Inode> {
        let now = self.now;
        let generation = inode::renew(self.edit_slot(ino)?, now);
        Ok(Inode::new(ino, kind, generation, now))
    }

    /// Frees an inode that has no blocks left but for its attributes.
    pub(super) fn free_inode(&mut self, mut inode: Inode) -> Attempt {
        self.release_attribute_block(&mut inode)?;
        self.mark_inode(inode.ino, inode.kind, false)?;
        // The time of deletion, which must not look like the number of an orphan.
        inode.next_orphan = (self.now.seconds as u32).max(self.geometry.inodes.saturating_add(1));
        self.put(&inode)
    }

    pub(super) fn is_allocated(&mut self, ino: Ino) -> Attempt<bool> {
        let (group, index) = self.geometry.locate(ino);
        let bits = self.block(self.state.space.descriptor(group).inode_bitmap.get().into())?;
        Ok(bitmap::find(&bits, index..index + 1, true).is_some())
    }

    fn mark_inode(&mut self, ino: Ino, kind: Kind, used: bool) -> Attempt {
        ensure!(
            self.is_allocated(ino)? != used,
            damaged!("the bitmap is wrong about {ino}")
        );
        let (group, index) = self.geometry.locate(ino);
        let block = self.state.space.descriptor(group).inode_bitmap.get();
        bitmap::fill(self.edit(block.into())?, index..index + 1, used);

        let (space, change) = (&mut self.state.space, if used { 1 } else { -1 });
        let descriptor = space.descriptor_mut(group);
        descriptor
            .free_inodes
            .set(descriptor.free_inodes.get().saturating_add_signed(-change));
        if kind == Kind::Directory {
            descriptor
                .directories
                .set(descriptor.directories.get().saturating_add_signed(change));
        }
        let total = &mut space.superblock_mut().free_inodes;
        total.set(total.get().saturating_add_signed((-change).into()));
        Ok(())
    }
}
