//! The superblock.

use zerocopy::little_endian::{U16, U32};
use zerocopy::{FromBytes, FromZeros, Immutable, IntoBytes};

/// Where it lies on the device, and also its size.
pub const OFFSET: usize = 1024;
pub const MAGIC: u16 = 0xEF53;

/// Bits of `state`.
pub const CLEAN: u16 = 1;
pub const HAS_ERRORS: u16 = 2;

/// Bits of `flags`: how the machine that made the volume hashes bytes above 127.
pub const SIGNED_HASH: u32 = 1;
pub const UNSIGNED_HASH: u32 = 2;

#[derive(Clone, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct Superblock {
    pub inodes: U32,
    pub blocks: U32,
    pub reserved_blocks: U32,
    pub free_blocks: U32,
    pub free_inodes: U32,
    pub first_block: U32,
    /// The block size is 1 KiB shifted left by this.
    pub block_shift: U32,
    pub fragment_shift: U32,
    pub blocks_per_group: U32,
    pub fragments_per_group: U32,
    pub inodes_per_group: U32,
    pub mounted_at: U32,
    pub written_at: U32,
    pub mounts: U16,
    pub mounts_between_checks: U16,
    pub magic: U16,
    pub state: U16,
    pub on_error: U16,
    _minor_revision: U16,
    pub checked_at: U32,
    _check_interval: U32,
    pub creator_os: U32,
    pub revision: U32,
    pub reserved_for_uid: U16,
    _reserved_for_gid: U16,
    pub first_inode: U32,
    pub inode_size: U16,
    /// The group that holds this copy.
    pub group: U16,
    pub compatible: U32,
    pub incompatible: U32,
    pub read_only_compatible: U32,
    pub uuid: [u8; 16],
    pub label: [u8; 16],
    _last_mount_point_and_hints: [u8; 70],
    pub reserved_descriptor_blocks: U16,
    _journal_uuid: [u8; 16],
    pub journal_inode: U32,
    _journal_device: U32,
    pub first_orphan: U32,
    pub hash_seed: [U32; 4],
    pub hash_version: u8,
    pub has_journal_backup: u8,
    _descriptor_size: U16,
    pub mount_options: U32,
    _first_meta_group: U32,
    pub made_at: U32,
    /// The journal inode's pointers, then the high and low words of its size.
    pub journal_backup: [U32; 17],
    _high_counts: [U32; 3],
    pub least_extra_inode_size: U16,
    pub wanted_extra_inode_size: U16,
    pub flags: U32,
    _rest: [u8; 668],
}

const _: () = assert!(size_of::<Superblock>() == OFFSET);

impl Superblock {
    /// From the first 2 KiB of a device.
    pub fn read(head: &[u8]) -> Self {
        let mut superblock = Self::new_zeroed();
        (superblock.as_mut_bytes()).copy_from_slice(&head[OFFSET..2 * OFFSET]);
        superblock
    }

    /// Puts it into the block that holds it, which it may share with a boot sector.
    pub fn write(&self, block: &mut [u8]) {
        let at = OFFSET % block.len();
        block[at..at + OFFSET].copy_from_slice(self.as_bytes());
    }
}
