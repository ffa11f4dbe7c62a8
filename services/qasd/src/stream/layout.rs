//! Where on the disk each packet of a stream lies.

use std::ops::Range;

use qasd_api::{Extent, Result};
use units::{Bytes, Direction};

use crate::invalid;
use crate::region::Region;

/// They take 24 MiB, and describe 64 GiB even if no two blocks of 64 KiB are neighbours.
const MAX_EXTENTS: usize = 1 << 20;

pub struct Layout {
    region: Region,
    direction: Direction,
    packet: Bytes,
    /// In order, with positions on the whole disk.
    extents: Vec<Extent>,
    known: Bytes,
    complete: bool,
}

/// One packet's worth of a layout.
#[derive(Debug, PartialEq, Eq)]
pub struct Place {
    /// Less than a packet only at the end, and zero beyond it.
    pub size: Bytes,

    pub last: bool,
}

impl Layout {
    pub fn new(region: Region, direction: Direction, packet: Bytes) -> Self {
        Self {
            region,
            direction,
            packet,
            extents: Vec::new(),
            known: Bytes::ZERO,
            complete: false,
        }
    }

    /// Takes all of the extents, or none.
    pub fn extend(&mut self, extents: &[Extent], up_to: Bytes, complete: bool) -> Result<()> {
        if self.complete || up_to < self.known {
            return Err(invalid(
                "a layout can only grow, and only until it is complete",
            ));
        }
        if self.extents.len() + extents.len() > MAX_EXTENTS {
            return Err(invalid(format!(
                "a stream can have at most {MAX_EXTENTS} extents"
            )));
        }
        let kept = self.extents.len().saturating_sub(1);
        let mut tail = self.extents[kept..].to_vec();
        for extent in extents {
            let at = self.region.locate(extent.at, extent.size)?;
            self.append(&mut tail, Extent { at, ..*extent })?;
        }
        if self.direction == Direction::Write && tail.last().map_or(Bytes::ZERO, end) < up_to {
            return Err(invalid("a recording's layout cannot have a hole"));
        }
        self.extents.splice(kept.., tail);
        (self.known, self.complete) = (up_to, complete);
        Ok(())
    }

    fn append(&self, extents: &mut Vec<Extent>, next: Extent) -> Result<()> {
        let covered = extents.last().map_or(Bytes::ZERO, end);
        let aligned = next.offset.is_multiple_of(self.region.sector);
        let finite = next.offset.checked_add(next.size).is_some();
        if next.offset < covered.max(self.known) || !aligned || !finite {
            return Err(invalid("extents must be in order, and in whole sectors"));
        }
        if self.direction == Direction::Write && next.offset > covered {
            return Err(invalid("a recording's layout cannot have a hole"));
        }
        match extents.last_mut() {
            Some(last) if next.offset == covered && next.at == last.at + last.size => {
                last.size += next.size;
            }
            _ => extents.push(next),
        }
        Ok(())
    }

    /// The packet that begins at `offset`, unless the layout has yet to get there.
    pub fn place(&self, offset: Bytes) -> Option<Place> {
        let left = self.known.saturating_sub(offset);
        if left < self.packet && !self.complete {
            return None;
        }
        Some(Place {
            size: left.min(self.packet),
            last: self.complete && left <= self.packet,
        })
    }

    /// The parts of `range` that are on the disk, in order.
    pub fn runs(&self, range: Range<Bytes>) -> impl Iterator<Item = Extent> {
        let first = (self.extents).partition_point(|extent| end(extent) <= range.start);
        self.extents[first..].iter().map_while(move |extent| {
            let (from, to) = (extent.offset.max(range.start), end(extent).min(range.end));
            (from < to).then(|| Extent {
                offset: from,
                at: extent.at + (from - extent.offset),
                size: to - from,
            })
        })
    }
}

fn end(extent: &Extent) -> Bytes {
    extent.offset + extent.size
}
