//! The machine's memory: a file without a name, which both processes map.

#![allow(unsafe_code)]

use std::fs::File;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::{io, ptr};

use rustix::mm::{self, MapFlags, ProtFlags};
use sym53c8xx_core::{Address, Segment};

use super::process::nameless_file;
use crate::dma::Block;

const MIB: usize = 1 << 20;

pub struct Dma {
    pub(super) file: File,
    mapping: Arc<Mapping>,
    used: AtomicUsize,
}

struct Mapping {
    start: *mut u8,
    size: usize,
}

// SAFETY: a mapping belongs to the process, and its bytes are reached only through blocks.
unsafe impl Send for Mapping {}
// SAFETY: as above.
unsafe impl Sync for Mapping {}

impl Dma {
    /// A PC's first MiB has holes. The second is for the control memory, and each disk gets one.
    pub(super) fn new(disks: usize) -> io::Result<Self> {
        let (file, size) = (nameless_file()?, (2 + disks) * MIB);
        file.set_len(size as u64)?;
        let access = ProtFlags::READ | ProtFlags::WRITE;
        // SAFETY: the kernel chooses an address range that is not in use.
        let start = unsafe { mm::mmap(ptr::null_mut(), size, access, MapFlags::SHARED, &file, 0) }?;
        let start = start.cast();
        Ok(Self {
            file,
            mapping: Arc::new(Mapping { start, size }),
            used: AtomicUsize::new(MIB),
        })
    }

    pub(super) fn size(&self) -> usize {
        self.mapping.size
    }

    pub fn allocate(&self, size: usize) -> io::Result<Block> {
        let offset = self.used.fetch_add(size, Relaxed);
        if offset + size > self.size() {
            return Err(io::ErrorKind::OutOfMemory.into());
        }
        let whole = Segment {
            start: Address(offset as u32),
            size: size as u32,
        };
        // SAFETY: the range lies in the mapping, and `used` gives out none twice.
        Ok(unsafe { Block::new(self.mapping.start.add(offset), whole, self.mapping.clone()) })
    }

    /// The machine sees none of this process's own memory.
    pub fn locate(&self, _: *const u8) -> Option<Address> {
        None
    }
}

impl Drop for Mapping {
    fn drop(&mut self) {
        // SAFETY: the range is ours, and every block in it holds on to `self`.
        _ = unsafe { mm::munmap(self.start.cast(), self.size) };
    }
}
