//! Files in clients' memory (Reuther 2006, 4.3.3).
//!
//! A scheme is not told of page faults. So a mapping is read in full when it is made, and a page has
//! changed if its hash has. Mappings of the same part of a file share their memory, and see ordinary
//! writes at once. Ordinary reads see a mapping's changes once it is synced, unmapped or closed.

use std::hash::{BuildHasher, RandomState};
use std::ops::Range;
use std::sync::{Arc, Mutex, OnceLock, Weak};

use ext2::File;
use platform::{Errno, Limit, Mapping, Memory, PAGE, Permit, Quota, lock};
use units::Bytes;

use super::{Inode, OpenFile, overlap, range_at, within};
use crate::failure::Result;

const MOST_MEMORY: Bytes = Bytes::gib(1);
const MOST_REGIONS: u64 = 1024;
const READ_STEP: usize = 256 * PAGE;

/// What all mappings together may take. A user whom the system does not trust gets half of each.
pub struct Maps {
    memory: Quota,
    regions: Quota,
}

/// The mapped parts of one file.
#[derive(Default)]
pub struct Regions(Mutex<Vec<Weak<Region>>>);

struct Region {
    inode: Arc<Inode>,
    range: Range<Bytes>,
    /// It is locked while it is being read in.
    pages: Mutex<Option<Pages>>,
    /// The file and its user, once somebody may change it this way.
    writer: OnceLock<(File, u32)>,
    _permits: [Permit; 2],
}

struct Pages {
    memory: Arc<Memory>,
    hasher: RandomState,
    /// Of each page as the file has it, unless the file has changed there since.
    hashes: Vec<Option<u64>>,
}

/// One client's use of a region. Dropping it writes the changes back.
pub struct Loan {
    pub asked: (u64, usize),
    region: Arc<Region>,
}

impl Maps {
    pub fn new() -> Self {
        let quota = |together| {
            let each = together / 2;
            Quota::new(together, &[Limit { each, together }])
        };
        let (memory, regions) = (quota(MOST_MEMORY.0), quota(MOST_REGIONS));
        Self { memory, regions }
    }

    pub fn lend(
        &self,
        uid: u32,
        open: &OpenFile,
        offset: u64,
        size: usize,
        writable: bool,
    ) -> Result<(Loan, Mapping)> {
        let region = self.region(uid, &open.inode, range_at(Bytes(offset), size)?)?;
        let mapping = Mapping {
            memory: region.load()?,
            start: (Bytes(offset) - region.range.start).as_usize(),
        };
        if writable {
            region.writer.get_or_init(|| (open.file.clone(), uid));
        }
        let asked = (offset, size);
        Ok((Loan { asked, region }, mapping))
    }

    /// A region that holds `range`, which may still have to be loaded.
    fn region(&self, uid: u32, inode: &Arc<Inode>, range: Range<Bytes>) -> Result<Arc<Region>> {
        let mut regions = lock(&inode.regions.0);
        regions.retain(|region| region.strong_count() > 0);
        let covers = |region: &Arc<Region>| overlap(&region.range, &range) == range;
        if let Some(region) = regions.iter().filter_map(Weak::upgrade).find(covers) {
            return Ok(region);
        }
        let memory = self.memory.try_take(uid, (range.end - range.start).0);
        let permits = memory.zip(self.regions.try_take(uid, 1));
        let region = Arc::new(Region {
            inode: Arc::clone(inode),
            range,
            pages: Mutex::default(),
            writer: OnceLock::new(),
            _permits: permits.ok_or(Errno::NO_MEMORY)?.into(),
        });
        regions.push(Arc::downgrade(&region));
        Ok(region)
    }
}

impl Regions {
    pub fn is_empty(&self) -> bool {
        self.all().is_empty()
    }

    /// Shows a write to the mappings.
    pub fn show(&self, offset: Bytes, data: &[u8]) {
        self.all().iter().for_each(|it| it.show(offset, data));
    }

    pub fn truncate(&self, size: Bytes) {
        for region in self.all() {
            region.replace(&(size..Bytes(u64::MAX)), |_, memory| memory.zero());
        }
    }

