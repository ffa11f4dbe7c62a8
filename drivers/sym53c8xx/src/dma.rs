//! Memory that the chip reads and writes, and the way from a caller's buffer to it.

#![allow(unsafe_code)]

use std::marker::PhantomData;
use std::ops::Range;
use std::ptr;
use std::sync::Arc;
use std::sync::atomic::{Ordering::SeqCst, fence};

use platform::{PAGE, Span};
use sym53c8xx_core::{Address, Direction, Segment};

/// Memory that is contiguous for the chip too.
pub struct Block {
    start: *mut u8,
    whole: Segment,
    _mapping: Arc<dyn Send + Sync>,
}

// SAFETY: the block is the only way to its bytes in this process.
unsafe impl Send for Block {}

impl Block {
    /// # Safety
    /// `start` is valid for `whole.size` bytes while `mapping` lives, and is in no other block.
    pub unsafe fn new(start: *mut u8, whole: Segment, mapping: Arc<dyn Send + Sync>) -> Self {
        Self {
            start,
            whole,
            _mapping: mapping,
        }
    }

    pub fn address(&self) -> Address {
        self.whole.start
    }

    pub fn load(&mut self, from: Address, bytes: &mut [u8]) {
        self.exchange(from, Buffer::to_fill(bytes));
    }

    pub fn store(&mut self, to: Address, bytes: &[u8]) {
        self.exchange(to, Buffer::to_send(bytes));
    }

    /// Fills a buffer that is to be filled, or takes the bytes of one that is to be sent.
    pub fn exchange(&mut self, at: Address, buffer: Buffer<'_>) {
        let offset = at.offset_from(self.address()).expect("inside the block") as usize;
        assert!(offset + buffer.size <= self.whole.size as usize);
        let here = self.start.wrapping_add(offset);
        let (from, to) = match buffer.direction {
            Direction::In => (here, buffer.start),
            Direction::Out => (buffer.start, here),
        };
        // The compiler does not know of the chip, and must keep the copy between its neighbours.
        fence(SeqCst);
        // SAFETY: the range lies in the block, and a buffer is valid for its direction.
        unsafe { ptr::copy(from, to, buffer.size) };
        fence(SeqCst);
    }
}

/// A caller's bytes: valid for writes if data comes in, and for reads if it goes out.
#[derive(Clone, Copy)]
pub struct Buffer<'a> {
    start: *mut u8,
    size: usize,
    direction: Direction,
    bytes: PhantomData<&'a mut [u8]>,
}

impl<'a> Buffer<'a> {
    pub fn to_fill(bytes: &'a mut [u8]) -> Self {
        Self::new(bytes.as_mut_ptr(), bytes.len(), Direction::In)
    }

    pub fn to_send(bytes: &'a [u8]) -> Self {
        Self::new(bytes.as_ptr().cast_mut(), bytes.len(), Direction::Out)
    }

    pub fn shared(span: Span<'a>, direction: Direction) -> Self {
        Self::new(span.as_ptr(), span.size(), direction)
    }

    fn new(start: *mut u8, size: usize, direction: Direction) -> Self {
        Self {
            start,
            size,
            direction,
            bytes: PhantomData,
        }
    }

    pub fn size(self) -> usize {
        self.size
    }

    pub fn direction(self) -> Direction {
        self.direction
    }

    /// Cuts it at every address that is `phase` past a multiple of `step`.
    fn cut(self, step: usize, phase: usize) -> impl Iterator<Item = Self> {
        let mut rest: Range<usize> = 0..self.size;
        std::iter::from_fn(move || {
            let start = self.start.wrapping_add(rest.start);
            let size = rest.len().min(step - (start.addr() - phase) % step);
            rest.start += size;
            (size > 0).then(|| Self::new(start, size, self.direction))
        })
    }

    pub fn chunks(self, size: usize) -> impl Iterator<Item = Self> {
        self.cut(size, self.start.addr())
    }

    /// Lists where its pages lie, if the chip can reach them all. Neighbours become one segment.
    pub fn scatter(
        self,
        locate: impl Fn(*const u8) -> Option<Address>,
        segments: &mut Vec<Segment>,
    ) -> Option<()> {
        segments.clear();
        for page in self.cut(PAGE, 0) {
            page.touch();
            let (start, size) = (locate(page.start)?, page.size as u32);
            match segments.last_mut() {
                Some(last) if start.offset_from(last.start) == Some(last.size) => last.size += size,
                _ => segments.push(Segment { start, size }),
            }
        }
        Some(())
    }

    /// Makes the kernel settle which frame stands behind the first byte, as the chip will not.
    fn touch(self) {
        // SAFETY: `cut` gives no empty buffer, and a buffer is valid for its direction.
        unsafe {
            match self.direction {
                Direction::In => self.start.write_volatile(0),
                Direction::Out => _ = self.start.read_volatile(),
            }
        }
    }
}
