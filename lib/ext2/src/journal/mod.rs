//! The ext3 journal.
//!
//! A commit goes to the log and stays there until a checkpoint writes all logged blocks to their
//! places and starts the log afresh. So the log that we write never wraps; Linux's does.

pub mod records;
mod replay;

use std::collections::BTreeMap;
use std::io;

use self::records::Header;
use crate::Result;
use crate::device::{Blocks, Buf};
use crate::error::{damaged, ensure};
use crate::runs::{Block, Run};

/// The least size that Linux accepts, in blocks.
pub const LEAST_BLOCKS: u64 = 1024;

pub struct Journal {
    /// Where each block of the journal lies on the volume.
    places: Vec<u32>,
    /// As it is on the disk.
    header: Header,
    /// The block of the journal where the next commit goes, and that commit's number.
    head: usize,
    sequence: u32,
    /// The newest image of each block that is in the log and not yet in its place.
    logged: BTreeMap<Block, Buf>,
}

/// The first block of a new journal.
pub fn first_block(block_size: usize, len: u64, uuid: [u8; 16]) -> Vec<u8> {
    Header::new(len as usize, uuid).write(block_size)
}

impl Journal {
    pub fn open(disk: &Blocks, runs: &[Run]) -> Result<Self> {
        let places = runs.iter().flat_map(|run| run.blocks());
        let places: Vec<_> = places.map(|block| block as u32).collect();
        ensure!(!places.is_empty(), damaged!("the journal has no blocks"));
        let header = Header::read(&disk.read_one(places[0].into())?, places.len())?;
        Ok(Self {
            places,
            head: header.first,
            sequence: header.sequence,
            header,
            logged: BTreeMap::new(),
        })
    }

    /// The blocks of the log.
    pub fn len(&self) -> usize {
        self.header.end - self.header.first
    }

    /// The blocks that the next checkpoint will write.
    pub fn backlog(&self) -> usize {
        self.logged.len()
    }

    fn place(&self, index: usize) -> Block {
        self.places[index].into()
    }

    /// Logs `blocks` as one transaction. It becomes durable after all earlier writes to the disk.
    pub fn commit(
        &mut self,
        disk: &Blocks,
        blocks: BTreeMap<Block, Buf>,
        freed: &[Run],
    ) -> io::Result<()> {
        // A freed block may hold file data next, which no replay or checkpoint must overwrite.
        let revoked: Vec<_> = (freed.iter())
            .flat_map(|run| self.logged.range(run.blocks()).map(|(&block, _)| block))
            .collect();
        let log = records::transaction(
            disk.size,
            self.sequence,
            self.header.uuid,
            &blocks,
            &revoked,
        );
        if log.len() >= self.len() {
            return Err(io::Error::other("a commit is larger than the journal"));
        }
        if self.head + log.len() >= self.header.end {
            self.checkpoint(disk)?;
        }
        if self.header.start.is_none() {
            self.restart(disk, Some(self.header.first))?;
        }

        let end = self.head + log.len();
        let places = (self.head..).map(|index| self.place(index));
        disk.write(
            &log.into_iter()
                .zip(places)
                .map(|(buf, place)| (place, buf))
                .collect::<Vec<_>>(),
        )?;
        disk.flush()?;
        disk.write_through(self.place(end), &records::commit(disk.size, self.sequence))?;

        self.head = end + 1;
        self.sequence = self.sequence.wrapping_add(1);
        for block in revoked {
            self.logged.remove(&block);
        }
        self.logged.extend(blocks);
        Ok(())
    }

    pub fn checkpoint(&mut self, disk: &Blocks) -> io::Result<()> {
        if self.head == self.header.first {
            return Ok(());
        }
        disk.write(&Vec::from_iter(self.logged.clone()))?;
        disk.flush()?;
        self.restart(disk, Some(self.header.first))?;
        self.logged.clear();
        Ok(())
    }

    /// Marks the log as empty. All that it holds is in its place, or is not wanted.
    pub fn close(&mut self, disk: &Blocks) -> io::Result<()> {
        match self.header.start {
            Some(_) => self.restart(disk, None),
            None => Ok(()),
        }
    }

    /// Whatever the log still holds is void from now on, since its numbers are too low.
    fn restart(&mut self, disk: &Blocks, start: Option<usize>) -> io::Result<()> {
        (self.header.start, self.header.sequence) = (start, self.sequence);
        self.header.wide_blocks = false;
        self.head = self.header.first;
        disk.write_through(self.place(0), &self.header.write(disk.size))
    }
}
