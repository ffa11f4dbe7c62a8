//! Space for a recording, chosen before it starts (Reuther 2006, 4.2.2).
//!
//! A claim exists only in memory, so a power cut leaves nothing to clean up, and no block is part
//! of a file before its data is there.

use std::ops::Range;
use std::sync::Mutex;

use units::Bytes;

use super::extents::{ExtentList, Pinned};
use crate::disk::inode::Inode;

use crate::error::{ensure, invalid};
use crate::runs::{Run, RunSet};
use crate::tx::{Attempt, Tx};
use crate::{Error, Extent, File, Result, Timestamp, lock};

/// The most blocks that one transaction attaches.
const ATTACH_STEP: u64 = 256;

/// A place on the disk for each byte in a range of a file. Dropping it gives back what is unused.
///
/// Where the file has data, that is the place. Where it has none, blocks are set aside that nobody
/// else can get, with the indirect blocks that they will need. The holder writes to those places,
/// and then calls [`attach`](Self::attach).
#[derive(Debug)]
pub struct Claim {
    pinned: Pinned,
    /// Never held across I/O. It is taken after the engine's lock, or alone.
    ledger: Mutex<Ledger>,
    /// Held by the one who extends the claim.
    extending: Mutex<()>,
}

#[derive(Debug, Default)]
struct Ledger {
    /// The blocks of the file that it covers.
    blocks: Range<u64>,
    places: ExtentList,
    /// The blocks that are set aside, and not yet part of the file.
    unattached: RunSet,
    /// Its share of the blocks that the volume has promised.
    promised: u64,
    /// Those of them that no part of its range has been counted against.
    spare: u64,
    /// The indirect blocks that it was ever promised.
    tables: u64,
}

impl File {
    /// Claims `range`, widened to whole blocks of the volume, or says what is needed and free.
    pub fn claim(&self, range: Range<Bytes>) -> Result<Claim> {
        self.change(|tx, inode| {
            if range.start < inode.size {
                inode.check_rewritable()?;
            }
            Ok(tx.check_size(range.start)?)
        })?;
        Claim::new(self, range, 0)
    }
}

impl Claim {
    /// Takes over so many blocks that have been `promised`, and asks only for what it needs beyond them.
    pub(super) fn new(file: &File, range: Range<Bytes>, promised: u64) -> Result<Self> {
        let first = file.engine().geometry.block_at(range.start);
        let claim = Self {
            pinned: Pinned::new(file),
            ledger: Mutex::new(Ledger {
                blocks: first..first,
                promised,
                spare: promised,
                ..Ledger::default()
            }),
            extending: Mutex::new(()),
        };
        claim.extend(range.end)?;
        Ok(claim)
    }

    /// What it covers. This never waits for the disk.
    pub fn range(&self) -> Range<Bytes> {
        let (blocks, geometry) = (
            &lock(&self.ledger).blocks,
            &self.pinned.file.engine().geometry,
        );
        geometry.bytes(blocks.start)..geometry.bytes(blocks.end)
    }

    /// The places for `range`, as far as it is claimed. This never waits for the disk.
    pub fn within(&self, range: Range<Bytes>) -> Vec<Extent> {
        lock(&self.ledger).places.within(range).collect()
    }

    /// Claims all up to `end`, or nothing more.
    pub fn extend(&self, end: Bytes) -> Result {
        let _alone = lock(&self.extending);
        let (file, old) = (&self.pinned.file, lock(&self.ledger).blocks.clone());
        let geometry = &file.engine().geometry;
        let new = old.end..geometry.blocks_for(end);
        if new.is_empty() {
            return Ok(());
        }
        file.engine().inspect(|tx| Ok(tx.check_size(end)?))?;
        let survey = self.pinned.survey(new.clone())?;
        let holes = survey.0.iter().filter(|extent| extent.disk.is_none());
        let data: u64 = holes.map(|hole| geometry.blocks_for(hole.length)).sum();

        let tables = match data {
            0 => 0,
            _ => geometry.most_tables(new.end - old.start) - lock(&self.ledger).tables,
        };
        let mut addition = Ledger {
            promised: data + tables,
            ..Ledger::default()
        };
        // Counting first means that of two rivals for the last space, one gets it.
        file.engine().allocate(|tx| {
            file.begin_change(tx)?;
            let mut ledger = lock(&self.ledger);
            let covered = ledger.spare.min(addition.promised);
            tx.promise(addition.promised - covered)?;
            ledger.spare -= covered;
            ledger.promised -= covered;
            Ok(())
        })?;

        let placed = survey
            .0
            .into_iter()
            .try_for_each(|extent| self.place(extent, &mut addition));
        if let Err(error) = placed {
            self.give_back(&addition);
            return Err(error);
        }
        let mut ledger = lock(&self.ledger);
        ledger.blocks.end = new.end;
        ledger.promised += addition.promised;
        ledger.tables += tables;
        addition
            .unattached
            .iter()
            .for_each(|run| ledger.unattached.insert(run));
        addition
            .places
            .0
            .into_iter()
            .for_each(|extent| ledger.places.push(extent));
        Ok(())
    }

