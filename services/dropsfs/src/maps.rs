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
    /// Every write to any file looks here, so nothing slow is done under this lock.
    entries: Mutex<Vec<Entry>>,
    hasher: RandomState,
}

struct Entry {
    /// Who mapped it first.
    uid: u32,
    ino: Ino,
    range: Range<Bytes>,
    region: Weak<Region>,
}

/// A part of a file in shared memory.
struct Region {
    /// Also keeps its number from going to another file, whose mappings would find this one.
    file: File,
    range: Range<Bytes>,
    /// It is locked while it is being filled.
    memory: Mutex<Option<Arc<Memory>>>,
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
        let region = self.region(uid, file, Bytes(offset)..end.ok_or(Errno::INVALID)?)?;
        let mapping = Mapping {
            memory: self.load(&region)?,
            start: (Bytes(offset) - region.range.start).as_usize(),
        };
        if writable {
            region.writable.get_or_init(|| file.clone());
        }
        let loan = Loan {
            asked: (offset, size),
            region,
            maps: Arc::clone(self),
        };
        Ok((loan, mapping))
    }

    pub fn is_mapped(&self, ino: Ino) -> bool {
        !self.of_file(ino).is_empty()
    }

    /// Shows an ordinary write to the mappings.
    pub fn wrote(&self, ino: Ino, offset: Bytes, data: &[u8]) {
        for region in self.of_file(ino) {
            region.copy_in(offset, data);
        }
    }

    pub fn resized(&self, ino: Ino, size: Bytes) {
        for region in self.of_file(ino) {
            region.with_tail(size, |tail| tail.zero());
        }
    }

    /// Writes back the changes to one file, or to all. A failure does not keep the others from it.
    pub fn save(&self, ino: Option<Ino>) -> Result {
        let regions = self.select(|entry| ino.is_none_or(|ino| ino == entry.ino));
        let outcomes = regions.iter().map(|region| self.save_region(region));
        Vec::from_iter(outcomes).into_iter().collect()
    }

    fn of_file(&self, ino: Ino) -> Vec<Arc<Region>> {
        self.select(|entry| entry.ino == ino)
    }

    fn select(&self, is_wanted: impl Fn(&Entry) -> bool) -> Vec<Arc<Region>> {
        let entries = lock(&self.entries);
        let wanted = entries.iter().filter(|entry| is_wanted(entry));
        wanted.filter_map(|entry| entry.region.upgrade()).collect()
    }

    /// A region that holds `range`, which may still have to be loaded.
    fn region(&self, uid: u32, file: &File, range: Range<Bytes>) -> Result<Arc<Region>> {
        let (mut entries, ino) = (lock(&self.entries), file.ino());
        entries.retain(|entry| entry.region.strong_count() > 0);
        let mut covering = entries.iter().filter(|entry| {
            entry.ino == ino && entry.range.start <= range.start && range.end <= entry.range.end
        });
        if let Some(region) = covering.find_map(|entry| entry.region.upgrade()) {
            return Ok(region);
        }
        let fits = |owner: Option<u32>, parts: usize| {
            let held = (entries.iter()).filter(|entry| owner.is_none_or(|uid| uid == entry.uid));
            let sizes = held.map(|entry| entry.range.end - entry.range.start);
            let room = Bytes(MOST_MEMORY.0 / parts as u64).saturating_sub(sizes.clone().sum());
            sizes.count() < MOST_REGIONS / parts && range.end - range.start <= room
        };
        if !fits(None, 1) || !(process::is_trusted(uid) || fits(Some(uid), 2)) {
            return Err(Errno::NO_MEMORY.into());
        }
        let region = Arc::new(Region {
            file: file.clone(),
            range: range.clone(),
            memory: Mutex::default(),
            hashes: Mutex::default(),
            writable: OnceLock::new(),
        });
        entries.push(Entry {
            uid,
            ino,
            range,
            region: Arc::downgrade(&region),
        });
        Ok(region)
    }

    fn load(&self, region: &Region) -> Result<Arc<Memory>> {
        let mut loaded = lock(&region.memory);
        if let Some(memory) = &*loaded {
            return Ok(Arc::clone(memory));
        }
        let Range { start, end } = region.range;
        let memory = Arc::new(Memory::new((end - start).as_usize())?);
        let mut hashes = Vec::new();
        for offset in (start.0..end.0).step_by(READ_STEP).map(Bytes) {
            let mut data = vec![0; READ_STEP.min((end - offset).as_usize())];
            region.file.read(offset, &mut data)?;
            region.tail(&memory, offset).copy_from(&data);
            hashes.extend(data.chunks(PAGE).map(|page| self.hasher.hash_one(page)));
        }
        *lock(&region.hashes) = hashes;
        Ok(Arc::clone(loaded.insert(memory)))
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
            region.with_tail(offset, |tail| tail.copy_to(&mut page));
            let hash = self.hasher.hash_one(&page[..]);
            if hash == *known {
                continue;
            }
            let data = &page[..PAGE.min((size - offset).as_usize())];
            if file.write(offset, data)? < data.len() {
                return Err(Errno::NO_SPACE.into());
            }
            *known = hash;
            for other in self.of_file(file.ino()) {
                if !std::ptr::eq(&*other, region) {
                    other.copy_in(offset, data);
                }
            }
        }
        Ok(())
    }
}

impl Region {
    /// The part of its `memory` that stands for the file from `offset` on.
    fn tail<'m>(&self, memory: &'m Memory, offset: Bytes) -> Span<'m> {
        let start = offset.saturating_sub(self.range.start).as_usize();
        let part = memory.span(start.min(memory.size())..memory.size());
        part.expect("the range lies inside")
    }

    /// A region that is not loaded yet is passed over, since it will read the file as it is then.
    fn with_tail(&self, offset: Bytes, action: impl FnOnce(Span<'_>)) {
        if let Some(memory) = &*lock(&self.memory) {
            action(self.tail(memory, offset));
        }
    }

    fn copy_in(&self, offset: Bytes, data: &[u8]) {
        let before = self.range.start.saturating_sub(offset).as_usize();
        if let Some(data) = data.get(before..) {
            self.with_tail(offset, |tail| tail.copy_from(data));
        }
    }
}

impl Drop for Loan {
    fn drop(&mut self) {
        if let Err(failure) = self.maps.save_region(&self.region) {
            let ino = self.region.file.ino();
            log::error!("a mapping of {ino} was not saved: {}", failure.0);
        }
    }
}
