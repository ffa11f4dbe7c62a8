//! The journal's blocks. Unlike the rest of the volume, they are big-endian.

use std::collections::BTreeMap;

use super::LEAST_BLOCKS;
use crate::device::Buf;
use crate::disk::features::{self, Flags};
use crate::error::{damaged, ensure};
use crate::runs::Block;
use crate::{Result, Timestamp};

/// Starts every block of the log that is not the image of a block of the volume.
pub const MAGIC: [u8; 4] = 0xC03B_3998_u32.to_be_bytes();
/// The magic number, the type and the transaction's number.
const PREFIX: usize = 12;

const DESCRIPTOR: u32 = 1;
const COMMIT: u32 = 2;
const HEADER_V1: u32 = 3;
const HEADER_V2: u32 = 4;
const REVOKE: u32 = 5;

/// Flags of a tag.
const ESCAPED: u32 = 1;
const SAME_UUID: u32 = 2;
const LAST_TAG: u32 = 8;

const REVOKES: u32 = 1;
const WIDE_BLOCKS: u32 = 2;

const INCOMPATIBLE: Flags = Flags {
    set: "journal",
    supported: REVOKES | WIDE_BLOCKS,
    names: "journal_incompat_revoke journal_64bit journal_async_commit journal_checksum_v2 \
            journal_checksum_v3 journal_fast_commit",
};
const READ_ONLY_COMPATIBLE: Flags = Flags {
    set: "read-only journal",
    supported: 0,
    names: "-",
};

fn get(block: &[u8], at: usize) -> u32 {
    crate::disk::get32(block, at).swap_bytes()
}

/// A block that starts with the magic number and `words`.
fn block_of(size: usize, words: impl IntoIterator<Item = u32>) -> Vec<u8> {
    let mut block = MAGIC.to_vec();
    block.extend(words.into_iter().flat_map(u32::to_be_bytes));
    block.resize(size, 0);
    block
}

/// The journal's own superblock.
pub struct Header {
    /// The log is the blocks of the journal from `first` up to `end`.
    pub first: usize,
    pub end: usize,
    /// Where the oldest transaction lies, unless the log is empty, and its number.
    pub start: Option<usize>,
    pub sequence: u32,
    /// Whether block numbers in the log have 64 bits.
    pub wide_blocks: bool,
    pub uuid: [u8; 16],
    /// What Linux noted when it gave the journal up. It is e2fsck's to clear.
    error: u32,
}

impl Header {
    pub fn new(end: usize, uuid: [u8; 16]) -> Self {
        Self {
            first: 1,
            end,
            start: None,
            sequence: 1,
            wide_blocks: false,
            uuid,
            error: 0,
        }
    }

    /// From the first block of a journal that has `len` blocks.
    pub fn read(block: &[u8], len: usize) -> Result<Self> {
        let [
            kind,
            _,
            block_size,
            end,
            first,
            sequence,
            start,
            error,
            _,
            incompatible,
            read_only,
        ] = std::array::from_fn(|index| get(block, 4 + 4 * index));
        let [end, first, start] = [end, first, start].map(|index| index as usize);
        ensure!(
            block[..4] == MAGIC
                && matches!(kind, HEADER_V1 | HEADER_V2)
                && block_size as usize == block.len()
                && end <= len
                && first > 0
                && end.saturating_sub(first) + 1 >= LEAST_BLOCKS as usize
                && (start == 0 || (first..end).contains(&start)),
            damaged!("the journal's superblock is malformed")
        );
        if kind == HEADER_V2 {
            features::refuse_unknown(&[
                (&INCOMPATIBLE, incompatible),
                (&READ_ONLY_COMPATIBLE, read_only),
            ])?;
        }
        Ok(Self {
            first,
            end,
            start: (start != 0).then_some(start),
            sequence,
            wide_blocks: kind == HEADER_V2 && incompatible & WIDE_BLOCKS != 0,
            uuid: std::array::from_fn(|index| block[48 + index]),
            error,
        })
    }

    pub fn write(&self, size: usize) -> Vec<u8> {
        let [block_size, end, first, start] =
            [size, self.end, self.first, self.start.unwrap_or(0)].map(|value| value as u32);
        let words = [
            HEADER_V2,
            0,
            block_size,
            end,
            first,
            self.sequence,
            start,
            self.error,
        ];
        let (features, users) = ([0, REVOKES, 0], 1);
        block_of(
            size,
            (words.into_iter().chain(features).chain(words_of(self.uuid))).chain([users]),
        )
    }
}

