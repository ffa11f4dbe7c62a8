//! Making a volume.

use std::sync::Arc;

use units::Bytes;
use zerocopy::{FromZeros, IntoBytes};

use crate::device::{Blocks, Buf};
use crate::disk::geometry::Geometry;
use crate::disk::group::{Class, Descriptor};
use crate::disk::superblock::{self, Superblock};
use crate::disk::{bitmap, features, hash, inode};
use crate::engine::{Engine, read_superblock};
use crate::error::{ensure, invalid};
use crate::runs::Run;
use crate::tx::{Attempt, Tx};
use crate::{BlockDevice, Error, Ino, Kind, MountOptions, New, Result, Timestamp, User, journal};

const BLOCK: usize = 4096;
const INODE: usize = 256;
const FIRST_INODE: u32 = 11;
const SMALLEST: Bytes = Bytes::mib(8);

#[derive(Clone, Debug, Default)]
pub struct FormatOptions {
    /// Up to 16 bytes.
    pub label: String,
    /// The owner of the root directory, as user and group.
    pub owner: (u32, u32),
    /// The least number of files that it can hold. By default that follows from its size.
    pub inodes: Option<u32>,
    /// By default it is random. It also seeds the hashes of names.
    pub uuid: Option<[u8; 16]>,
    /// The device reads as zeros, as a new image file does, so zeros need not be written.
    pub is_zeroed: bool,
}

/// Whether the device starts like an ext2, ext3 or ext4 volume, sound or not.
pub fn is_volume(device: &dyn BlockDevice) -> Result<bool> {
    match read_superblock(device) {
        Err(Error::NotAVolume) => Ok(false),
        other => other.map(|_| true),
    }
}

/// Makes an empty ext3 volume of the whole device. It is no volume until the last write.
pub fn format(device: Arc<dyn BlockDevice>, options: &FormatOptions) -> Result {
    let superblock = plan(device.size(), options)?;
    let geometry = Geometry::new(&superblock)?;
    let disk = &Blocks::new(device.clone(), BLOCK);
    let zero = |run: Run| {
        let zeros = Buf::from([0; BLOCK]);
        let blocks = run.blocks().filter(|_| !options.is_zeroed);
        disk.write(&Vec::from_iter(blocks.map(|block| (block, zeros.clone()))))
    };
    disk.write_through(0, &[0; BLOCK])?;

    let mut descriptors = Vec::new();
    for group in 0..geometry.groups {
        let descriptor = write_bitmaps(disk, &geometry, group)?;
        zero(descriptor.inode_table(&geometry))?;
        descriptors.push(descriptor);
    }
    write_header(disk, &geometry, 0, &superblock, &descriptors)?;

    // The rest is ordinary work for an engine, which does not look at the magic number.
    let engine = Engine::new(device.clone(), superblock, &MountOptions::default())?;
    let journal_len = (geometry.blocks / 64).clamp(journal::LEAST_BLOCKS, 8192);
    let journal = engine.change(|tx| {
        make_root(tx, options.owner)?;
        make_journal(tx, journal_len)
    })?;
    engine.commit()?;

    let state = engine.state();
    let mut superblock = state.space.superblock().clone();
    let descriptors =
        Vec::from_iter((0..geometry.groups).map(|group| *state.space.descriptor(group)));
    journal.iter().try_for_each(|&run| zero(run))?;
    disk.write_through(
        journal[0].start,
        &journal::first_block(BLOCK, journal_len, superblock.uuid),
    )?;
    superblock.magic.set(superblock::MAGIC);
    for group in (0..geometry.groups)
        .rev()
        .filter(|&group| geometry.header(group).len() > 0)
    {
        write_header(disk, &geometry, group, &superblock, &descriptors)?;
        disk.flush()?;
    }
    Ok(())
}

