//! Block group descriptors, and the block sizes of allocation groups that we keep in them.

use zerocopy::little_endian::{U16, U32};
use zerocopy::{FromBytes, Immutable, IntoBytes};

use super::geometry::Geometry;
use crate::error::{damaged, ensure};
use crate::runs::{Run, RunSet};
use crate::{MAX_BLOCK_SIZE, Result};

pub const ZONES_PER_GROUP: usize = 8;

/// Marks version 1 of `Descriptor::classes`. Under any other mark, no zone has a class.
const CLASSES_MARK: [u8; 4] = *b"DRP1";

/// What a zone is used for.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Class {
    /// Directories, indirect blocks and attributes. Kept apart, they interrupt no file's data.
    Structure,
    /// The data of files with a block size of 2 to the power of `order` volume blocks.
    Data { order: u8 },
}

impl Class {
    pub const PLAIN: Self = Self::Data { order: 0 };
    /// More than any `index`.
    pub const COUNT: usize = 15;

    /// The blocks that are allocated as one.
    pub fn unit(self) -> u64 {
        match self {
            Self::Structure => 1,
            Self::Data { order } => 1 << order,
        }
    }

    /// The next size to try when this one is not to be had.
    pub fn smaller(self) -> Option<Self> {
        match self {
            Self::Data { order } if order > 0 => Some(Self::Data {
                order: order.saturating_sub(2),
            }),
            _ => None,
        }
    }

    pub fn index(self) -> usize {
        match self {
            Self::Structure => 1,
            Self::Data { order } => 2 + usize::from(order),
        }
    }

    fn from_index(index: u8) -> Option<Self> {
        const LARGEST: u8 = 2 + (MAX_BLOCK_SIZE.0 / 1024).ilog2() as u8;
        match index {
            1 => Some(Self::Structure),
            2..=LARGEST => Some(Self::Data { order: index - 2 }),
            _ => None,
        }
    }
}

#[derive(Clone, Copy, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct Descriptor {
    pub block_bitmap: U32,
    pub inode_bitmap: U32,
    pub inode_table: U32,
    pub free_blocks: U16,
    pub free_inodes: U16,
    pub directories: U16,
    _flags: U16,
    // Padding in ext2 and ext3, which Linux and e2fsck carry along.
    classes_mark: [u8; 4],
    /// Four bits for each zone.
    classes: U32,
    _rest: [u8; 4],
}

impl Descriptor {
    fn classes(&self) -> u32 {
        match self.classes_mark {
            CLASSES_MARK => self.classes.get(),
            _ => 0,
        }
    }

    pub fn class(&self, slot: usize) -> Option<Class> {
        Class::from_index((self.classes() >> (4 * slot)) as u8 & 0xF)
    }

    pub fn set_class(&mut self, slot: usize, class: Option<Class>) {
        let index = class.map_or(0, Class::index) as u32;
        let classes = self.classes() & !(0xF << (4 * slot)) | index << (4 * slot);
        self.classes.set(classes);
        self.classes_mark = if classes == 0 { [0; 4] } else { CLASSES_MARK };
    }

    pub fn inode_table(&self, geometry: &Geometry) -> Run {
        Run::new(self.inode_table.get().into(), geometry.inode_table_len())
    }
}

/// Checks the descriptors, and returns the blocks that no file may have.
pub fn fixed_blocks(geometry: &Geometry, descriptors: &[Descriptor]) -> Result<RunSet> {
    let mut fixed = RunSet::default();
    for (group, descriptor) in descriptors.iter().enumerate().take(geometry.groups) {
        let blocks = geometry.group(group);
        let parts = [
            geometry.header(group),
            Run::new(descriptor.block_bitmap.get().into(), 1),
            Run::new(descriptor.inode_bitmap.get().into(), 1),
            descriptor.inode_table(geometry),
        ];
        for part in parts.into_iter().filter(|part| part.len() > 0) {
            ensure!(
                blocks.covers(part) && !fixed.overlaps(part),
                damaged!("the bitmaps or inodes of group {group} are out of place")
            );
            fixed.insert(part);
        }
        ensure!(
            u64::from(descriptor.free_blocks.get()) <= blocks.len()
                && u32::from(descriptor.free_inodes.get()) <= geometry.inodes_per_group,
            damaged!("group {group} has more free than it has in all")
        );
    }
    Ok(fixed)
}
