//! Reads and writes with a deadline (Reuther 2006, 4.3.2).
//!
//! They take the direct path, so that each is a known set of disk requests on which qasd's acceptance
//! test can decide.

use std::ops::Range;

use dropsfs_api::{Error, LONGEST_WITH_DEADLINE};
use ext2::Timestamp;
use platform::{Errno, clock};
use units::{Bytes, Direction};

use super::{Inode, OpenFile, direct, range_at, within};
use crate::device::Deadline;
use crate::failure::Result;

/// As much of `size` bytes from `offset` as the file has.
pub fn read(inode: &Inode, deadline: Deadline, offset: Bytes, size: usize) -> Result<Vec<u8>> {
    check(deadline, offset, size)?;
    let mut data = vec![0; size];
    let stored = |data: &mut [u8]| read_stored(inode, deadline, offset, data);
    let size = inode.read(offset, &mut data, stored)?;
    data.truncate(size);
    Ok(data)
}

fn read_stored(inode: &Inode, deadline: Deadline, offset: Bytes, data: &mut [u8]) -> Result<usize> {
    let asked = range_at(offset, data.len())?;
    let read = direct::Read::begin(inode, asked.clone())?;
    let found = offset..asked.end.min(read.file_size());
    if found.is_empty() {
        return Ok(0);
    }
    let (device, extents) = (&inode.store.device, read.extents());
    let mut memory = vec![0; (read.sectors.end - read.sectors.start).as_usize()];
    if device.transfer_by(deadline, Direction::Read, &extents, &mut memory)? < extents.len() {
        return Err(Error::DeadlineRefused.into());
    }
    let found = &memory[within(&found, read.sectors.start)];
    data[..found.len()].copy_from_slice(found);
    Ok(found.len())
}

/// Says how much was written.
pub fn write(open: &OpenFile, deadline: Deadline, offset: Bytes, data: &[u8]) -> Result<usize> {
    let (inode, range) = (&open.inode, check(deadline, offset, data.len())?);
    if range.is_empty() {
        return Ok(0);
    }
    inode.settle();
    // What else the first and the last block hold is read first, each in a third of the time.
    let read_edge = |offset, edge: &mut [u8]| {
        let time = clock::now() + (deadline.time - clock::now()) / 3;
        read_stored(inode, Deadline { time, ..deadline }, offset, edge)
    };
    let claim = || open.file.claim(range.clone());
    let write = direct::Write::begin(inode, range.clone(), Bytes::ZERO, read_edge, claim)?;
    open.file.drop_privileges(deadline.user == 0)?;

    let (extents, mut memory) = (write.extents(), [&write.head, data, &write.tail].concat());
    let accepted =
        (inode.store.device).transfer_by(deadline, Direction::Write, &extents, &mut memory)?;
    let last = extents[..accepted].last().ok_or(Error::DeadlineRefused)?;
    let end = write.blocks.start + last.offset + last.size;
    let written = &data[within(&write.attach(end, Timestamp::now())?, offset)];
    inode.regions.show(offset, written);
    Ok(written.len())
}

/// The bytes that a request is about, if it makes sense at all.
fn check(deadline: Deadline, offset: Bytes, size: usize) -> Result<Range<Bytes>> {
    if size > LONGEST_WITH_DEADLINE.as_usize() {
        return Err(Errno::INVALID.into());
    }
    let range = range_at(offset, size)?;
    match deadline.time < clock::now() {
        true => Err(Error::DeadlineRefused.into()),
        false => Ok(range),
    }
}
