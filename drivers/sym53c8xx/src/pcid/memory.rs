//! Memory for DMA, from the kernel's `memory` scheme.

#![allow(unsafe_code)]

use std::sync::Arc;
use std::{io, ptr};

use libredox::Fd;
use libredox::call::{self, MmapArgs};
use libredox::flag::{MAP_PRIVATE, O_CLOEXEC, PROT_READ, PROT_WRITE};
use sym53c8xx_core::{Address, Segment};
use syscall::CallFlags;

use crate::dma::Block;

pub struct Dma {
    contiguous: Fd,
    translation: Fd,
}

impl Dma {
    pub(super) fn open() -> io::Result<Self> {
        let root = Fd::open("/scheme/memory/scheme-root", O_CLOEXEC, 0)?;
        Ok(Self {
            contiguous: root.openat("zeroed@wb?phys_contiguous", O_CLOEXEC, 0)?,
            translation: root.openat("translation", O_CLOEXEC, 0)?,
        })
    }

    /// The memory is never given back: the chip has been told of it.
    pub fn allocate(&self, size: usize) -> io::Result<Block> {
        let request = MmapArgs {
            addr: ptr::null_mut(),
            length: size,
            prot: PROT_READ | PROT_WRITE,
            flags: MAP_PRIVATE,
            fd: self.contiguous.raw(),
            offset: 0,
        };
        // SAFETY: the kernel chooses an address range that is not in use.
        let start = unsafe { call::mmap(request) }?.cast::<u8>();
        let last = self.locate(start.wrapping_add(size - 1));
        let address = last.and(self.locate(start)).ok_or(io::Error::other(
            "the kernel gives no memory below 4 GiB, and the chip reaches no other",
        ))?;
        let whole = Segment {
            start: address,
            size: size as u32,
        };
        // SAFETY: the mapping is new, and stays.
        Ok(unsafe { Block::new(start, whole, Arc::new(())) })
    }

    /// Where the chip finds a byte of this process, if it lies below 4 GiB.
    pub fn locate(&self, byte: *const u8) -> Option<Address> {
        let within = byte.addr() % platform::PAGE;
        let mut page = (byte.addr() - within).to_ne_bytes();
        (self.translation.call_ro(&mut page, CallFlags::empty(), &[])).ok()?;
        let address = usize::from_ne_bytes(page) + within;
        address.try_into().ok().map(Address)
    }
}
