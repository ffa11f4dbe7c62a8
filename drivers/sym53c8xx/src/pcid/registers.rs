//! The chip's registers, mapped into this process.

#![allow(unsafe_code)]

use std::time::Duration;
use std::{io, ptr};

use libredox::call::{self, MmapArgs};
use libredox::flag::{MAP_SHARED, PROT_READ, PROT_WRITE};
use platform::{PAGE, clock};
use sym53c8xx_core::{Address, Register};

use super::channel::{Function, REGISTER_BAR};
use crate::dma::Block;

/// pcid takes the BAR and the kind of caching from the top bits of the offset.
const UNCACHED_REGISTERS: u64 = REGISTER_BAR << 61 | 1 << 59;

pub struct Bus {
    /// Valid for all 256 offsets, and aligned to them.
    registers: *mut u8,
    control: Block,
}

// SAFETY: the mapping belongs to the process, and stays.
unsafe impl Send for Bus {}

impl Bus {
    pub(super) fn map(function: &Function, control: Block) -> io::Result<Self> {
        let request = MmapArgs {
            addr: ptr::null_mut(),
            length: PAGE,
            prot: PROT_READ | PROT_WRITE,
            flags: MAP_SHARED,
            fd: function.channel,
            offset: UNCACHED_REGISTERS,
        };
        // SAFETY: the kernel chooses an address range that is not in use.
        let page = unsafe { call::mmap(request) }?.cast::<u8>();
        // A BAR is aligned to its size, which is 256 bytes or more, but less than a page.
        let registers = page.wrapping_add(function.registers as usize % PAGE);
        Ok(Self { registers, control })
    }

    fn at<T>(&self, register: Register) -> *mut T {
        let place = self.registers.wrapping_add(register.0.into()).cast::<T>();
        assert!(place.is_aligned());
        place
    }
}

impl sym53c8xx_core::Bus for Bus {
    fn read8(&mut self, register: Register) -> u8 {
        // SAFETY: `at` gives an aligned place among the registers.
        unsafe { self.at::<u8>(register).read_volatile() }
    }

    fn read32(&mut self, register: Register) -> u32 {
        // SAFETY: as above.
        u32::from_le(unsafe { self.at::<u32>(register).read_volatile() })
    }

    fn write8(&mut self, register: Register, value: u8) {
        // SAFETY: as above.
        unsafe { self.at::<u8>(register).write_volatile(value) }
    }

    fn write32(&mut self, register: Register, value: u32) {
        // SAFETY: as above.
        unsafe { self.at::<u32>(register).write_volatile(value.to_le()) }
    }

    fn control(&self) -> Address {
        self.control.address()
    }

    fn load(&mut self, from: Address, bytes: &mut [u8]) {
        self.control.load(from, bytes);
    }

    fn store(&mut self, to: Address, bytes: &[u8]) {
        self.control.store(to, bytes);
    }

    fn delay(&mut self, time: Duration) {
        clock::sleep_until(clock::now() + time);
    }
}