    /// Writes back the changes. A failure does not keep the other regions from it.
    pub fn save(&self) -> Result {
        let outcomes = Vec::from_iter(self.all().iter().map(Region::save));
        outcomes.into_iter().collect()
    }

    fn all(&self) -> Vec<Arc<Region>> {
        lock(&self.0).iter().filter_map(Weak::upgrade).collect()
    }
}

impl Region {
    fn load(&self) -> Result<Arc<Memory>> {
        let mut pages = lock(&self.pages);
        if let Some(pages) = &*pages {
            return Ok(Arc::clone(&pages.memory));
        }
        let Range { start, end } = self.range;
        let memory = Arc::new(Memory::new((end - start).as_usize())?);
        let (hasher, mut hashes) = (RandomState::new(), Vec::new());
        for offset in (start.0..end.0).step_by(READ_STEP).map(Bytes) {
            let mut data = vec![0; READ_STEP.min((end - offset).as_usize())];
            self.inode.read_cached(offset, &mut data)?;
            self.span(&memory, &(offset..end)).copy_from(&data);
            hashes.extend(data.chunks(PAGE).map(|page| Some(hasher.hash_one(page))));
        }
        *pages = Some(Pages {
            memory: Arc::clone(&memory),
            hasher,
            hashes,
        });
        Ok(memory)
    }

    fn span<'m>(&self, memory: &'m Memory, part: &Range<Bytes>) -> platform::Span<'m> {
        let span = memory.span(within(part, self.range.start));
        span.expect("the part lies in the region")
    }

    fn show(&self, offset: Bytes, data: &[u8]) {
        let range = offset..offset + Bytes::of(data);
        self.replace(&range, |part, memory| {
            memory.copy_from(&data[within(part, offset)])
        });
    }

    /// Lets `fill` bring the memory up to date, where the file has `changed`. A region that is not loaded
    /// yet is passed over, since it will read the file as it is then.
    fn replace(
        &self,
        changed: &Range<Bytes>,
        fill: impl FnOnce(&Range<Bytes>, platform::Span<'_>),
    ) {
        let part = overlap(changed, &self.range);
        if let Some(pages) = lock(&self.pages).as_mut().filter(|_| !part.is_empty()) {
            fill(&part, self.span(&pages.memory, &part));
            let bytes = within(&part, self.range.start);
            pages.hashes[bytes.start / PAGE..bytes.end.div_ceil(PAGE)].fill(None);
        }
    }

    /// What lies beyond the file's end is not written.
    fn save(self: &Arc<Self>) -> Result {
        let (Some((file, uid)), inode) = (self.writer.get(), &self.inode) else {
            return Ok(());
        };
        let _changing = inode.lock_changes();
        inode.settle();
        let _locked = inode.lock_for_write(&self.range, Bytes::ZERO)?;
        let Some(pages) = &mut *lock(&self.pages) else {
            return Ok(());
        };
        let (size, mut others) = (file.stat()?.size, inode.regions.all());
        others.retain(|other| !Arc::ptr_eq(other, self));
        let offsets = (self.range.start.0..size.0).step_by(PAGE).map(Bytes);
        for (offset, known) in offsets.zip(&mut pages.hashes) {
            let mut page = [0; PAGE];
            if known.is_none() {
                inode.file.read(offset, &mut page)?;
                *known = Some(pages.hasher.hash_one(&page[..]));
            }
            (self.span(&pages.memory, &(offset..self.range.end))).copy_to(&mut page);
            let hash = Some(pages.hasher.hash_one(&page[..]));
            if hash == *known {
                continue;
            }
            let data = &page[..PAGE.min((size - offset).as_usize())];
            file.drop_privileges(*uid == 0)?;
            let written = file.write(offset, data)?;
            inode.announce(&(offset..offset + Bytes::of(data)));
            if written < data.len() {
                return Err(Errno::NO_SPACE.into());
            }
            *known = hash;
            others.iter().for_each(|other| other.show(offset, data));
        }
        Ok(())
    }
}

impl Drop for Loan {
    fn drop(&mut self) {
        if let Err(failure) = self.region.save() {
            let ino = self.region.inode.file.ino();
            log::error!("a mapping of {ino} was not saved: {failure}");
        }
    }
}
