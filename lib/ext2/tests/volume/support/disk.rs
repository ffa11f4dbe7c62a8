//! A disk in memory, which can record its writes, lose power, fail and stall.

use std::collections::BTreeMap;
use std::io;
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::sync::{Arc, Mutex};

use ext2::BlockDevice;
use tempfile::NamedTempFile;
use units::Bytes;

const PAGE: usize = 4096;

/// Sparse bytes, cheap to copy.
#[derive(Clone, Debug, Default)]
pub struct Image {
    pub size: u64,
    pages: BTreeMap<u64, Arc<[u8; PAGE]>>,
}

impl PartialEq for Image {
    fn eq(&self, other: &Self) -> bool {
        self.size == other.size && self.used().eq(other.used())
    }
}

impl Image {
    pub fn new(size: Bytes) -> Self {
        Self {
            size: size.0,
            pages: BTreeMap::new(),
        }
    }

    /// The pages that `len` bytes at `offset` touch: the number, where in it, and where in the bytes.
    fn pieces(
        offset: u64,
        len: usize,
    ) -> impl Iterator<Item = (u64, usize, std::ops::Range<usize>)> {
        let mut done = 0;
        std::iter::from_fn(move || {
            let at = offset + done as u64;
            let (start, skip) = (done, at as usize % PAGE);
            done = len.min(done + PAGE - skip);
            (start < len).then_some((at / PAGE as u64, skip, start..done))
        })
    }

    pub fn read(&self, offset: u64, len: usize) -> Vec<u8> {
        let mut bytes = vec![0; len];
        for (page, skip, part) in Self::pieces(offset, len) {
            if let Some(page) = self.pages.get(&page) {
                bytes[part.clone()].copy_from_slice(&page[skip..][..part.len()]);
            }
        }
        bytes
    }

    pub fn write(&mut self, offset: u64, bytes: &[u8]) {
        for (page, skip, part) in Self::pieces(offset, bytes.len()) {
            let page = self
                .pages
                .entry(page)
                .or_insert_with(|| Arc::new([0; PAGE]));
            Arc::make_mut(page)[skip..][..part.len()].copy_from_slice(&bytes[part]);
        }
        self.size = self.size.max(offset + bytes.len() as u64);
    }

    pub fn resize(&mut self, size: u64) {
        self.pages.split_off(&size.div_ceil(PAGE as u64));
        if let Some(last) = self.pages.get_mut(&(size / PAGE as u64)) {
            Arc::make_mut(last)[size as usize % PAGE..].fill(0);
        }
        self.size = size;
    }

    /// The pages that are not all zeros, by offset.
    pub fn used(&self) -> impl Iterator<Item = (u64, &[u8])> {
        let used = self.pages.iter().filter(|(_, page)| ***page != [0; PAGE]);
        used.map(|(number, page)| (number * PAGE as u64, &page[..]))
    }

    pub fn load(path: &Path) -> Self {
        let bytes = std::fs::read(path).unwrap();
        let pages = (0..)
            .zip(bytes.as_chunks::<PAGE>().0)
            .filter(|(_, page)| **page != [0; PAGE]);
        Self {
            size: bytes.len() as u64,
            pages: pages
                .map(|(number, page)| (number, Arc::new(*page)))
                .collect(),
        }
    }

    pub fn save(&self) -> NamedTempFile {
        let file = NamedTempFile::new_in(super::scratch()).unwrap();
        file.as_file().set_len(self.size).unwrap();
        for (offset, page) in self.used() {
            file.as_file().write_all_at(page, offset).unwrap();
        }
        file
    }
}

pub enum Event {
    Write(u64, Vec<u8>),
    Flush,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Request {
    Read { offset: Bytes, length: Bytes },
    Write { offset: Bytes, length: Bytes },
    Flush,
}

type Hook = Arc<dyn Fn(Request) -> io::Result<()> + Send + Sync>;

pub struct Disk {
    sector: Bytes,
    image: Mutex<Image>,
    events: Mutex<Option<Vec<Event>>>,
    hook: Mutex<Hook>,
}

impl Disk {
    pub fn new(image: Image) -> Arc<Self> {
        Self::with_sectors(image, Bytes(512))
    }

