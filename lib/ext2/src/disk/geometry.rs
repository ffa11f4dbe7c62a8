//! Where things lie on a volume: all that follows from the superblock and never changes.

use std::ops::Range;

use units::Bytes;

use super::group::{Descriptor, ZONES_PER_GROUP};
use super::inode::DIRECT;
use super::superblock::{self, Superblock};
use super::{features, hash::Hasher};
use crate::error::{damaged, ensure};
use crate::runs::{Block, Run};
use crate::{Error, Ino, MAX_BLOCK_SIZE, Result};

/// An allocation group (Reuther 2006, 4.1): a slice of a block group that serves one block size.
/// The code says "zone", so that "group" always means ext2's block group.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Zone {
    pub group: usize,
    pub slot: usize,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Geometry {
    pub block_size: usize,
    pub blocks: u64,
    pub groups: usize,
    pub inodes: u32,
    pub inodes_per_group: u32,
    pub inode_size: usize,
    /// Those below are reserved.
    pub first_inode: u32,
    pub has_file_types: bool,
    /// How new directory indexes are hashed, if the volume has indexes.
    pub hasher: Option<Hasher>,
    first_block: Block,
    blocks_per_group: u64,
    blocks_per_zone: u64,
    reserved_descriptor_blocks: u64,
    sparse_copies: bool,
}

impl Geometry {
    pub fn new(superblock: &Superblock) -> Result<Self> {
        let bad = |what| damaged!("the superblock's {what} is impossible");
        let shift = superblock.block_shift.get();
        ensure!(shift <= 6, bad("block size"));
        let block_size = 1024usize << shift;
        ensure!(
            shift <= 2,
            Error::Unsupported(format!("blocks of {}", Bytes(block_size as u64)))
        );
        let bits = 8 * block_size as u64;
        let blocks = u64::from(superblock.blocks.get());
        let first_block = u64::from(superblock.first_block.get());
        let blocks_per_group = u64::from(superblock.blocks_per_group.get());
        let inodes_per_group = superblock.inodes_per_group.get();
        let inode_size = usize::from(superblock.inode_size.get());
        let (inodes, first_inode) = (superblock.inodes.get(), superblock.first_inode.get());

        ensure!(first_block == u64::from(shift == 0), bad("first block"));
        ensure!(blocks > first_block, bad("block count"));
        ensure!((256..=bits).contains(&blocks_per_group), bad("group size"));
        ensure!(
            inode_size.is_power_of_two() && (128..=block_size).contains(&inode_size),
            bad("inode size")
        );
        let groups = (blocks - first_block).div_ceil(blocks_per_group);
        ensure!(
            (1..=bits).contains(&inodes_per_group.into())
                && groups * u64::from(inodes_per_group) == u64::from(inodes),
            bad("inode count")
        );
        ensure!((11..=inodes).contains(&first_inode), bad("first inode"));

        let largest_block = MAX_BLOCK_SIZE.0 / block_size as u64;
        let indexed = superblock.has(features::DIRECTORY_INDEX);
        let geometry = Self {
            block_size,
            blocks,
            groups: groups as usize,
            inodes,
            inodes_per_group,
            inode_size,
            first_inode,
            has_file_types: superblock.has(features::FILE_TYPES),
            hasher: indexed.then(|| Hasher::new(superblock)).transpose()?,
            first_block,
            blocks_per_group,
            blocks_per_zone: (blocks_per_group.div_ceil(ZONES_PER_GROUP as u64))
                .next_multiple_of(largest_block),
            reserved_descriptor_blocks: superblock.reserved_descriptor_blocks.get().into(),
            sparse_copies: superblock.has(features::SPARSE_COPIES),
        };
        ensure!(
            geometry.group(0).covers(geometry.header(0)),
            bad("number of groups")
        );
        Ok(geometry)
    }

    pub fn bytes(&self, blocks: u64) -> Bytes {
        Bytes(blocks.saturating_mul(self.block_size as u64))
    }

    /// The block of a file that holds the byte at `offset`.
    pub fn block_at(&self, offset: Bytes) -> u64 {
        offset.0 / self.block_size as u64
    }

    /// How many blocks hold `size`.
    pub fn blocks_for(&self, size: Bytes) -> u64 {
        size.div_ceil(self.bytes(1))
    }

    /// The blocks of a file that hold `bytes`.
    pub fn blocks_of(&self, bytes: &Range<Bytes>) -> Range<u64> {
        let first = self.block_at(bytes.start);
        first..if bytes.is_empty() {
            first
        } else {
            self.blocks_for(bytes.end)
        }
    }

