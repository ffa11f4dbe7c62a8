//! Blocks of directory entries. Each block is a chain of records that fills it exactly.

use super::inode::KINDS;
use super::{get16, get32, put16, put32};
use crate::error::{damaged, ensure};
use crate::{Ino, Kind, Result};

const HEADER: usize = 8;

/// A name and what it stands for.
#[derive(Clone, Copy, Debug)]
pub struct Link<'a> {
    pub name: &'a [u8],
    pub ino: Ino,
    /// Not every volume records it.
    pub kind: Option<Kind>,
}

impl Link<'_> {
    pub fn size(&self) -> usize {
        (HEADER + self.name.len()).next_multiple_of(4)
    }

    pub fn is_dot(&self) -> bool {
        is_dot(self.name)
    }

    /// Writes it as a record that fills `space`.
    fn write(&self, space: &mut [u8]) {
        let code = KINDS.iter().position(|&kind| Some(kind) == self.kind);
        space.fill(0);
        put32(space, 0, self.ino.0);
        put16(space, 4, space.len() as u16);
        space[6] = self.name.len() as u8;
        space[7] = code.map_or(0, |index| index as u8 + 1);
        space[HEADER..][..self.name.len()].copy_from_slice(self.name);
    }
}

/// Whether `name` is `.` or `..`.
pub fn is_dot(name: &[u8]) -> bool {
    matches!(name, b"." | b"..")
}

#[derive(Clone, Copy, Debug)]
pub struct Record<'a> {
    pub at: usize,
    pub len: usize,
    /// None in a record that is unused.
    pub link: Option<Link<'a>>,
}

fn record(block: &[u8], at: usize) -> Option<Record<'_>> {
    let header = block.get(at..at + HEADER)?;
    let (ino, len) = (get32(header, 0), usize::from(get16(header, 4)));
    let name = (block.get(at..at + len)?).get(HEADER..HEADER + usize::from(header[6]))?;
    let link = (ino != 0).then(|| Link {
        name,
        ino: Ino(ino),
        kind: KINDS.get(usize::from(header[7]).wrapping_sub(1)).copied(),
    });
    (len.is_multiple_of(4) && (ino == 0 || !name.is_empty())).then_some(Record { at, len, link })
}

pub fn records(block: &[u8]) -> Result<Vec<Record<'_>>> {
    let mut records = Vec::with_capacity(block.len() / 16);
    let mut at = 0;
    while at < block.len() {
        let record = record(block, at).ok_or_else(|| damaged!("a directory entry is malformed"))?;
        at += record.len;
        records.push(record);
    }
    Ok(records)
}

pub fn links(block: &[u8]) -> Result<Vec<Link<'_>>> {
    Ok(records(block)?
        .iter()
        .filter_map(|record| record.link)
        .collect())
}

pub fn find(block: &[u8], name: &[u8]) -> Result<Option<Ino>> {
    let mut links = records(block)?.into_iter().filter_map(|record| record.link);
    Ok(links.find(|link| link.name == name).map(|link| link.ino))
}

/// Room for one more link, at the end of a record.
pub struct Gap {
    record: usize,
    start: usize,
    end: usize,
}

pub fn find_gap(block: &[u8], link: &Link) -> Result<Option<Gap>> {
    let mut gaps = records(block)?.into_iter().map(|record| Gap {
        record: record.at,
        start: record.at + record.link.map_or(0, |link| link.size()),
        end: record.at + record.len,
    });
    Ok(gaps.find(|gap| gap.end - gap.start >= link.size()))
}

pub fn insert(block: &mut [u8], gap: &Gap, link: &Link) {
    put16(block, gap.record + 4, (gap.start - gap.record) as u16);
    link.write(&mut block[gap.start..gap.end]);
}

/// The record of `name`, as a range, and the start of the one before it.
fn locate(block: &[u8], name: &[u8]) -> Result<(std::ops::Range<usize>, Option<usize>)> {
    let records = records(block)?;
    let index = (records.iter())
        .position(|record| record.link.is_some_and(|link| link.name == name))
        .ok_or_else(|| damaged!("a directory lacks \"{}\"", name.escape_ascii()))?;
    let Record { at, len, .. } = records[index];
    Ok((
        at..at + len,
        records[..index].last().map(|before| before.at),
    ))
}

pub fn remove(block: &mut [u8], name: &[u8]) -> Result {
    let (record, before) = locate(block, name)?;
    block[record.clone()].fill(0);
    let start = before.unwrap_or(record.start);
    put16(block, start + 4, (record.end - start) as u16);
    Ok(())
}

/// Points an existing name elsewhere. The rest of its record stays, since `..` hides an index.
pub fn redirect(block: &mut [u8], link: &Link) -> Result {
    let (record, _) = locate(block, link.name)?;
    link.write(&mut block[record.start..][..link.size()]);
    put16(block, record.start + 4, record.len() as u16);
    Ok(())
}

/// Makes `block` hold just `links`.
pub fn pack(block: &mut [u8], links: &[Link]) -> Result {
    ensure!(
        links.iter().map(Link::size).sum::<usize>() <= block.len(),
        damaged!("a directory block is overfull")
    );
    block.fill(0);
    put16(block, 4, block.len() as u16);
    let mut at = 0;
    for (index, link) in links.iter().enumerate() {
        let end = if index + 1 == links.len() {
            block.len()
        } else {
            at + link.size()
        };
        link.write(&mut block[at..end]);
        at = end;
    }
    Ok(())
}
