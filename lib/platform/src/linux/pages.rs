#![allow(unsafe_code)]

use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::ptr;

use rustix::fs::{self, FallocateFlags, MemfdFlags, SealFlags};
use rustix::mm::{self, MapFlags, ProtFlags};

use crate::Result;

/// A mapping of a memfd, which is kept so that it can be passed on.
pub struct Pages {
    file: OwnedFd,
    file_offset: u64,
    start: *mut u8,
    size: usize,
}

// SAFETY: a mapping belongs to the process, and `Memory` gives only racy-by-design access to it.
unsafe impl Send for Pages {}
// SAFETY: as above.
unsafe impl Sync for Pages {}

impl Pages {
    pub fn new(size: usize) -> Result<Self> {
        let file = fs::memfd_create("drops", MemfdFlags::CLOEXEC | MemfdFlags::ALLOW_SEALING)?;
        fs::fallocate(&file, FallocateFlags::empty(), 0, size as u64)?;
        // A client that could shrink the file could kill every other user of it with SIGBUS.
        fs::fcntl_add_seals(&file, SealFlags::SHRINK | SealFlags::GROW | SealFlags::SEAL)?;
        Self::map(file, 0, size, 1)
    }

    /// Maps `size` bytes of `file`, several `times` in a row.
    pub fn map(file: OwnedFd, file_offset: u64, size: usize, times: usize) -> Result<Self> {
        let (none, all) = (ProtFlags::empty(), size * times);
        // SAFETY: the kernel chooses an address range that is not in use.
        let start = unsafe { mm::mmap_anonymous(ptr::null_mut(), all, none, MapFlags::PRIVATE) }?;
        let pages = Self {
            file,
            file_offset,
            start: start.cast(),
            size: all,
        };
        let access = ProtFlags::READ | ProtFlags::WRITE;
        let flags = MapFlags::SHARED | MapFlags::FIXED | MapFlags::POPULATE;
        for copy in 0..times {
            let at = start.wrapping_byte_add(copy * size);
            // SAFETY: this replaces a part of the range reserved above, which nothing refers to.
            unsafe { mm::mmap(at, size, access, flags, &pages.file, file_offset) }?;
        }
        if_simulated!(sim::futex::mapped(pages.start, pages.origin(), size, times));
        Ok(pages)
    }

    pub fn start(&self) -> *mut u8 {
        self.start
    }

    pub fn size(&self) -> usize {
        self.size
    }

    /// The file, and where in it the mapping begins.
    pub fn origin(&self) -> (BorrowedFd<'_>, u64) {
        (self.file.as_fd(), self.file_offset)
    }
}

impl Drop for Pages {
    fn drop(&mut self) {
        if_simulated!(sim::futex::unmapped(self.start));
        // SAFETY: the range is ours, and all that points into it borrows from `self`.
        _ = unsafe { mm::munmap(self.start.cast(), self.size) };
    }
}
