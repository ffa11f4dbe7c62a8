//! The books on free space: the superblock, the group descriptors, and what only memory knows.
//!
//! A block that is free in its bitmap may still not be handed out. It may be *claimed* for a
//! recording. Or it is *in limbo*: its freeing is not yet committed, so that a power cut would give
//! it back to its file, or a stream that *pinned* the file may still use it. Beyond that, a number
//! of blocks are *promised* to claims, without saying which.

use std::collections::{BTreeMap, BTreeSet};
use std::mem;
use std::ops::Range;

use zerocopy::IntoBytes;

use crate::Ino;
use crate::device::Buf;
use crate::disk::geometry::{Geometry, Zone};
use crate::disk::group::{Class, Descriptor, ZONES_PER_GROUP};
use crate::disk::superblock::{HAS_ERRORS, Superblock};
use crate::runs::{Block, Run, RunSet};

/// Keeps the blocks that a file has, or gets later, from being reused, unless it is narrowed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Pin {
    ino: Ino,
    serial: u64,
}

/// Freed blocks, with a pin that is newer than all that may use them.
type Freed = (Pin, Run);

#[derive(Clone, Copy, Default)]
struct ZoneState {
    /// The class that claims give it, before any of their blocks is part of a file.
    claimed_as: Option<Class>,
    /// The smallest unit for which a search was in vain, as a power of two.
    lacks: Option<u8>,
}

enum Undo {
    Superblock(Box<Superblock>),
    Descriptor(usize, Descriptor),
    Cursor(Class, Block),
    Growing(Ino, Option<Run>),
    Unclaim(Run, Option<Class>),
    Free,
}

pub struct Space {
    pub promised: u64,
    superblock: Superblock,
    descriptors: Vec<Descriptor>,
    zones: Vec<[ZoneState; ZONES_PER_GROUP]>,
    /// Where the last allocation of each class ended.
    cursors: [Block; Class::COUNT],
    /// Whether all zones of each class are known to be full, but for the one at its cursor.
    crowded: [bool; Class::COUNT],
    /// The larger block that each class is cutting up, for want of a zone of its own.
    loans: [Option<Run>; Class::COUNT],
    /// The large block that each open file has last written to, and is likely to fill.
    growing: BTreeMap<Ino, Run>,
    claimed: RunSet,
    /// Where claims have begun large blocks of their files that have no part on the disk yet.
    homes: Vec<(Pin, u64, Block)>,
    limbo: RunSet,
    uncommitted: Vec<Freed>,
    committing: Vec<Freed>,
    pinned: Vec<Freed>,
    /// With the only blocks that each still needs, once that is known.
    pins: BTreeMap<Pin, Option<RunSet>>,
    next_serial: u64,
    undo: Vec<Undo>,
    /// Indexes into the descriptors' table.
    dirty_table_blocks: BTreeSet<usize>,
    superblock_is_dirty: bool,
}

impl Space {
    pub fn new(
        geometry: &Geometry,
        mut superblock: Superblock,
        descriptors: Vec<Descriptor>,
    ) -> Self {
        // Linux does not keep the totals up to date in the journal.
        let total = |count: fn(&Descriptor) -> u16| {
            descriptors[..geometry.groups]
                .iter()
                .map(|each| u32::from(count(each)))
                .sum()
        };
        superblock
            .free_blocks
            .set(total(|each| each.free_blocks.get()));
        superblock
            .free_inodes
            .set(total(|each| each.free_inodes.get()));
        Self {
            promised: 0,
            superblock,
            descriptors,
            zones: vec![Default::default(); geometry.groups],
            cursors: [geometry.group(0).start; Class::COUNT],
            crowded: [false; Class::COUNT],
            loans: [None; Class::COUNT],
            growing: BTreeMap::new(),
            claimed: RunSet::default(),
            homes: Vec::new(),
            limbo: RunSet::default(),
            uncommitted: Vec::new(),
            committing: Vec::new(),
            pinned: Vec::new(),
            pins: BTreeMap::new(),
            next_serial: 0,
            undo: Vec::new(),
            dirty_table_blocks: BTreeSet::new(),
            superblock_is_dirty: false,
        }
    }

    pub fn superblock(&self) -> &Superblock {
        &self.superblock
    }

    pub fn descriptor(&self, group: usize) -> &Descriptor {
        &self.descriptors[group]
    }

    pub fn cursor(&self, class: Class) -> Block {
        self.cursors[class.index()]
    }

    pub fn loan(&self, class: Class) -> Option<Run> {
        self.loans[class.index()]
    }

    pub fn class(&self, zone: Zone) -> Option<Class> {
        let claimed_as = self.zones[zone.group][zone.slot].claimed_as;
        self.descriptors[zone.group]
            .class(zone.slot)
            .max(claimed_as)
    }

