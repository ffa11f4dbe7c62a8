//! Extended attributes, which lie after an inode's fields or in a block that inodes may share.
//!
//! In both places a table of entries grows from the front, and their values from the back.

use super::{get16, get32, inode, put16, put32};
use crate::Result;
use crate::error::{damaged, ensure};

const MAGIC: u32 = 0xEA02_0000;
const BLOCK_HEADER: usize = 32;
const ENTRY_HEADER: usize = 16;

/// The namespace of names that start with `user.`.
pub const USER: u8 = 1;
/// And with `security.`.
pub const SECURITY: u8 = 6;

#[derive(Clone, Copy, Debug)]
pub struct Attribute<'a> {
    pub namespace: u8,
    pub name: &'a [u8],
    pub value: &'a [u8],
    hash: u32,
}

impl<'a> Attribute<'a> {
    pub fn new(namespace: u8, name: &'a [u8], value: &'a [u8]) -> Self {
        let of_name = (name.iter()).fold(0u32, |hash, &byte| hash.rotate_left(5) ^ u32::from(byte));
        let hash = value.chunks(4).fold(of_name, |hash, bytes| {
            let word = bytes
                .iter()
                .rfold(0, |word, &byte| word << 8 | u32::from(byte));
            hash.rotate_left(16) ^ word
        });
        Self {
            namespace,
            name,
            value,
            hash,
        }
    }

    fn entry_size(&self) -> usize {
        (ENTRY_HEADER + self.name.len()).next_multiple_of(4)
    }
}

fn entry(area: &[u8], at: usize) -> Option<Attribute<'_>> {
    // Without a name or a namespace, it could pass for the table's end once it is rewritten.
    let header = area
        .get(at..at + ENTRY_HEADER)
        .filter(|header| header[..2] != [0, 0])?;
    let value = area.get(usize::from(get16(header, 2))..)?;
    Some(Attribute {
        namespace: header[1],
        name: area[at + ENTRY_HEADER..].get(..usize::from(header[0]))?,
        value: value.get(..get32(header, 8) as usize)?,
        hash: get32(header, 12),
    })
}

fn read(area: &[u8], mut at: usize) -> Result<Vec<Attribute<'_>>> {
    let mut attributes = Vec::new();
    while area.get(at..at + 4).is_some_and(|word| word != [0; 4]) {
        let attribute = entry(area, at).ok_or_else(|| damaged!("an attribute is malformed"))?;
        at += attribute.entry_size();
        attributes.push(attribute);
    }
    Ok(attributes)
}

/// Writes them if they fit, and says whether they did.
fn write(area: &mut [u8], mut at: usize, attributes: &[Attribute]) -> bool {
    let size = |each: &Attribute| each.entry_size() + each.value.len().next_multiple_of(4);
    if at + attributes.iter().map(size).sum::<usize>() + 4 > area.len() {
        return false;
    }
    let mut sorted = attributes.to_vec();
    sorted.sort_by_key(|each| (each.namespace, each.name.len(), each.name));
    area[at..].fill(0);
    let mut values = area.len();
    for attribute in sorted {
        let Attribute {
            namespace,
            name,
            value,
            hash,
        } = attribute;
        values -= value.len().next_multiple_of(4);
        area[values..][..value.len()].copy_from_slice(value);
        (area[at], area[at + 1]) = (name.len() as u8, namespace);
        put16(
            area,
            at + 2,
            if value.is_empty() { 0 } else { values as u16 },
        );
        put32(area, at + 8, value.len() as u32);
        put32(area, at + 12, hash);
        area[at + ENTRY_HEADER..][..name.len()].copy_from_slice(name);
        at += attribute.entry_size();
    }
    true
}

pub fn read_inode(slot: &[u8]) -> Result<Vec<Attribute<'_>>> {
    let start = inode::fields_end(slot);
    if !inode::holds_attributes(slot) || get32(slot, start) != MAGIC {
        return Ok(Vec::new());
    }
    read(&slot[start + 4..], 0)
}

#[must_use = "they may not fit"]
pub fn write_inode(slot: &mut [u8], attributes: &[Attribute]) -> bool {
    let start = inode::fields_end(slot);
    let fits = inode::holds_attributes(slot) && write(&mut slot[start + 4..], 0, attributes);
    if fits {
        put32(slot, start, MAGIC);
    }
    fits
}

pub fn read_block(block: &[u8]) -> Result<Vec<Attribute<'_>>> {
    sharers(block)?;
    read(block, BLOCK_HEADER)
}

/// Writes a block that one inode uses.
#[must_use = "they may not fit"]
pub fn write_block(block: &mut [u8], attributes: &[Attribute]) -> bool {
    put32(block, 0, MAGIC);
    set_sharers(block, 1);
    put32(block, 8, 1);
    write(block, BLOCK_HEADER, attributes)
}

/// How many inodes use the block.
pub fn sharers(block: &[u8]) -> Result<u32> {
    ensure!(
        get32(block, 0) == MAGIC && get32(block, 4) > 0 && get32(block, 8) == 1,
        damaged!("a block of attributes is malformed")
    );
    Ok(get32(block, 4))
}

pub fn set_sharers(block: &mut [u8], count: u32) {
    put32(block, 4, count);
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_attribute_that_could_pass_for_the_end_of_the_table_is_damage() {
        let mut block = [0; 1024];
        assert!(write_block(&mut block, &[Attribute::new(0, b"", b"value")]));
        assert!(read_block(&block).is_err());
    }
}
