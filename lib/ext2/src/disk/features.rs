//! The superblock's three sets of feature flags.

use super::superblock::Superblock;
use crate::error::ensure;
use crate::{Error, Result};

#[derive(Clone, Copy)]
pub enum Feature {
    Compatible(u32),
    Incompatible(u32),
    ReadOnlyCompatible(u32),
}

pub const JOURNAL: Feature = Feature::Compatible(0x4);
pub const ATTRIBUTES: Feature = Feature::Compatible(0x8);
pub const DIRECTORY_INDEX: Feature = Feature::Compatible(0x20);
pub const FILE_TYPES: Feature = Feature::Incompatible(0x2);
pub const NEEDS_RECOVERY: Feature = Feature::Incompatible(0x4);
pub const SPARSE_COPIES: Feature = Feature::ReadOnlyCompatible(0x1);
pub const LARGE_FILES: Feature = Feature::ReadOnlyCompatible(0x2);

/// One set of flags: the bits that we support, and each bit's name as e2fsprogs spells it.
pub struct Flags {
    pub set: &'static str,
    pub supported: u32,
    pub names: &'static str,
}

const COMPATIBLE: Flags = Flags {
    set: "compatible",
    supported: 0x3F,
    names: "dir_prealloc imagic_inodes has_journal ext_attr resize_inode dir_index lazy_bg - \
            snapshot_bitmap sparse_super2 fast_commit stable_inodes orphan_file",
};

const INCOMPATIBLE: Flags = Flags {
    set: "incompatible",
    supported: 0x6,
    names: "compression filetype needs_recovery journal_dev meta_bg - extent 64bit mmp flex_bg \
            ea_inode - dirdata metadata_csum_seed large_dir inline_data encrypt casefold",
};

const READ_ONLY_COMPATIBLE: Flags = Flags {
    set: "read-only",
    supported: 0x3,
    names: "sparse_super large_file - huge_file uninit_bg dir_nlink extra_isize - quota bigalloc \
            metadata_csum replica read-only project shared_blocks verity orphan_present",
};

/// Refuses, by name, every flag that is set and not supported.
pub fn refuse_unknown(sets: &[(&Flags, u32)]) -> Result {
    let mut unknown = Vec::new();
    for (flags, value) in sets {
        for bit in (0..32).filter(|bit| (value & !flags.supported) >> bit & 1 != 0) {
            unknown.push(match flags.names.split(' ').nth(bit) {
                None | Some("-") => format!("{} flag {bit}", flags.set),
                Some(name) => name.into(),
            });
        }
    }
    ensure!(unknown.is_empty(), Error::Unsupported(unknown.join(", ")));
    Ok(())
}

impl Superblock {
    pub fn has(&self, feature: Feature) -> bool {
        match feature {
            Feature::Compatible(bit) => self.compatible.get() & bit != 0,
            Feature::Incompatible(bit) => self.incompatible.get() & bit != 0,
            Feature::ReadOnlyCompatible(bit) => self.read_only_compatible.get() & bit != 0,
        }
    }

    pub fn set(&mut self, feature: Feature, on: bool) {
        let (flags, bit) = match feature {
            Feature::Compatible(bit) => (&mut self.compatible, bit),
            Feature::Incompatible(bit) => (&mut self.incompatible, bit),
            Feature::ReadOnlyCompatible(bit) => (&mut self.read_only_compatible, bit),
        };
        flags.set(flags.get() & !bit | if on { bit } else { 0 });
    }

    pub fn check_features(&self) -> Result {
        let unsupported = |what: &str| Error::Unsupported(what.into());
        ensure!(self.revision == 1, unsupported("a revision other than 1"));
        ensure!(self.creator_os != 1, unsupported("the Hurd's inodes"));
        refuse_unknown(&[
            (&COMPATIBLE, self.compatible.get()),
            (&INCOMPATIBLE, self.incompatible.get()),
            (&READ_ONLY_COMPATIBLE, self.read_only_compatible.get()),
        ])?;
        ensure!(
            !self.has(JOURNAL) || self.journal_inode != 0,
            unsupported("a journal on another device")
        );
        Ok(())
    }
}
