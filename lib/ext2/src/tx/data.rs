//! The content of regular files, by way of the cache.
//!
//! What the last block holds past a file's end is not trusted to be zeros, since a power cut can
//! keep an append's data and lose its size. It is cleared whenever the file grows over it.

use std::ops::Range;

use units::Bytes;

use super::{Attempt, Stop, Tx};
use crate::device::Buf;
use crate::disk::inode::Inode;
use crate::engine::{Content, Trimming};
use crate::error::ensure;
use crate::runs::{Block, Run};
use crate::{Error, Ino, Result};

impl Tx<'_> {
    /// The part of `bytes` that lies in `block` of the file: where in the block, and in `bytes`.
    fn overlap(&self, block: u64, bytes: &Range<Bytes>) -> (Range<usize>, Range<usize>) {
        let first = self.geometry.bytes(block);
        let (start, end) = (
            bytes.start.max(first),
            bytes.end.min(self.geometry.bytes(block + 1)),
        );
        let from = |origin: Bytes| (start - origin).as_usize()..(end - origin).as_usize();
        (from(first), from(bytes.start))
    }

    pub fn check_size(&self, size: Bytes) -> Result {
        let limit = self.geometry.largest_file();
        ensure!(size <= limit, Error::FileTooLarge { limit });
        Ok(())
    }

    /// Where each of the file's `blocks` lies.
    pub(super) fn locate(
        &mut self,
        inode: &Inode,
        blocks: Range<u64>,
    ) -> Attempt<Vec<Option<Block>>> {
        let (mut places, mut next) = (Vec::new(), blocks.start);
        while next < blocks.end {
            let span = self.span(inode, next..blocks.end)?;
            places.extend((0..span.len).map(|step| Some(span.start? + step)));
            next += span.len;
        }
        Ok(places)
    }

    fn data(&mut self, block: Block) -> Option<Buf> {
        let own = self.data.get(&block).map(|(_, buf)| buf.clone());
        own.or_else(|| self.state.cache.get(block))
    }

    fn edit_data(&mut self, ino: Ino, block: Block) -> Attempt<&mut [u8]> {
        let current = self
            .data(block)
            .ok_or(Stop::Miss(vec![block], Content::Data))?;
        let copy = || (ino, self.state.cache.buffer_with(&current));
        let (_, own) = self.data.entry(block).or_insert_with(copy);
        drop(current);
        Ok(Buf::make_mut(own))
    }

    /// Reads as much as the file has, and says how much that was.
    pub fn read(&mut self, inode: &Inode, offset: Bytes, buffer: &mut [u8]) -> Attempt<usize> {
        let len = Bytes::of(buffer).min(inode.size.saturating_sub(offset));
        let bytes = offset..offset + len;
        let blocks = self.geometry.blocks_of(&bytes);
        let mut missing = Vec::new();
        for (block, place) in blocks.clone().zip(self.locate(inode, blocks)?) {
            let (in_block, in_buffer) = self.overlap(block, &bytes);
            match place.map(|place| self.data(place).ok_or(place)) {
                None => buffer[in_buffer].fill(0),
                Some(Ok(content)) => buffer[in_buffer].copy_from_slice(&content[in_block]),
                Some(Err(place)) => missing.push(place),
            }
        }
        ensure!(missing.is_empty(), Stop::Miss(missing, Content::Data));
        Ok(len.as_usize())
    }

    pub fn read_ahead(&mut self, ino: Ino, blocks: Range<u64>) -> Attempt {
        let inode = self.regular_file(ino)?;
        let end = blocks.end.min(self.geometry.blocks_for(inode.size));
        let places = self
            .locate(&inode, blocks.start..end)?
            .into_iter()
            .flatten();
        // Looking at those that are there keeps them, so that this comes to an end.
        let absent =
            |&place: &Block| self.state.cache.get(place).is_none() && !self.state.cache.has(place);
        let missing: Vec<_> = places.filter(absent).collect();
        ensure!(missing.is_empty(), Stop::Miss(missing, Content::Data));
        Ok(())
    }

    pub fn write(&mut self, inode: &mut Inode, offset: Bytes, data: &[u8]) -> Attempt {
        self.check_size(offset)?;
        let bytes = offset..offset + Bytes::of(data);
        self.check_size(bytes.end)?;
        self.clear(inode, inode.size..offset)?;
        let class = self.class_of(inode)?;
        let mut blocks = self.geometry.blocks_of(&bytes);
        while !blocks.is_empty() {
            let span = self.span(inode, blocks.clone())?;
            let run = match span.run() {
                Some(run) => run,
                None => {
                    let (run, class) =
                        self.place(inode, class, blocks.start..blocks.start + span.len)?;
                    self.take(inode, run, class)?;
                    self.map(inode, blocks.start, run)?;
                    run
                }
            };
            for (place, block) in run.blocks().zip(&mut blocks) {
                let (in_block, in_data) = self.overlap(block, &bytes);
                if in_block.len() == self.geometry.block_size {
                    self.data.insert(
                        place,
                        (inode.ino, self.state.cache.buffer_with(&data[in_data])),
                    );
                    continue;
                }
                if span.start.is_none() {
                    self.data
                        .insert(place, (inode.ino, self.state.cache.buffer_with(&[])));
                }
                self.edit_data(inode.ino, place)?[in_block].copy_from_slice(&data[in_data]);
            }
        }
        inode.size = inode.size.max(bytes.end);
        Ok(())
    }

    /// Zeroes `bytes`, as far as they lie in a block that starts before them.
    pub fn clear(&mut self, inode: &Inode, bytes: Range<Bytes>) -> Attempt {
        let block = self.geometry.block_at(bytes.start);
        if bytes.is_empty() || bytes.start == self.geometry.bytes(block) {
            return Ok(());
        }
        match self.span(inode, block..block + 1)?.start {
            Some(place) => self.clear_part(inode.ino, place, self.overlap(block, &bytes).0),
            None => Ok(()),
        }
    }

    fn clear_part(&mut self, ino: Ino, place: Block, part: Range<usize>) -> Attempt {
        let is_clear = |content: Buf| content[part.clone()].iter().all(|&byte| byte == 0);
        if !part.is_empty() && !self.data(place).is_some_and(is_clear) {
            self.edit_data(ino, place)?[part].fill(0);
        }
        Ok(())
    }

    /// Makes the claimed `run` the file's blocks from `first` on. Of those, only `written` was.
    pub fn adopt(
        &mut self,
        inode: &mut Inode,
        first: u64,
        run: Run,
        written: &Range<Bytes>,
    ) -> Attempt {
        let last = first + run.len() - 1;
        let (head, tail) = (
            self.overlap(first, written).0.start,
            self.overlap(last, written).0.end,
        );
        let size = self.geometry.block_size;
        // An ordinary write may have filled the hole since it was claimed.
        let replaced = self.locate(inode, first..last + 1)?;
        for (index, part) in [(0, 0..head), (run.len() - 1, tail..size)] {
            match replaced[index as usize] {
                Some(old) if !part.is_empty() => {
                    let old = self.data(old).ok_or(Stop::Miss(vec![old], Content::Data))?;
                    self.edit_data(inode.ino, run.start + index)?[part.clone()]
                        .copy_from_slice(&old[part]);
                }
                _ => self.clear_part(inode.ino, run.start + index, part)?,
            }
        }
        for old in replaced.into_iter().flatten() {
            self.free(inode, Run::new(old, 1))?;
        }
        let class = self.class_of(inode)?;
        for (zone, part) in self.geometry.split(run) {
            self.state.space.unclaim(zone, part, self.geometry);
        }
        self.take(inode, run, class)?;
        self.map(inode, first, run)
    }

    /// Sets the size. If blocks remain to be freed, the file is left in `trimming`.
    pub fn resize(&mut self, mut inode: Inode, size: Bytes) -> Attempt<bool> {
        self.check_size(size)?;
        self.clear(&inode, inode.size..size)?;
        let shrinks = size < inode.size;
        inode.size = size;
        if shrinks {
            self.state.space.set_growing(inode.ino, None);
        }
        let unfinished = shrinks && !self.trim(&mut inode)?;
        if unfinished && inode.links > 0 {
            self.add_orphan(&mut inode);
        }
        self.put(&inode)?;
        if unfinished {
            self.state.trimming.insert(inode.ino, Trimming::UnderWay);
        }
        Ok(unfinished)
    }
}