/// The superblock, but for its magic number.
fn plan(size: Bytes, options: &FormatOptions) -> Result<Superblock> {
    let largest = Bytes(BLOCK as u64) * u32::MAX.into();
    ensure!(
        (SMALLEST..=largest).contains(&size),
        invalid!("a volume has from {SMALLEST} to {largest}, and not {size}")
    );
    let mut new = Superblock::new_zeroed();
    let label = (new.label.get_mut(..options.label.len()))
        .ok_or_else(|| invalid!("the label {:?} is longer than 16 bytes", options.label))?;
    label.copy_from_slice(options.label.as_bytes());

    // Small groups have small allocation groups, so that a small volume has enough of them.
    let per_group: u64 = if size < Bytes::mib(512) { 8192 } else { 32768 };
    let mut blocks = size.0 / BLOCK as u64;
    // Up to a million files, one for each 8 KiB. Large disks hold large files.
    let roomy = (size.0 / Bytes::kib(8).0)
        .min(1 << 20)
        .max(size.0 / Bytes::kib(256).0);
    let inodes_per_group = |blocks: u64| {
        let groups = blocks.div_ceil(per_group);
        // By default, a group's bitmaps and inodes spoil only one block of the largest size.
        let wanted = options
            .inodes
            .map_or(roomy.div_ceil(groups).min(15_360), |inodes| {
                (u64::from(inodes) + u64::from(FIRST_INODE)).div_ceil(groups)
            });
        wanted.next_multiple_of((BLOCK / INODE) as u64)
    };
    // A last group that could hardly hold its own tables is left out.
    let tables = inodes_per_group(blocks) / (BLOCK / INODE) as u64 + blocks / per_group / 128;
    if blocks > per_group && blocks % per_group < tables + 64 {
        blocks -= blocks % per_group;
    }
    let (groups, inodes_per_group) = (blocks.div_ceil(per_group), inodes_per_group(blocks));
    let most = (8 * BLOCK as u64)
        .min(4 * blocks.min(per_group))
        .min(u64::from(u32::MAX) / groups);
    ensure!(
        inodes_per_group <= most,
        invalid!(
            "a volume of {size} holds at most {} files",
            most * groups - u64::from(FIRST_INODE)
        )
    );

    new.blocks.set(blocks as u32);
    new.inodes.set((groups * inodes_per_group) as u32);
    new.block_shift.set((BLOCK / 1024).ilog2());
    new.blocks_per_group.set(per_group as u32);
    (new.fragment_shift, new.fragments_per_group) = (new.block_shift, new.blocks_per_group);
    new.inodes_per_group.set(inodes_per_group as u32);
    new.first_inode.set(FIRST_INODE);
    new.inode_size.set(INODE as u16);
    new.wanted_extra_inode_size.set(inode::EXTRA);
    new.least_extra_inode_size.set(inode::EXTRA);
    describe(&mut new, options.uuid.unwrap_or_else(random_uuid));
    Ok(new)
}

/// Fills in what does not depend on the size.
fn describe(new: &mut Superblock, uuid: [u8; 16]) {
    const NEVER: u16 = u16::MAX;
    const CONTINUE: u16 = 1;
    const USER_ATTRIBUTES_AND_ACLS: u32 = 0xC;
    new.revision.set(1);
    new.state.set(superblock::CLEAN);
    new.on_error.set(CONTINUE);
    new.mounts_between_checks.set(NEVER);
    new.mount_options.set(USER_ATTRIBUTES_AND_ACLS);
    new.made_at.set(Timestamp::now().seconds as u32);
    new.checked_at = new.made_at;
    new.uuid = uuid;
    new.hash_seed.as_mut_bytes().copy_from_slice(&uuid);
    new.hash_version = hash::HALF_MD4;
    new.flags.set(superblock::SIGNED_HASH);
    use features::{ATTRIBUTES, DIRECTORY_INDEX, FILE_TYPES, LARGE_FILES, SPARSE_COPIES};
    for feature in [
        ATTRIBUTES,
        DIRECTORY_INDEX,
        FILE_TYPES,
        LARGE_FILES,
        SPARSE_COPIES,
    ] {
        new.set(feature, true);
    }
}

/// Version 4 of RFC 9562.
fn random_uuid() -> [u8; 16] {
    let mut uuid = fastrand::u128(..).to_be_bytes();
    (uuid[6], uuid[8]) = (uuid[6] & 0x0F | 0x40, uuid[8] & 0x3F | 0x80);
    uuid
}

