//! A file's block size, which it keeps in an extended attribute.

use units::Bytes;

use super::{Attempt, Tx};
use crate::device::Buf;
use crate::disk::xattr::{self, Attribute};
use crate::disk::{features, group::Class, inode::Inode};
use crate::error::{ensure, invalid};
use crate::runs::Run;
use crate::{Kind, MAX_BLOCK_SIZE, Result};

/// `user.drops.block_size`, whose value is the version's mark and a number of bytes in decimal.
const NAME: &[u8] = b"drops.block_size";
const VERSION: &str = "v1:";

fn is_ours(attribute: &Attribute) -> bool {
    attribute.namespace == xattr::USER && attribute.name == NAME
}

impl Tx<'_> {
    pub fn class_for(&self, block_size: Bytes) -> Result<Class> {
        let least = self.geometry.bytes(1);
        ensure!(
            block_size.0.is_power_of_two() && (least..=MAX_BLOCK_SIZE).contains(&block_size),
            invalid!(
                "{block_size} is no block size; use a power of two from {least} to {MAX_BLOCK_SIZE}"
            )
        );
        Ok(Class::Data {
            order: (block_size.0 / least.0).ilog2() as u8,
        })
    }

    fn attribute_block(&mut self, inode: &Inode) -> Attempt<Option<Buf>> {
        if inode.attribute_block == 0 {
            return Ok(None);
        }
        let run = self.check_pointer(inode.ino, Run::new(inode.attribute_block.into(), 1))?;
        self.block(run.start).map(Some)
    }

    /// Without an attribute that we understand, a file has the volume's block size.
    pub fn class_of(&mut self, inode: &Inode) -> Attempt<Class> {
        let (_, table, slot) = self.slot(inode.ino)?;
        let mut ours = xattr::read_inode(&table[slot])?.into_iter().find(is_ours);
        let block = if ours.is_none() {
            self.attribute_block(inode)?
        } else {
            None
        };
        if let Some(block) = &block {
            ours = xattr::read_block(block)?.into_iter().find(is_ours);
        }
        let size = ours.and_then(|ours| {
            str::from_utf8(ours.value)
                .ok()?
                .strip_prefix(VERSION)?
                .parse()
                .ok()
        });
        Ok(size
            .and_then(|size| self.class_for(Bytes(size)).ok())
            .unwrap_or(Class::PLAIN))
    }

    pub fn set_class(&mut self, inode: &mut Inode, class: Class) -> Attempt {
        if class == self.class_of(inode)? {
            return Ok(());
        }
        ensure!(
            match inode.kind {
                Kind::File => inode.size == Bytes::ZERO && !self.state.space.is_pinned(inode.ino),
                kind => kind == Kind::Directory,
            },
            invalid!("only a directory or an empty file can change its block size; copy the file")
        );
        self.require(features::ATTRIBUTES);
        let value = format!("{VERSION}{}", self.geometry.bytes(class.unit()).0);
        let ours = Attribute::new(xattr::USER, NAME, value.as_bytes());

        let (_, table, slot) = self.slot(inode.ino)?;
        let mut in_inode = xattr::read_inode(&table[slot])?;
        let block = self.attribute_block(inode)?;
        let mut in_block = block.as_deref().map_or(Ok(Vec::new()), xattr::read_block)?;
        in_inode.retain(|other| !is_ours(other));
        let slot = self.edit_slot(inode.ino)?;
        if !in_block.iter().any(is_ours)
            && xattr::write_inode(slot, &[&in_inode[..], &[ours]].concat())
        {
            return Ok(());
        }
        // An old value of ours in the inode would hide the new one.
        _ = xattr::write_inode(slot, &in_inode);
        in_block.retain(|other| !is_ours(other));
        in_block.push(ours);
        // Other inodes may share the old block.
        self.release_attribute_block(inode)?;
        let new = self.allocate_structure(inode)?;
        inode.attribute_block = new as u32;
        ensure!(
            xattr::write_block(self.edit(new)?, &in_block),
            invalid!("the file's extended attributes leave no room for a block size")
        );
        Ok(())
    }

    pub(super) fn release_attribute_block(&mut self, inode: &mut Inode) -> Attempt {
        let Some(content) = self.attribute_block(inode)? else {
            return Ok(());
        };
        let block = std::mem::take(&mut inode.attribute_block).into();
        match xattr::sharers(&content)? {
            1 => self.free(inode, Run::new(block, 1))?,
            sharers => {
                xattr::set_sharers(self.edit(block)?, sharers - 1);
                inode.allocated = inode.allocated.saturating_sub(self.geometry.bytes(1));
            }
        }
        Ok(())
    }
}
