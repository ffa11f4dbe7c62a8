//! From a device to a running engine, and back.

use std::sync::{Arc, Mutex};

use platform::Monitor;
use units::Bytes;
use zerocopy::{FromZeros, IntoBytes};

use super::{Cache, Engine, Limits, State};
use crate::device::Blocks;
use crate::disk::features::{JOURNAL, NEEDS_RECOVERY};
use crate::disk::geometry::Geometry;
use crate::disk::group::{self, Descriptor};
use crate::disk::superblock::{self, CLEAN, HAS_ERRORS, Superblock};
use crate::error::{damaged, ensure, invalid};
use crate::journal::Journal;
use crate::runs::Run;
use crate::tx::Space;
use crate::{BlockDevice, Error, Ino, Kind, MountOptions, Result, Timestamp, lock};

/// The device's superblock, if it has the magic number.
pub fn read_superblock(device: &dyn BlockDevice) -> Result<Superblock> {
    let size = device.sector_size().as_usize().max(2 * superblock::OFFSET);
    ensure!(device.size().as_usize() >= size, Error::NotAVolume);
    let mut head = vec![0; size];
    device.read(&mut [(Bytes::ZERO, &mut head)])?;
    let superblock = Superblock::read(&head);
    ensure!(superblock.magic == superblock::MAGIC, Error::NotAVolume);
    Ok(superblock)
}

impl Engine {
    /// An engine without a journal, on a volume that `superblock` describes.
    pub fn new(
        device: Arc<dyn BlockDevice>,
        superblock: Superblock,
        options: &MountOptions,
    ) -> Result<Self> {
        superblock.check_features()?;
        let geometry = Geometry::new(&superblock)?;
        let (block, sector) = (geometry.bytes(1), device.sector_size());
        ensure!(
            block.is_multiple_of(sector),
            invalid!(
                "the volume's blocks of {block} are smaller than the disk's sectors of {sector}"
            )
        );
        let (size, room) = (geometry.bytes(geometry.blocks), device.size());
        ensure!(
            size <= room,
            damaged!("it has {size}, but its device only {room}")
        );

        let disk = Blocks::new(device, geometry.block_size);
        let head = disk.read_one(geometry.superblock())?;
        let table = disk.read(geometry.descriptor_table().blocks())?.concat();
        let mut descriptors = vec![Descriptor::new_zeroed(); table.len() / size_of::<Descriptor>()];
        descriptors.as_mut_bytes().copy_from_slice(&table);

        let in_blocks = |size: Bytes| geometry.blocks_for(size) as usize;
        // The last quarter is for I/O in flight, the journal's images, and the books on all this.
        let cache = in_blocks(options.cache.max(Bytes::mib(1))) / 4 * 3;
        Ok(Self {
            fixed: group::fixed_blocks(&geometry, &descriptors)?,
            limits: Limits {
                cache,
                read_ahead: (cache / 12).min(in_blocks(Bytes::mib(4))),
                dirty_data: (cache / 4).min(in_blocks(Bytes::mib(8))),
                commit: cache / 4,
                commit_interval: options.commit_interval,
                keeps_commits_small: false.into(),
                small: in_blocks(Bytes::mib(1)),
            },
            state: Monitor::new(State {
                cache: Cache::new(cache, geometry.block_size),
                space: Space::new(&geometry, superblock, descriptors),
                read_only: None,
                sleepers: Default::default(),
                dirty: Default::default(),
                open: Default::default(),
                trimming: Default::default(),
                chores: Default::default(),
                commits: Default::default(),
            }),
            journal: Mutex::new(None),
            geometry,
            disk,
            head,
        })
    }

    /// Reads and checks all that a mount relies on. It writes nothing.
    fn load(
        device: &Arc<dyn BlockDevice>,
        options: &MountOptions,
    ) -> Result<(Self, Option<Journal>)> {
        let superblock = read_superblock(&**device)?;
        let journal_ino = (superblock.has(JOURNAL)).then(|| Ino(superblock.journal_inode.get()));
        let mut engine = Self::new(device.clone(), superblock, options)?;
        let Some(ino) = journal_ino else {
            return Ok((engine, None));
        };
        let runs = engine.journal_runs(ino)?;
        for &run in &runs {
            ensure!(
                !engine.fixed.overlaps(run),
                damaged!("the journal overlaps itself")
            );
            engine.fixed.insert(run);
        }
        let journal = Journal::open(&engine.disk, &runs)?;
        engine.limits.commit = engine.limits.commit.min(journal.len() / 4);
        Ok((engine, Some(journal)))
    }