    pub fn superblock(&self) -> Block {
        (superblock::OFFSET / self.block_size) as u64
    }

    pub fn descriptors_per_block(&self) -> usize {
        self.block_size / size_of::<Descriptor>()
    }

    pub fn descriptor_table(&self) -> Run {
        let len = self.groups.div_ceil(self.descriptors_per_block());
        Run::new(self.superblock() + 1, len as u64)
    }

    pub fn group(&self, group: usize) -> Run {
        let start = self.first_block + group as u64 * self.blocks_per_group;
        Run::new(start, self.blocks_per_group.min(self.blocks - start))
    }

    /// The group's copy of the superblock and the descriptors. Most groups have an empty one.
    pub fn header(&self, group: usize) -> Run {
        let is_power_of = |base: usize| base.pow(group.ilog(base)) == group;
        let has_copy = !self.sparse_copies || group == 0 || [3, 5, 7].into_iter().any(is_power_of);
        let len = 1 + self.descriptor_table().len() + self.reserved_descriptor_blocks;
        Run::new(self.group(group).start, if has_copy { len } else { 0 })
    }

    pub fn inode_table_len(&self) -> u64 {
        (u64::from(self.inodes_per_group) * self.inode_size as u64).div_ceil(self.block_size as u64)
    }

    /// The inode's group, and its index there.
    pub fn locate(&self, ino: Ino) -> (usize, u64) {
        let (index, per_group) = (ino.0 - 1, self.inodes_per_group);
        ((index / per_group) as usize, (index % per_group).into())
    }

    pub fn zones_per_group(&self) -> usize {
        self.blocks_per_group.div_ceil(self.blocks_per_zone) as usize
    }

    pub fn zone_of(&self, block: Block) -> Zone {
        let group = (block - self.first_block) / self.blocks_per_group;
        let slot = (block - group * self.blocks_per_group) / self.blocks_per_zone;
        Zone {
            group: group as usize,
            slot: (slot as usize).min(self.zones_per_group() - 1),
        }
    }

    /// A zone's blocks, of which the volume's last zones may have none. Its bounds are aligned on
    /// the device, even where groups start one block late, as they do with blocks of 1 KiB.
    pub fn zone(&self, zone: Zone) -> Run {
        let group = self.group(zone.group);
        let bound = |slot: usize| {
            if slot == self.zones_per_group() {
                return group.end;
            }
            (group.start - self.first_block + slot as u64 * self.blocks_per_zone)
                .clamp(group.start, group.end)
        };
        let (start, end) = (bound(zone.slot), bound(zone.slot + 1));
        Run { start, end }
    }

    /// Every zone once, starting with the group of `first`, from `first` on.
    pub fn zones_from(&self, first: Zone) -> impl Iterator<Item = Zone> + use<> {
        let (per_group, groups) = (self.zones_per_group(), self.groups);
        let next = move |&Zone { group, slot }: &Zone| {
            Some(match (slot + 1 < per_group, group + 1 < groups) {
                (true, _) => Zone {
                    group,
                    slot: slot + 1,
                },
                (false, true) => Zone {
                    group: group + 1,
                    slot: 0,
                },
                (false, false) => Zone { group: 0, slot: 0 },
            })
        };
        std::iter::successors(Some(first), next).take(per_group * groups)
    }

    /// `run`, cut at the bounds of zones.
    pub fn split(&self, mut run: Run) -> impl Iterator<Item = (Zone, Run)> {
        std::iter::from_fn(move || {
            let zone = (run.len() > 0).then(|| self.zone_of(run.start))?;
            let part = run.intersection(self.zone(zone))?;
            run.start = part.end;
            Some((zone, part))
        })
    }

    pub fn pointers_per_block(&self) -> u64 {
        self.block_size as u64 / 4
    }

    /// The most indirect blocks that so many neighbouring blocks of a file need.
    pub fn most_tables(&self, blocks: u64) -> u64 {
        let pointers = self.pointers_per_block();
        // On the two lower levels, the range may start and end in the middle of a table.
        (blocks / pointers + 2) + (blocks / pointers.pow(2) + 2) + 1
    }

    /// As far as the pointers reach, and the inode's 32-bit count of sectors with room for them.
    pub fn largest_file(&self) -> Bytes {
        let pointers = self.pointers_per_block();
        let reach = DIRECT as u64 + pointers + pointers.pow(2) + pointers.pow(3);
        (self.bytes(reach).min(Bytes::gib(2044))).round_down(MAX_BLOCK_SIZE)
    }
}