/// Lays out an empty group: its header, two bitmaps, and the inode table.
fn write_bitmaps(disk: &Blocks, geometry: &Geometry, group: usize) -> Result<Descriptor> {
    let (blocks, first) = (geometry.group(group), geometry.header(group).end);
    let used_blocks = first + 2 + geometry.inode_table_len() - blocks.start;
    let inodes = u64::from(geometry.inodes_per_group);
    let used_inodes = if group == 0 {
        u64::from(FIRST_INODE) - 1
    } else {
        0
    };
    let bitmap_with_free = |free| {
        let mut bits = [0xFF; BLOCK];
        bitmap::fill(&mut bits, free, false);
        Buf::from(bits)
    };
    disk.write(&[
        (first, bitmap_with_free(used_blocks..blocks.len())),
        (first + 1, bitmap_with_free(used_inodes..inodes)),
    ])?;

    let mut descriptor = Descriptor::new_zeroed();
    descriptor.block_bitmap.set(first as u32);
    descriptor.inode_bitmap.set(first as u32 + 1);
    descriptor.inode_table.set(first as u32 + 2);
    descriptor
        .free_blocks
        .set((blocks.len() - used_blocks) as u16);
    descriptor.free_inodes.set((inodes - used_inodes) as u16);
    // The root, which is among the reserved inodes.
    descriptor.directories.set((group == 0).into());
    Ok(descriptor)
}

fn write_header(
    disk: &Blocks,
    geometry: &Geometry,
    group: usize,
    superblock: &Superblock,
    descriptors: &[Descriptor],
) -> Result {
    let header = geometry.header(group);
    let mut bytes = vec![0; geometry.bytes(header.len()).as_usize()];
    let mut copy = superblock.clone();
    copy.group.set(group as u16);
    let at = if group == 0 { superblock::OFFSET } else { 0 };
    bytes[at..][..size_of::<Superblock>()].copy_from_slice(copy.as_bytes());
    bytes[BLOCK..][..size_of_val(descriptors)].copy_from_slice(descriptors.as_bytes());
    Ok(disk.write(&Vec::from_iter(
        header.blocks().zip(bytes.chunks(BLOCK).map(Buf::from)),
    ))?)
}

fn make_root(tx: &mut Tx, owner: (u32, u32)) -> Attempt {
    let mut root = tx.blank_inode(Ino::ROOT, Kind::Directory)?;
    ((root.uid, root.gid), root.mode) = (owner, 0o755);
    tx.start_directory(&mut root, Ino::ROOT)?;
    tx.put(&root)?;
    let owner = User::new(owner.0, owner.1);
    tx.create((Ino::ROOT, b"lost+found"), New::DIRECTORY, 0o700, &owner)?;
    Ok(())
}

fn make_journal(tx: &mut Tx, len: u64) -> Attempt<Vec<Run>> {
    let mut journal = tx.blank_inode(inode::JOURNAL, Kind::File)?;
    (journal.mode, journal.links, journal.size) = (0o600, 1, tx.geometry.bytes(len));
    // All blocks first, so that no indirect block comes between them.
    let (mut runs, mut next) = (Vec::new(), 0);
    while next < len {
        let run = tx.allocate_run(&mut journal, Class::Structure, len - next)?;
        runs.push((next, run));
        next += run.len();
    }
    for &(first, run) in &runs {
        tx.map(&mut journal, first, run)?;
    }
    tx.put(&journal)?;

    let superblock = tx.state.space.superblock_mut();
    superblock.set(features::JOURNAL, true);
    superblock.journal_inode.set(inode::JOURNAL.0);
    superblock.has_journal_backup = 1;
    let backup = journal
        .pointers
        .into_iter()
        .chain([0, journal.size.0 as u32]);
    (superblock.journal_backup.iter_mut().zip(backup)).for_each(|(word, value)| word.set(value));
    Ok(runs.into_iter().map(|(_, run)| run).collect())
}
