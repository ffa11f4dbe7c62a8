#![allow(unsafe_code)]

use std::ptr;

use libredox::call::{self, MmapArgs};
use libredox::flag::{MAP_PRIVATE, MAP_SHARED, PROT_NONE, PROT_READ, PROT_WRITE};

use crate::{PAGE, Result};

/// Stands for a descriptor where the memory is to be new.
const ANONYMOUS: usize = usize::MAX;
const MAP_FIXED: u32 = libc::MAP_FIXED as u32;

/// A mapping. A service passes it on by answering a client's `mmap` with its address.
pub struct Pages {
    start: *mut u8,
    size: usize,
}

// SAFETY: a mapping belongs to the process, and `Memory` gives only racy-by-design access to it.
unsafe impl Send for Pages {}
// SAFETY: as above.
unsafe impl Sync for Pages {}

impl Pages {
    pub fn new(size: usize) -> Result<Self> {
        let pages = Self::anonymous(size, PROT_READ | PROT_WRITE, MAP_SHARED)?;
        // Redox has no `mlock` or `MAP_POPULATE`. A write claims a page, and none is swapped out.
        for offset in (0..size).step_by(PAGE) {
            // SAFETY: the byte lies in the mapping, which nobody else has yet.
            unsafe { pages.start.add(offset).write_volatile(0) };
        }
        Ok(pages)
    }

    /// Maps `size` bytes of a handle, several `times` in a row.
    pub fn map(fd: usize, offset: u64, size: usize, times: usize) -> Result<Self> {
        let pages = Self::anonymous(size * times, PROT_NONE, MAP_PRIVATE)?;
        for copy in 0..times {
            let request = MmapArgs {
                addr: pages.start.wrapping_add(copy * size).cast(),
                length: size,
                prot: PROT_READ | PROT_WRITE,
                flags: MAP_SHARED | MAP_FIXED,
                fd,
                offset,
            };
            // SAFETY: this replaces a part of the range reserved above, which nothing refers to.
            unsafe { call::mmap(request) }?;
        }
        Ok(pages)
    }

    fn anonymous(size: usize, prot: u32, flags: u32) -> Result<Self> {
        let request = MmapArgs {
            addr: ptr::null_mut(),
            length: size,
            prot,
            flags,
            fd: ANONYMOUS,
            offset: 0,
        };
        // SAFETY: the kernel chooses an address range that is not in use.
        let start = unsafe { call::mmap(request) }?.cast();
        Ok(Self { start, size })
    }

    pub fn start(&self) -> *mut u8 {
        self.start
    }

    pub fn size(&self) -> usize {
        self.size
    }
}

impl Drop for Pages {
    fn drop(&mut self) {
        // SAFETY: the range is ours, and all that points into it borrows from `self`.
        _ = unsafe { call::munmap(self.start.cast(), self.size) };
    }
}