    pub fn with_sectors(image: Image, sector: Bytes) -> Arc<Self> {
        Arc::new(Self {
            sector,
            image: Mutex::new(image),
            events: Mutex::new(None),
            hook: Mutex::new(Arc::new(|_| Ok(()))),
        })
    }

    pub fn image(&self) -> Image {
        self.image.lock().unwrap().clone()
    }

    /// From now on, `hook` sees each request first, and may delay or fail it.
    pub fn intercept(&self, hook: impl Fn(Request) -> io::Result<()> + Send + Sync + 'static) {
        *self.hook.lock().unwrap() = Arc::new(hook);
    }

    pub fn start_recording(&self) {
        *self.events.lock().unwrap() = Some(Vec::new());
    }

    pub fn recorded(&self) -> usize {
        self.events.lock().unwrap().as_ref().map_or(0, Vec::len)
    }

    pub fn stop_recording(&self) -> Vec<Event> {
        self.events.lock().unwrap().take().unwrap()
    }

    fn admit(&self, request: Request) -> io::Result<()> {
        if let Request::Read { offset, length } | Request::Write { offset, length } = request {
            assert!(offset.is_multiple_of(self.sector) && length.is_multiple_of(self.sector));
            assert!(
                offset + length <= self.size(),
                "{request:?} is past the end"
            );
        }
        let hook = self.hook.lock().unwrap().clone();
        hook(request)
    }
}

impl BlockDevice for Disk {
    fn size(&self) -> Bytes {
        Bytes(self.image.lock().unwrap().size)
    }

    fn sector_size(&self) -> Bytes {
        self.sector
    }

    fn read(&self, batch: &mut [(Bytes, &mut [u8])]) -> io::Result<()> {
        for (offset, buffer) in batch {
            // A slow read returns what the disk held when it began.
            let held = self.image.lock().unwrap().read(offset.0, buffer.len());
            self.admit(Request::Read {
                offset: *offset,
                length: Bytes::of(buffer),
            })?;
            buffer.copy_from_slice(&held);
        }
        Ok(())
    }

    fn write(&self, batch: &[(Bytes, &[u8])]) -> io::Result<()> {
        for &(offset, data) in batch {
            self.admit(Request::Write {
                offset,
                length: Bytes::of(data),
            })?;
            let mut events = self.events.lock().unwrap();
            self.image.lock().unwrap().write(offset.0, data);
            if let Some(events) = &mut *events {
                events.push(Event::Write(offset.0, data.to_vec()));
            }
        }
        Ok(())
    }

    fn flush(&self) -> io::Result<()> {
        self.admit(Request::Flush)?;
        if let Some(events) = &mut *self.events.lock().unwrap() {
            events.push(Event::Flush);
        }
        Ok(())
    }
}

/// What a disk that held `image` holds when the power fails after `events`.
///
/// Of the writes since the last flush, some are lost, some are torn between sectors, and the others
/// land in any order.
pub fn after_power_cut(mut image: Image, events: &[Event], random: &mut fastrand::Rng) -> Image {
    let flushed = events
        .iter()
        .rposition(|event| matches!(event, Event::Flush))
        .unwrap_or(0);
    let survival = [0.1, 0.5, 0.9][random.usize(..3)];
    let mut sectors = Vec::new();
    for (index, event) in events.iter().enumerate() {
        let Event::Write(offset, data) = event else {
            continue;
        };
        if index < flushed {
            image.write(*offset, data);
        } else if random.f64() < survival {
            let is_torn = random.u8(..4) == 0;
            let parts = (*offset..).step_by(512).zip(data.chunks(512));
            sectors.extend(parts.filter(|_| !is_torn || random.bool()));
        }
    }
    random.shuffle(&mut sectors);
    for (offset, sector) in sectors {
        image.write(offset, sector);
    }
    image
}