    /// Adds the places of `extent` to `ledger`. For a hole, it turns promised blocks into chosen ones.
    fn place(&self, extent: Extent, ledger: &mut Ledger) -> Result {
        if extent.disk.is_some() {
            ledger.places.push(extent);
            return Ok(());
        }
        let geometry = &self.pinned.file.engine().geometry;
        let mut hole = geometry.blocks_of(&(extent.offset..extent.end()));
        while !hole.is_empty() {
            // Nothing is written yet, so this need not wait for room in a commit.
            let run = self.pinned.file.engine().allocate(|tx| {
                let inode = self.pinned.file.begin_change(tx)?;
                (tx.allowance, tx.privileged) = (ledger.promised, true);
                tx.set_aside(&inode, self.pinned.pin, hole.clone())
            })?;
            ledger.promised -= run.len();
            ledger.unattached.insert(run);
            ledger.places.push(Extent {
                offset: geometry.bytes(hole.start),
                length: geometry.bytes(run.len()),
                disk: Some(geometry.bytes(run.start)),
            });
            hole.start += run.len();
        }
        Ok(())
    }

    /// Makes `written` part of the file, which grows to hold it. The writes to it have finished.
    ///
    /// What is never attached stays a hole. The next commit makes it durable, and flushes the data
    /// before the metadata. Where `written` covers only part of a new block, the rest is zeroed, so
    /// no write to that rest may have started.
    pub fn attach(&self, written: Range<Bytes>) -> Result {
        self.attach_all(&written, written.end, Timestamp::now())
    }

    /// As [`attach`](Self::attach), for one who has also written zeros up to the end of the last
    /// block of the volume's size. That block is then neither read nor written again.
    ///
    /// The file counts as `modified` at that time, which is when its writer was told so.
    pub fn attach_padded(&self, written: Range<Bytes>, modified: Timestamp) -> Result {
        let geometry = &self.pinned.file.engine().geometry;
        let padded = geometry.bytes(geometry.blocks_of(&written).end);
        self.attach_all(&(written.start..padded), written.end, modified)
    }

    /// Attaches `written`, and lets the file grow to `size` at most.
    fn attach_all(&self, written: &Range<Bytes>, size: Bytes, modified: Timestamp) -> Result {
        let (file, claimed) = (&self.pinned.file, self.range());
        if written.is_empty() {
            return Ok(());
        }
        ensure!(
            claimed.start <= written.start && written.end <= claimed.end,
            invalid!(
                "bytes {} to {} are not claimed",
                written.start.0,
                written.end.0
            )
        );
        let geometry = &file.engine().geometry;
        let mut blocks = geometry.blocks_of(written);
        for place in self.within(geometry.bytes(blocks.start)..geometry.bytes(blocks.end)) {
            let first = geometry.block_at(place.disk.unwrap_or_default());
            let mut rest = Run::new(first, geometry.blocks_for(place.length));
            while rest.len() > 0 {
                let step = rest.first(ATTACH_STEP);
                file.engine().forget_cached(file.ino(), step);
                let len = file.change(|tx, mut inode| {
                    (inode.modified, inode.changed) = (modified, inode.changed.max(modified));
                    self.attach_step(tx, inode, blocks.start, step, written, size)
                })?;
                (blocks.start, rest.start) = (blocks.start + len, rest.start + len);
            }
        }
        // Parts of blocks that had to be zeroed must not linger in the cache.
        file.engine().write_back(file.ino())
    }

    /// Attaches the start of `run` as the file's blocks from `first` on, and says how much.
    fn attach_step(
        &self,
        tx: &mut Tx,
        mut inode: Inode,
        first: u64,
        run: Run,
        written: &Range<Bytes>,
        size: Bytes,
    ) -> Attempt<u64> {
        let mut ledger = lock(&self.ledger);
        (tx.allowance, tx.privileged) = (ledger.promised, true);
        tx.clear(&inode, inode.size..written.start)?;
        let span = tx.span(&inode, first..first + run.len())?;
        let mut run = run.first(span.len);
        let room = tx.room();
        if span.start != Some(run.start) {
            let own = ledger.unattached.within(run).next();
            run = own
                .filter(|own| own.start == run.start)
                .ok_or(Error::Stale)?;
            tx.adopt(&mut inode, first, run, written)?;
        }
        inode.size = inode
            .size
            .max(size.min(tx.geometry.bytes(first + run.len())));
        let unit = tx.class_of(&inode)?.unit();
        tx.put(&inode)?;

        tx.state
            .space
            .forget_homes(inode.ino, first / unit * unit..first + run.len());
        let tables = room.saturating_sub(tx.room()).min(ledger.promised);
        ledger.promised -= tables;
        tx.state.space.promised -= tables;
        ledger.unattached.remove(run);
        Ok(run.len())
    }

    fn give_back(&self, ledger: &Ledger) {
        let engine = self.pinned.file.engine();
        let space = &mut engine.state().space;
        space.promised -= ledger.promised;
        ledger
            .unattached
            .iter()
            .for_each(|run| space.give_back(run, &engine.geometry));
    }
}

impl Drop for Claim {
    fn drop(&mut self) {
        let ledger = std::mem::take(&mut *lock(&self.ledger));
        self.give_back(&ledger);
    }
}
