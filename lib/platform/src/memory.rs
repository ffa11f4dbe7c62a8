//! Memory that other processes may read and write at any moment.

#![allow(unsafe_code)]

use std::marker::PhantomData;
use std::ops::Range;
use std::sync::atomic::AtomicU32;
use std::{ptr, slice};

use crate::{Errno, Result, os};

pub const PAGE: usize = 4096;

/// Only whole pages can be mapped, and at least one.
pub(crate) fn check_pages(offset: u64, size: usize) -> Result<()> {
    let whole = size > 0 && size.is_multiple_of(PAGE) && offset.is_multiple_of(PAGE as u64);
    whole.then_some(()).ok_or(Errno::INVALID)
}

/// Whole pages that can be shared: made here, or mapped from a service with [`Handle::map`].
///
/// [`Handle::map`]: crate::Handle::map
pub struct Memory(pub(crate) os::Pages);

impl Memory {
    /// Claims at least `len` bytes of zeros. No process that maps them can take them away.
    pub fn new(len: usize) -> Result<Self> {
        let len = len.max(1).checked_next_multiple_of(PAGE);
        os::Pages::new(len.ok_or(Errno::NO_MEMORY)?).map(Self)
    }

    pub fn size(&self) -> usize {
        self.0.size()
    }

    /// The memory as words for synchronisation.
    pub fn words(&self) -> &[AtomicU32] {
        // SAFETY: the pages are aligned and stay mapped while `self` lives. Every bit pattern is
        // an `AtomicU32`, and atomics may change behind a shared reference.
        unsafe { slice::from_raw_parts(self.0.start().cast(), self.size() / 4) }
    }

    /// The bytes in `range`, if it lies inside.
    pub fn span(&self, range: Range<usize>) -> Option<Span<'_>> {
        self.whole().part(range)
    }

    pub fn whole(&self) -> Span<'_> {
        Span {
            start: self.0.start(),
            size: self.size(),
            memory: PhantomData,
        }
    }
}

/// Bytes of a [`Memory`]. It is not a slice, since a slice promises that nobody else writes.
#[derive(Clone, Copy)]
pub struct Span<'memory> {
    start: *mut u8,
    size: usize,
    memory: PhantomData<&'memory Memory>,
}

impl Span<'_> {
    pub fn size(self) -> usize {
        self.size
    }

    /// Valid for reads and writes of [`size`](Self::size) bytes while the memory lives.
    pub fn as_ptr(self) -> *mut u8 {
        self.start
    }

    /// The bytes in `range`, if it lies inside.
    pub fn part(self, range: Range<usize>) -> Option<Self> {
        (range.start <= range.end && range.end <= self.size).then(|| Self {
            start: self.start.wrapping_add(range.start),
            size: range.len(),
            ..self
        })
    }

    /// Copies out as much as both sides hold.
    pub fn copy_to(self, target: &mut [u8]) {
        // SAFETY: both sides are valid for the count. A racing writer can garble the bytes, but
        // any byte is a `u8` and each is read once.
        unsafe { ptr::copy(self.start, target.as_mut_ptr(), self.size.min(target.len())) }
    }

    /// Copies in as much as both sides hold.
    pub fn copy_from(self, source: &[u8]) {
        // SAFETY: both sides are valid for the count.
        unsafe { ptr::copy(source.as_ptr(), self.start, self.size.min(source.len())) }
    }

    /// Copies in as much as both sides hold.
    pub fn copy_from_span(self, source: Span<'_>) {
        // SAFETY: both sides are valid for the count.
        unsafe { ptr::copy(source.start, self.start, self.size.min(source.size)) }
    }

    pub fn zero(self) {
        // SAFETY: the span is valid for its size.
        unsafe { ptr::write_bytes(self.start, 0, self.size) }
    }
}

/// Shared memory that two processes use in turn: a client between its calls, and a service during them.
/// Each must trust the other to keep to that.
pub struct CallBuffer(std::sync::Arc<Memory>);

impl CallBuffer {
    pub fn new(memory: Memory) -> Self {
        Self(memory.into())
    }

    pub fn lend(&self) -> crate::Mapping {
        crate::Mapping::of(&self.0)
    }

    pub fn get(&mut self, range: std::ops::Range<usize>) -> Option<&mut [u8]> {
        let span = self.0.span(range)?;
        // SAFETY: the borrow keeps this process's other threads out, and the peer waits for its turn.
        Some(unsafe { slice::from_raw_parts_mut(span.as_ptr(), span.size()) })
    }
}
