//! Files in clients' memory (Reuther 2006, 4.3.3).
//!
//! A scheme is not told of page faults. So a mapping is read in full when it is made, and a page has
//! changed if its hash has. Mappings of the same part of a file share their memory, and see ordinary
//! writes at once. Ordinary reads see a mapping's changes once it is synced, unmapped or closed.

use std::hash::{BuildHasher, RandomState};
use std::ops::Range;
use std::sync::{Arc, Mutex, OnceLock, Weak};

use ext2::{File, Ino};
use platform::{Errno, Mapping, Memory, PAGE, Span, lock, process};
use units::Bytes;

use crate::failure::Result;

/// For all mappings together. A user whom the system does not trust gets half of each.
const MOST_MEMORY: Bytes = Bytes::gib(1);
const MOST_REGIONS: usize = 1024;
const READ_STEP: usize = 256 * PAGE;

#[derive(Default)]
pub struct Maps {
    regions: Mutex<Vec<Weak<Region>>>,
    hasher: RandomState,
}

/// A part of a file in shared memory.
struct Region {
    /// Who mapped it first.
    uid: u32,
    ino: Ino,
    range: Range<Bytes>,
    memory: Arc<Memory>,
    /// Whether the memory has been filled. It is held while that is done.
    loaded: Mutex<bool>,
    /// Of each page, as the file last had it.
    hashes: Mutex<Vec<u64>>,
    /// The file, once somebody may change it this way.
    writable: OnceLock<File>,
}

/// One client's use of a region. Dropping it writes the changes back.
pub struct Loan {
    pub asked: (u64, usize),
    region: Arc<Region>,
    maps: Arc<Maps>,
}

impl Maps {
    pub fn lend(
        self: &Arc<Self>,
        uid: u32,
        file: &File,
        offset: u64,
        size: usize,
        writable: bool,
    ) -> Result<(Loan, Mapping)> {
        let end = Bytes(offset).checked_add(Bytes(size as u64));
        let region = self.region(uid, file.ino(), Bytes(offset)..end.ok_or(Errno::INVALID)?)?;
        self.load(&region, file)?;
        if writable {
            region.writable.get_or_init(|| file.clone());
        }
        let mapping = Mapping {
            memory: Arc::clone(&region.memory),
            start: (Bytes(offset) - region.range.start).as_usize(),
        };
        let (asked, maps) = ((offset, size), Arc::clone(self));
        Ok((
            Loan {
                asked,
                region,
                maps,
            },
            mapping,
        ))
    }

    /// Shows an ordinary write to the mappings.
    pub fn wrote(&self, ino: Ino, offset: Bytes, data: &[u8]) {
        for region in self.of_file(ino) {
            region.copy_in(offset, data);
        }
    }

    pub fn resized(&self, ino: Ino, size: Bytes) {
        for region in self.of_file(ino) {
            let _loaded = lock(&region.loaded);
            region.tail(size).zero();
        }
    }

    /// Writes back the changes to one file, or to all.
    pub fn save(&self, ino: Option<Ino>) -> Result {
        let mut regions = self.all();
        regions.retain(|region| ino.is_none_or(|ino| ino == region.ino));
        regions
            .iter()
            .try_for_each(|region| self.save_region(region))
    }

    fn all(&self) -> Vec<Arc<Region>> {
        let regions = lock(&self.regions);
        regions.iter().filter_map(Weak::upgrade).collect()
    }

    fn of_file(&self, ino: Ino) -> impl Iterator<Item = Arc<Region>> {
        self.all()
            .into_iter()
            .filter(move |region| region.ino == ino)
    }

    /// A region that holds `range`, which may still have to be loaded.
    fn region(&self, uid: u32, ino: Ino, range: Range<Bytes>) -> Result<Arc<Region>> {
        let mut regions = lock(&self.regions);
        regions.retain(|region| region.strong_count() > 0);
        let live = Vec::from_iter(regions.iter().filter_map(Weak::upgrade));
        if let Some(region) = live.iter().find(|region| {
            region.ino == ino && region.range.start <= range.start && range.end <= region.range.end
        }) {
            return Ok(Arc::clone(region));
        }
        let size = range.end - range.start;
        let fits = |owner: Option<u32>, parts: usize| {
            let held = live
                .iter()
                .filter(|region| owner.is_none_or(|uid| uid == region.uid));
            let used: usize = held.clone().map(|region| region.memory.size()).sum();
            held.count() < MOST_REGIONS / parts
                && size.as_usize() <= (MOST_MEMORY.as_usize() / parts).saturating_sub(used)
        };
        if !fits(None, 1) || !(process::is_trusted(uid) || fits(Some(uid), 2)) {
            return Err(Errno::NO_MEMORY.into());
        }
        let region = Arc::new(Region {
            uid,
            ino,
            range,
            memory: Arc::new(Memory::new(size.as_usize())?),
            loaded: Mutex::new(false),
            hashes: Mutex::default(),
            writable: OnceLock::new(),
        });
        regions.push(Arc::downgrade(&region));
        Ok(region)
    }

    fn load(&self, region: &Region, file: &File) -> Result {
        let mut loaded = lock(&region.loaded);
        if *loaded {
            return Ok(());
        }
        let mut hashes = Vec::new();
        for offset in (region.range.start.0..region.range.end.0).step_by(READ_STEP) {
            let offset = Bytes(offset);
            let mut data = vec![0; READ_STEP.min((region.range.end - offset).as_usize())];
            file.read(offset, &mut data)?;
            region.tail(offset).copy_from(&data);
            hashes.extend(data.chunks(PAGE).map(|page| self.hasher.hash_one(page)));
        }
        (*lock(&region.hashes), *loaded) = (hashes, true);
        Ok(())
    }

    /// What lies beyond the file's end is not written.
    fn save_region(&self, region: &Region) -> Result {
        let Some(file) = region.writable.get() else {
            return Ok(());
        };
        let (mut hashes, size) = (lock(&region.hashes), file.stat()?.size);
        let mut page = [0; PAGE];
        let offsets = (region.range.start.0..size.0).step_by(PAGE).map(Bytes);
        for (offset, known) in offsets.zip(hashes.iter_mut()) {
            region.tail(offset).copy_to(&mut page);
            let hash = self.hasher.hash_one(&page[..]);
            if hash == *known {
                continue;
            }
            let data = &page[..PAGE.min((size - offset).as_usize())];
            if file.write(offset, data)? < data.len() {
                return Err(Errno::NO_SPACE.into());
            }
            *known = hash;
            let others = self
                .of_file(region.ino)
                .filter(|other| !std::ptr::eq(&**other, region));
            others.for_each(|other| other.copy_in(offset, data));
        }
        Ok(())
    }
}

impl Region {
    /// The memory that stands for the file from `offset` on.
    fn tail(&self, offset: Bytes) -> Span<'_> {
        let whole = self.memory.whole();
        let start = offset.saturating_sub(self.range.start).as_usize();
        let part = whole.part(start.min(whole.size())..whole.size());
        part.expect("the range lies inside")
    }

    fn copy_in(&self, offset: Bytes, data: &[u8]) {
        let before = self.range.start.saturating_sub(offset).as_usize();
        if let Some(data) = data.get(before..) {
            let _loaded = lock(&self.loaded);
            self.tail(offset).copy_from(data);
        }
    }
}

impl Drop for Loan {
    fn drop(&mut self) {
        if let Err(failure) = self.maps.save_region(&self.region) {
            log::error!(
                "a mapping of {} was not saved: {}",
                self.region.ino,
                failure.0
            );
        }
    }
}
