//! Where a file lies on the disk, for those who move its data themselves (Reuther 2006, 4.2.2).

use std::ops::{Bound, Range, RangeBounds};

use units::Bytes;

use crate::error::{damaged, ensure};
use crate::runs::Run;
use crate::tx::Pin;
use crate::{File, MAX_BLOCK_SIZE, Result};

/// A part of a file that is in one piece on the disk, or is a hole.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Extent {
    /// In the file.
    pub offset: Bytes,
    pub length: Bytes,
    /// On the device. A hole is nowhere, and reads as zeros.
    pub disk: Option<Bytes>,
}

impl Extent {
    pub fn end(&self) -> Bytes {
        self.offset + self.length
    }
}

/// Extents that follow each other in the file.
#[derive(Debug, Default)]
pub(super) struct ExtentList(pub Vec<Extent>);

impl ExtentList {
    pub fn push(&mut self, next: Extent) {
        match self.0.last_mut() {
            Some(last) if last.disk.map(|disk| disk + last.length) == next.disk => {
                last.length += next.length
            }
            _ => self.0.push(next),
        }
    }

    pub fn within(&self, range: Range<Bytes>) -> impl Iterator<Item = Extent> {
        let first = self.0.partition_point(|extent| extent.end() <= range.start);
        self.0[first..].iter().map_while(move |extent| {
            let (start, end) = (extent.offset.max(range.start), extent.end().min(range.end));
            (start < end).then(|| Extent {
                offset: start,
                length: end - start,
                disk: extent.disk.map(|disk| disk + (start - extent.offset)),
            })
        })
    }

    pub fn largest_request(&self) -> Bytes {
        let stored = || self.0.iter().filter(|extent| extent.disk.is_some());
        // The highest bit in which two offsets differ is the largest size that parts them.
        let parting =
            |(a, b): (&Extent, &Extent)| Bytes(1 << ((a.end().0 - 1) ^ b.offset.0).ilog2());
        stored()
            .zip(stored().skip(1))
            .map(parting)
            .fold(MAX_BLOCK_SIZE, Bytes::min)
    }
}

/// A file whose blocks are not reused, even if it is truncated or removed.
#[derive(Debug)]
pub(super) struct Pinned {
    pub file: File,
    pub pin: Pin,
}

impl Pinned {
    pub fn new(file: &File) -> Self {
        let pin = file.engine().state().space.pin(file.ino());
        Self {
            file: file.clone(),
            pin,
        }
    }

    /// Where the file's `blocks` lie. The disk has all that was written to them.
    pub fn survey(&self, blocks: Range<u64>) -> Result<ExtentList> {
        let (engine, ino) = (self.file.engine(), self.file.ino());
        let geometry = &engine.geometry;
        let (mut list, mut next, mut stored) = (ExtentList::default(), blocks.start, 0);
        while next < blocks.end {
            let span = engine.inspect(|tx| {
                let inode = tx.regular_file(ino)?;
                let span = tx.span(&inode, next..blocks.end)?;
                ensure!(
                    stored <= geometry.blocks,
                    damaged!("{ino} has more blocks than the volume")
                );
                Ok(span)
            })?;
            list.push(Extent {
                offset: geometry.bytes(next),
                length: geometry.bytes(span.len),
                disk: span.start.map(|start| geometry.bytes(start)),
            });
            stored += span.start.map_or(0, |_| span.len);
            next += span.len;
        }
        engine.write_back(ino)?;
        Ok(list)
    }
}

impl Drop for Pinned {
    fn drop(&mut self) {
        let engine = self.file.engine();
        engine.state().space.unpin(self.pin, &engine.geometry);
    }
}

/// Where a file lay when it was asked. While this lives, no other file gets those blocks.
///
/// Extents are whole blocks of the volume, so the last may reach past the file's size. No method
/// waits or takes a lock.
#[derive(Debug)]
pub struct Extents {
    list: ExtentList,
    file_size: Bytes,
    _pinned: Pinned,
}

impl File {
    /// Lists the extents that hold `range`, up to the file's end, after writing cached data to them.
    pub fn extents(&self, range: impl RangeBounds<Bytes>) -> Result<Extents> {
        self.check_readable()?;
        let pinned = Pinned::new(self);
        let file_size = self
            .engine()
            .inspect(|tx| tx.regular_file(self.ino()))?
            .size;
        let after = |offset: &Bytes| Bytes(offset.0.saturating_add(1));
        let start = match range.start_bound() {
            Bound::Included(start) => *start,
            Bound::Excluded(start) => after(start),
            Bound::Unbounded => Bytes::ZERO,
        };
        let end = match range.end_bound() {
            Bound::Included(end) => after(end).min(file_size),
            Bound::Excluded(end) => file_size.min(*end),
            Bound::Unbounded => file_size,
        };
        let geometry = &self.engine().geometry;
        let list = pinned.survey(geometry.blocks_of(&(start..end)))?;
        // Otherwise one who may only read could hold on to all that others write to the file and free.
        let run = |extent: &Extent| {
            let first = geometry.block_at(extent.disk?);
            Some(Run::new(first, geometry.blocks_for(extent.length)))
        };
        let needed = list.0.iter().filter_map(run).collect();
        self.engine().state().space.narrow(pinned.pin, needed);
        Ok(Extents {
            list,
            file_size,
            _pinned: pinned,
        })
    }
}

impl Extents {
    pub fn file_size(&self) -> Bytes {
        self.file_size
    }

    /// In the order of the file, with its holes.
    pub fn as_slice(&self) -> &[Extent] {
        &self.list.0
    }

    /// The extents of `range`, cut to it.
    pub fn within(&self, range: Range<Bytes>) -> impl Iterator<Item = Extent> {
        self.list.within(range)
    }

    /// The largest power of two, up to 4 MiB, at which each aligned request is one disk request.
    ///
    /// It is at least the block size of a file that we wrote without holes.
    pub fn largest_request(&self) -> Bytes {
        self.list.largest_request()
    }
}