    /// The free blocks that are not spoken for, with those that are about to leave limbo.
    pub fn free(&self) -> u64 {
        u64::from(self.superblock.free_blocks.get()).saturating_sub(self.spoken_for())
    }

    pub fn spoken_for(&self) -> u64 {
        self.claimed.len() + self.promised
    }

    /// The blocks that can be handed out now, to one who was promised `allowance`.
    pub fn room(&self, allowance: u64) -> u64 {
        (u64::from(self.superblock.free_blocks.get()) + allowance)
            .saturating_sub(self.spoken_for() + self.limbo.len())
    }

    /// The first part of `run` that is claimed or in limbo.
    pub fn first_held(&self, run: Run) -> Option<Run> {
        let parts = [&self.claimed, &self.limbo].map(|held| held.within(run).next());
        parts.into_iter().flatten().min_by_key(|part| part.start)
    }

    pub fn growing(&self) -> impl Iterator<Item = Run> {
        self.growing.values().copied()
    }

    pub fn may_have(&self, zone: Zone, class: Class) -> bool {
        let lacks = self.zones[zone.group][zone.slot].lacks;
        u64::from(self.descriptors[zone.group].free_blocks.get()) >= class.unit()
            && lacks.is_none_or(|order| class.unit() < 1 << order)
    }

    pub fn is_crowded(&self, class: Class) -> bool {
        self.crowded[class.index()]
    }

    pub fn note_crowded(&mut self, class: Class) {
        self.crowded[class.index()] = true;
    }

    pub fn note_lack(&mut self, zone: Zone, class: Class) {
        self.zones[zone.group][zone.slot].lacks = Some(class.unit().ilog2() as u8);
    }
}

/// Changes within a transaction.
impl Space {
    pub fn superblock_mut(&mut self) -> &mut Superblock {
        if !matches!(self.undo.first(), Some(Undo::Superblock(_))) {
            self.undo
                .insert(0, Undo::Superblock(Box::new(self.superblock.clone())));
        }
        &mut self.superblock
    }

    pub fn descriptor_mut(&mut self, group: usize) -> &mut Descriptor {
        self.undo
            .push(Undo::Descriptor(group, self.descriptors[group]));
        &mut self.descriptors[group]
    }

    pub fn note_choice(&mut self, class: Class, run: Run) {
        // A loan that was emptied meanwhile may just have gone to another class.
        for (index, loan) in self.loans.iter_mut().enumerate() {
            loan.take_if(|loan| index != class.index() && loan.intersection(run).is_some());
        }
        let old = mem::replace(&mut self.cursors[class.index()], run.end);
        self.undo.push(Undo::Cursor(class, old));
    }

    pub fn set_growing(&mut self, ino: Ino, block: Option<Run>) {
        let old = self.replace_growing(ino, block);
        self.undo.push(Undo::Growing(ino, old));
    }

    pub fn unclaim(&mut self, zone: Zone, run: Run, geometry: &Geometry) {
        self.undo.push(Undo::Unclaim(
            run,
            self.zones[zone.group][zone.slot].claimed_as,
        ));
        self.give_back(run, geometry);
    }

    pub fn put_in_limbo(&mut self, ino: Ino, run: Run) {
        self.limbo.insert(run);
        self.uncommitted.push((
            Pin {
                ino,
                serial: self.next_serial,
            },
            run,
        ));
        self.undo.push(Undo::Free);
    }

    pub fn keep(&mut self, geometry: &Geometry) {
        for change in self.undo.drain(..) {
            match change {
                Undo::Superblock(_) => self.superblock_is_dirty = true,
                Undo::Descriptor(group, _) => {
                    self.dirty_table_blocks
                        .insert(group / geometry.descriptors_per_block());
                }
                _ => {}
            }
        }
    }

    pub fn undo(&mut self, geometry: &Geometry) {
        while let Some(change) = self.undo.pop() {
            match change {
                Undo::Superblock(old) => self.superblock = *old,
                Undo::Descriptor(group, old) => {
                    self.descriptors[group] = old;
                    self.search_again(geometry.group(group), geometry);
                }
                Undo::Cursor(class, old) => self.cursors[class.index()] = old,
                Undo::Growing(ino, old) => _ = self.replace_growing(ino, old),
                Undo::Unclaim(run, class) => self.claim(geometry.zone_of(run.start), run, class),
                Undo::Free => {
                    if let Some((_, run)) = self.uncommitted.pop() {
                        self.limbo.remove(run);
                    }
                }
            }
        }
    }
}

/// Changes that are never undone.
impl Space {
    pub fn reset_superblock(&mut self, superblock: Superblock) {
        self.superblock = superblock;
    }

    pub fn set_loan(&mut self, class: Class, loan: Option<Run>) {
        self.loans[class.index()] = loan;
    }