    fn journal_runs(&self, ino: Ino) -> Result<Vec<Run>> {
        let inode = self.inspect(|tx| tx.any_inode(ino))?;
        let len = self.geometry.block_at(inode.size);
        let malformed = || damaged!("the journal's inode is malformed");
        ensure!(
            inode.kind == Kind::File && len < self.geometry.blocks,
            malformed()
        );
        let (mut runs, mut next) = (Vec::new(), 0);
        while next < len {
            let span = self.inspect(|tx| tx.span(&inode, next..len))?;
            runs.push(span.run().ok_or_else(malformed)?);
            next += span.len;
        }
        Ok(runs)
    }

    pub fn mount(device: Arc<dyn BlockDevice>, options: &MountOptions) -> Result<Self> {
        let (mut engine, mut journal) = Self::load(&device, options)?;
        let superblock = engine.state().space.superblock().clone();
        if let Some(log) = &mut journal {
            let replay = log.scan(&engine.disk, engine.geometry.blocks)?;
            if superblock.has(NEEDS_RECOVERY) && !replay.is_empty() {
                ensure!(
                    !options.read_only,
                    invalid!("the journal must be replayed, so mount the volume writable once")
                );
                replay.apply(&engine.disk)?;
                log.close(&engine.disk)?;
                let geometry = engine.geometry;
                (engine, journal) = Self::load(&device, options)?;
                ensure!(
                    engine.geometry.block_size == geometry.block_size,
                    damaged!("the journal changed the block size")
                );
            }
        }
        let root = engine.inspect(|tx| tx.any_inode(Ino::ROOT))?;
        ensure!(
            root.kind == Kind::Directory,
            damaged!("its root is no directory")
        );

        let mut state = engine.state();
        let mut superblock = state.space.superblock().clone();
        if superblock.state & HAS_ERRORS != 0 {
            log::warn!("damage was found on the volume earlier; e2fsck can repair it");
        }
        if options.read_only {
            state.read_only = Some("it was mounted so".into());
        } else if superblock.state & CLEAN == 0 {
            state.read_only =
                Some("it was cut off while unprotected by a journal; run e2fsck".into());
        } else {
            superblock.mounted_at.set(Timestamp::now().seconds as u32);
            superblock
                .mounts
                .set(superblock.mounts.get().saturating_add(1));
            superblock.set(NEEDS_RECOVERY, journal.is_some());
            state.space.reset_superblock(superblock.clone());
            drop(state);
            engine.start(&superblock, journal)?;
            return Ok(engine);
        }
        drop(state);
        Ok(engine)
    }

    fn start(&self, superblock: &Superblock, mut journal: Option<Journal>) -> Result {
        if let Some(journal) = &mut journal {
            // A log that was not to be replayed must be gone before the flag says otherwise.
            journal.close(&self.disk)?;
        }
        self.write_superblock(superblock)?;
        *lock(&self.journal) = journal;
        // One bad orphan is no reason to keep all other files from their owners.
        if let Err(error) = self.trim_orphans() {
            log::warn!("an interrupted deletion or truncation was not finished: {error}");
        }
        Ok(())
    }

    /// Finishes the deletions and truncations that the list of orphans holds.
    fn trim_orphans(&self) -> Result {
        let mut outcome = Ok(());
        for ino in self.inspect(|tx| tx.orphans())? {
            outcome = outcome.and(self.trim(ino));
        }
        outcome
    }

    /// Leaves the volume clean. Files that were removed while open are deleted now.
    pub fn unmount(&self) -> Result {
        if self.state().read_only.is_some() {
            return Ok(self.state().commits.check()?);
        }
        self.state().open.clear();
        let trimmed = self.trim_orphans();
        self.state().read_only = Some("it is unmounted".into());
        self.checkpoint()?;
        if let Some(mut journal) = lock(&self.journal).take() {
            journal.close(&self.disk)?;
            let mut superblock = self.state().space.superblock().clone();
            superblock.set(NEEDS_RECOVERY, false);
            self.write_superblock(&superblock)?;
        }
        trimmed
    }
}