fn words_of(uuid: [u8; 16]) -> [u32; 4] {
    std::array::from_fn(|index| get(&uuid, 4 * index))
}

/// Announces the image of a block, which follows in the log.
pub struct Tag {
    pub block: Block,
    /// The image started with the magic number, which was zeroed for the log.
    pub escaped: bool,
}

pub enum Record {
    Descriptor(Vec<Tag>),
    /// Blocks whose images, up to this transaction, are not to be replayed.
    Revoke(Vec<Block>),
    Commit,
}

impl Record {
    /// None if the block is no record of transaction `sequence`: there the log ends.
    pub fn read(block: &[u8], sequence: u32, wide: bool) -> Option<Self> {
        if block[..4] != MAGIC || get(block, 8) != sequence {
            return None;
        }
        match get(block, 4) {
            DESCRIPTOR => Some(Self::Descriptor(tags(&block[PREFIX..], wide))),
            COMMIT => Some(Self::Commit),
            REVOKE => {
                let numbers = block.get(PREFIX + 4..get(block, PREFIX) as usize)?;
                let number = |bytes: &[u8]| {
                    bytes
                        .iter()
                        .fold(0, |sum, &byte| sum << 8 | u64::from(byte))
                };
                Some(Self::Revoke(
                    numbers
                        .chunks_exact(if wide { 8 } else { 4 })
                        .map(number)
                        .collect(),
                ))
            }
            _ => None,
        }
    }
}

fn tags(table: &[u8], wide: bool) -> Vec<Tag> {
    let (mut tags, mut at, size) = (Vec::new(), 0, if wide { 12 } else { 8 });
    while let Some(tag) = table.get(at..at + size) {
        let (flags, high) = (get(tag, 4), if wide { get(tag, 8) } else { 0 });
        tags.push(Tag {
            block: u64::from(high) << 32 | u64::from(get(tag, 0)),
            escaped: flags & ESCAPED != 0,
        });
        if flags & LAST_TAG != 0 {
            break;
        }
        at += size + if flags & SAME_UUID == 0 { 16 } else { 0 };
    }
    tags
}

/// The blocks of the log for one transaction, without its commit record.
pub fn transaction(
    size: usize,
    sequence: u32,
    uuid: [u8; 16],
    blocks: &BTreeMap<Block, Buf>,
    revoked: &[Block],
) -> Vec<Buf> {
    let mut log = Vec::new();
    for revoked in revoked.chunks((size - PREFIX - 4) / 4) {
        let words = [REVOKE, sequence, (PREFIX + 4 + 4 * revoked.len()) as u32];
        let numbers = revoked.iter().map(|&block| block as u32);
        log.push(block_of(size, words.into_iter().chain(numbers)).into());
    }
    for blocks in Vec::from_iter(blocks).chunks((size - PREFIX - uuid.len()) / 8) {
        let mut words = vec![DESCRIPTOR, sequence];
        for (index, (block, image)) in blocks.iter().enumerate() {
            let flag = |flag, on| if on { flag } else { 0 };
            let flags = flag(ESCAPED, image.starts_with(&MAGIC))
                | flag(SAME_UUID, index > 0)
                | flag(LAST_TAG, index + 1 == blocks.len());
            words.extend([**block as u32, flags]);
            if index == 0 {
                words.extend(words_of(uuid));
            }
        }
        log.push(block_of(size, words).into());
        log.extend(
            blocks
                .iter()
                .map(|&(_, image)| match image.strip_prefix(&MAGIC) {
                    Some(rest) => [&[0; 4], rest].concat().into(),
                    None => image.clone(),
                }),
        );
    }
    log
}

pub fn commit(size: usize, sequence: u32) -> Vec<u8> {
    const NO_CHECKSUM: [u32; 9] = [0; 9];
    let Timestamp {
        seconds,
        nanoseconds,
    } = Timestamp::now();
    let time = [(seconds >> 32) as u32, seconds as u32, nanoseconds];
    block_of(
        size,
        [COMMIT, sequence]
            .into_iter()
            .chain(NO_CHECKSUM)
            .chain(time),
    )
}
