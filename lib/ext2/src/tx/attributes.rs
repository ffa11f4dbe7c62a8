//! The extended attributes that matter here: a file's block size, and its capabilities.

use units::Bytes;

use super::{Attempt, Tx};
use crate::device::Buf;
use crate::disk::xattr::{self, Attribute};
use crate::disk::{features, group::Class, inode::Inode};
use crate::error::{ensure, invalid};
use crate::runs::Run;
use crate::{Kind, MAX_BLOCK_SIZE, Result};

/// A namespace, and a name in it.
type Name = (u8, &'static [u8]);

/// Its value is the version's mark and a number of bytes in decimal.
const BLOCK_SIZE: Name = (xattr::USER, b"drops.block_size");
const VERSION: &str = "v1:";
/// What Linux grants to whoever runs the file.
const CAPABILITIES: Name = (xattr::SECURITY, b"capability");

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

    fn attribute(&mut self, inode: &Inode, name: Name) -> Attempt<Option<Vec<u8>>> {
        let find = |all: Vec<Attribute>| {
            let found = all.iter().find(|it| (it.namespace, it.name) == name);
            found.map(|found| found.value.to_vec())
        };
        let (_, table, slot) = self.slot(inode.ino)?;
        if let Some(value) = find(xattr::read_inode(&table[slot])?) {
            return Ok(Some(value));
        }
        match self.attribute_block(inode)? {
            Some(block) => Ok(find(xattr::read_block(&block)?)),
            None => Ok(None),
        }
    }

    /// Without an attribute that we understand, a file has the volume's block size.
    pub fn class_of(&mut self, inode: &Inode) -> Attempt<Class> {
        let size = self.attribute(inode, BLOCK_SIZE)?.and_then(|value| {
            let size = str::from_utf8(&value).ok()?.strip_prefix(VERSION)?;
            self.class_for(Bytes(size.parse().ok()?)).ok()
        });
        Ok(size.unwrap_or(Class::PLAIN))
    }

    pub fn has_capabilities(&mut self, inode: &Inode) -> Attempt<bool> {
        Ok(self.attribute(inode, CAPABILITIES)?.is_some())
    }

    pub fn drop_capabilities(&mut self, inode: &mut Inode) -> Attempt {
        match self.has_capabilities(inode)? {
            true => self.set_attribute(inode, CAPABILITIES, None),
            false => Ok(()),
        }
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
        self.set_attribute(inode, BLOCK_SIZE, Some(value.as_bytes()))
    }

    /// Without a `value`, it is removed.
    fn set_attribute(&mut self, inode: &mut Inode, name: Name, value: Option<&[u8]>) -> Attempt {
        let is_it = |other: &Attribute| (other.namespace, other.name) == name;
        let new = value.map(|value| Attribute::new(name.0, name.1, value));
        let (_, table, slot) = self.slot(inode.ino)?;
        let mut in_inode = xattr::read_inode(&table[slot])?;
        let block = self.attribute_block(inode)?;
        let mut in_block = block.as_deref().map_or(Ok(Vec::new()), xattr::read_block)?;
        in_inode.retain(|other| !is_it(other));
        let slot = self.edit_slot(inode.ino)?;
        if !in_block.iter().any(is_it)
            && xattr::write_inode(slot, &[&in_inode[..], new.as_slice()].concat())
        {
            return Ok(());
        }
        // An old value in the inode would hide the new one.
        _ = xattr::write_inode(slot, &in_inode);
        in_block.retain(|other| !is_it(other));
        in_block.extend(new);
        // Other inodes may share the old block.
        self.release_attribute_block(inode)?;
        if !in_block.is_empty() {
            let own = self.allocate_structure(inode)?;
            inode.attribute_block = own as u32;
            ensure!(
                xattr::write_block(self.edit(own)?, &in_block),
                invalid!("the file's extended attributes leave no room for a block size")
            );
        }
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