    pub fn replace_growing(&mut self, ino: Ino, block: Option<Run>) -> Option<Run> {
        let old = self.growing.remove(&ino);
        self.growing.extend(block.map(|block| (ino, block)));
        old
    }

    /// Forgets the searches that were in vain, since `run` may be free now.
    fn search_again(&mut self, run: Run, geometry: &Geometry) {
        self.crowded.fill(false);
        for (zone, _) in geometry.split(run) {
            self.zones[zone.group][zone.slot].lacks = None;
        }
    }

    pub fn mark_damaged(&mut self) {
        self.superblock.state |= HAS_ERRORS;
        self.superblock_is_dirty = true;
    }

    /// Claims blocks of one zone.
    pub fn claim(&mut self, zone: Zone, run: Run, class: Option<Class>) {
        self.claimed.insert(run);
        let claimed_as = &mut self.zones[zone.group][zone.slot].claimed_as;
        *claimed_as = class.max(*claimed_as);
    }

    /// Ends the claim on `run`.
    pub fn give_back(&mut self, run: Run, geometry: &Geometry) {
        self.claimed.remove(run);
        self.search_again(run, geometry);
        for (zone, _) in geometry.split(run) {
            if !self.claimed.overlaps(geometry.zone(zone)) {
                self.zones[zone.group][zone.slot].claimed_as = None;
            }
        }
    }

    pub fn pin(&mut self, ino: Ino) -> Pin {
        let pin = Pin {
            ino,
            serial: self.next_serial,
        };
        self.next_serial += 1;
        self.pins.insert(pin, None);
        pin
    }

    /// Lets all blocks but `needed` be reused.
    pub fn narrow(&mut self, pin: Pin, needed: RunSet) {
        self.pins.insert(pin, Some(needed));
    }

    pub fn unpin(&mut self, pin: Pin, geometry: &Geometry) {
        self.pins.remove(&pin);
        self.homes.retain(|&(owner, ..)| owner != pin);
        self.end_limbo(geometry);
    }

    /// What the older pins of the same file need.
    fn pins_before(&self, pin: Pin) -> impl Iterator<Item = &Option<RunSet>> {
        let older = self.pins.range(Pin { serial: 0, ..pin }..pin);
        older.map(|(_, needed)| needed)
    }

    pub fn is_pinned(&self, ino: Ino) -> bool {
        let serial = u64::MAX;
        self.pins_before(Pin { ino, serial }).next().is_some()
    }

    /// Notes where the large block that starts at block `first` of the pinned file is to lie.
    pub fn set_home(&mut self, pin: Pin, first: u64, home: Block) {
        self.homes.push((pin, first, home));
    }

    /// Once a large block has a part in its file, that part tells where it lies.
    pub fn forget_homes(&mut self, ino: Ino, blocks: Range<u64>) {
        self.homes
            .retain(|(pin, first, _)| pin.ino != ino || !blocks.contains(first));
    }

    pub fn home(&self, ino: Ino, first: u64) -> Option<Block> {
        let mut homes = self.homes.iter();
        homes.find_map(|&(pin, at, home)| (pin.ino == ino && at == first).then_some(home))
    }

    fn end_limbo(&mut self, geometry: &Geometry) {
        for (pin, run) in mem::take(&mut self.pinned) {
            let needs = |only: &Option<RunSet>| only.as_ref().is_none_or(|only| only.overlaps(run));
            if self.pins_before(pin).any(needs) {
                self.pinned.push((pin, run));
                continue;
            }
            self.limbo.remove(run);
            self.search_again(run, geometry);
        }
    }

    /// Whether a commit would let blocks out of limbo.
    pub fn awaits_commit(&self) -> bool {
        !self.uncommitted.is_empty() || !self.committing.is_empty()
    }

    pub fn dirty_blocks(&self) -> usize {
        self.dirty_table_blocks.len() + usize::from(self.superblock_is_dirty)
    }

    /// Adds the changed descriptors to `metadata`, and returns the blocks that this commit frees.
    pub fn begin_commit(
        &mut self,
        geometry: &Geometry,
        metadata: &mut BTreeMap<Block, Buf>,
    ) -> Vec<Run> {
        let (table, size) = (self.descriptors.as_bytes(), geometry.block_size);
        for index in mem::take(&mut self.dirty_table_blocks) {
            let block = geometry.descriptor_table().start + index as u64;
            metadata.insert(block, table[index * size..][..size].into());
        }
        self.superblock_is_dirty = false;
        self.committing = mem::take(&mut self.uncommitted);
        self.committing.iter().map(|&(_, run)| run).collect()
    }

    pub fn end_commit(&mut self, geometry: &Geometry) {
        self.pinned.append(&mut self.committing);
        self.end_limbo(geometry);
    }
}
