//! Where on the disk each packet of a stream lies.

use qasd_api::{Extent, Result};
use units::{Bytes, Direction};

use crate::invalid;
use crate::region::Region;

/// They take 24 MiB, and describe 64 GiB even if no two blocks of 64 KiB are neighbours.
const MOST_EXTENTS: usize = 1 << 20;

pub struct Layout {
    region: Region,
    direction: Direction,
    packet: Bytes,
    /// In order, with positions on the whole disk. No two have a packet in common.
    extents: Vec<Extent>,
    known: Bytes,
    complete: bool,
}

/// One packet's worth of a layout.
#[derive(Debug, PartialEq, Eq)]
pub struct Place {
    /// Less than a packet only at the end, and zero beyond it.
    pub size: Bytes,
    /// The part of the packet that is on the disk, with its offset in the packet.
    pub run: Option<Extent>,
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
        if self.extents.len() + extents.len() > MOST_EXTENTS {
            return Err(invalid(format!(
                "a stream can have at most {MOST_EXTENTS} extents"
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
            Some(_) if next.offset.round_down(self.packet) < covered => {
                return Err(invalid(format!(
                    "the {} around byte {} are not one run on the disk; use smaller requests",
                    self.packet, next.offset.0
                )));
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
        let size = left.min(self.packet);
        // A recording pads its end, as far as its extents allow.
        let reach = match self.direction {
            Direction::Read => size.round_up(self.region.sector),
            Direction::Write => self.packet,
        };
        let limit = Bytes(offset.0.saturating_add(reach.0));
        let first = self.extents.partition_point(|extent| end(extent) <= offset);
        let run = self.extents.get(first).and_then(|extent| {
            let (from, to) = (extent.offset.max(offset), end(extent).min(limit));
            (from < to).then(|| Extent {
                offset: from - offset,
                at: extent.at + (from - extent.offset),
                size: to - from,
            })
        });
        let last = self.complete && left <= self.packet;
        Some(Place { size, run, last })
    }
}

fn end(extent: &Extent) -> Bytes {
    extent.offset + extent.size
}
