//! Finding free blocks for a class, among the allocation groups (Reuther 2006, 4.1).
//!
//! The thesis gives up when no group of the right size, and no unused one, has room. We go on, from
//! the most harmless way to share a group to the least.

use super::allocate::Bitmap;
use super::{Attempt, Stop, Tx};
use crate::Error;
use crate::disk::{geometry::Zone, group::Class};
use crate::runs::{Block, Run, RunSet};

/// The zones that a search tries, in this order.
#[derive(Clone, Copy)]
enum Choice {
    Own,
    Unused,
    /// The zone changes to the larger size, under which its old blocks are as safe as before.
    NoLarger,
    /// One of the zone's larger blocks is *borrowed* whole, and cut up for this class alone.
    Larger,
    /// A block may land in the unwritten part of a larger one, whose file is not being written.
    Any,
    /// Even there, for single blocks, since space is promised by number.
    Growing,
}

impl Tx<'_> {
    /// Finds whole units of `class` in a row, `wanted` blocks at most, from `goal` on.
    pub(super) fn search(
        &mut self,
        class: Class,
        goal: Block,
        wanted: u64,
    ) -> Attempt<Option<Run>> {
        use Choice::*;
        let goal = goal.min(self.geometry.blocks - 1);
        for choice in [Own, Unused, NoLarger, Larger, Any, Growing] {
            let found = match choice {
                Own => self.search_own(class, goal, wanted)?,
                Larger => self.borrow(class, goal, wanted)?,
                Growing if class.unit() > 1 => None,
                _ => self.search_zones(class, choice, goal, wanted)?,
            };
            if let Some(run) = found {
                self.state.space.note_choice(class, run);
                return Ok(found);
            }
        }
        Ok(None)
    }

    /// A file that grows through unused zones must not look at all others for each of them.
    fn search_own(&mut self, class: Class, goal: Block, wanted: u64) -> Attempt<Option<Run>> {
        let space = &self.state.space;
        if space.is_crowded(class) {
            let last = space.cursor(class).saturating_sub(1).max(1);
            let zone = self.geometry.zone_of(last);
            if space.class(zone) != Some(class) {
                return Ok(None);
            }
            return self.search_zone(zone, class, goal, wanted, &RunSet::default());
        }
        let found = self.search_zones(class, Choice::Own, goal, wanted)?;
        if found.is_none() {
            self.state.space.note_crowded(class);
        }
        Ok(found)
    }

    fn borrow(&mut self, class: Class, goal: Block, wanted: u64) -> Attempt<Option<Run>> {
        if let Some(loan) = self.state.space.loan(class) {
            let bitmap = self.bitmap(self.geometry.zone_of(loan.start).group)?;
            if let Some(run) = self.first_fit(&bitmap, loan, class.unit(), wanted) {
                return Ok(Some(run));
            }
        }
        let loan = self.search_zones(class, Choice::Larger, goal, wanted)?;
        self.state.space.set_loan(class, loan);
        Ok(loan.map(|loan| loan.first(wanted)))
    }

    fn search_zones(
        &mut self,
        class: Class,
        choice: Choice,
        goal: Block,
        wanted: u64,
    ) -> Attempt<Option<Run>> {
        let spared = match choice {
            Choice::Any => self.state.space.growing().collect(),
            _ => RunSet::default(),
        };
        for zone in self.geometry.zones_from(self.geometry.zone_of(goal)) {
            let own = self.state.space.class(zone);
            let larger = own.filter(|own| own.unit() > class.unit());
            let (class, wanted) = match (choice, larger) {
                (Choice::Own, _) if own == Some(class) && self.is_promising(zone) => {
                    (class, wanted)
                }
                (Choice::Unused, _) if own.is_none() && self.is_promising(zone) => (class, wanted),
                (Choice::Larger, Some(larger)) => (larger, larger.unit()),
                (Choice::NoLarger, None) | (Choice::Any | Choice::Growing, _) => (class, wanted),
                _ => continue,
            };
            if self.state.space.may_have(zone, class)
                && let Some(run) = self.search_zone(zone, class, goal, wanted, &spared)?
            {
                return Ok(Some(run));
            }
        }
        Ok(None)
    }

    /// On a large volume, reading the bitmap of every nearly full group would take minutes.
    fn is_promising(&self, zone: Zone) -> bool {
        let descriptor = self.state.space.descriptor(zone.group);
        u64::from(descriptor.free_blocks.get()) >= self.geometry.group(zone.group).len() / 8
            || self.state.cache.has(descriptor.block_bitmap.get().into())
    }

    fn search_zone(
        &mut self,
        zone: Zone,
        class: Class,
        goal: Block,
        wanted: u64,
        spared: &RunSet,
    ) -> Attempt<Option<Run>> {
        let (blocks, unit) = (self.geometry.zone(zone), class.unit());
        let found = match self.bitmap(zone.group) {
            Ok(bitmap) => [goal.clamp(blocks.start, blocks.end), blocks.start]
                .into_iter()
                .flat_map(|start| spared.gaps(Run { start, ..blocks }))
                .find_map(|within| self.first_fit(&bitmap, within, unit, wanted)),
            Err(Stop::Fail(Error::Damaged(what))) => {
                self.damage = Some(what);
                None
            }
            Err(stop) => return Err(stop),
        };
        if found.is_none() && !spared.overlaps(blocks) {
            self.state.space.note_lack(zone, class);
        }
        Ok(found)
    }

    fn first_fit(&self, bitmap: &Bitmap, mut within: Run, unit: u64, wanted: u64) -> Option<Run> {
        loop {
            within.start = bitmap.find(within, false)?.next_multiple_of(unit);
            if within.start + unit > within.end {
                return None;
            }
            let free = self.free_prefix(bitmap, within.first(wanted));
            if free.len() >= unit {
                return Some(free.first(free.len() / unit * unit));
            }
            let held = self.state.space.first_held(Run {
                start: free.end,
                ..within
            });
            within.start = held
                .filter(|held| held.start == free.end)
                .map_or(free.end + 1, |held| held.end);
        }
    }

    /// As much of the start of `run` as can be handed out.
    pub(super) fn free_prefix(&self, bitmap: &Bitmap, run: Run) -> Run {
        let run = Run {
            end: bitmap.find(run, true).unwrap_or(run.end),
            ..run
        };
        Run {
            end: self
                .state
                .space
                .first_held(run)
                .map_or(run.end, |held| held.start),
            ..run
        }
    }
}
