use std::ops::Range;
use std::sync::Arc;

use platform::{Errno, Handle, Mapping, Memory, PAGE};
use serde::{Deserialize, Serialize};

use crate::ring;

/// Where the data area is in a scheme's mappings. The descriptors are at 0.
const DATA_OFFSET: u64 = 1 << 30;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Shape {
    pub packets: u32,
    pub packet_size: u32,
}

impl Shape {
    /// The smallest shape with at least so many packets that fills whole pages.
    pub fn at_least(packets: u32, packet_size: u32) -> Self {
        let step = (PAGE as u32).checked_shr(packet_size.trailing_zeros());
        let step = step.unwrap_or(1).max(1);
        Self {
            packets: packets.max(1).div_ceil(step).saturating_mul(step),
            packet_size,
        }
    }

    /// The bytes of the data area.
    pub fn size(self) -> usize {
        (self.packets as usize).saturating_mul(self.packet_size as usize)
    }

    /// The first `size` bytes of the packet in `slot`.
    pub(crate) fn range(self, slot: usize, size: u32) -> Range<usize> {
        let start = slot * self.packet_size as usize;
        start..start + size as usize
    }
}

/// The memory of one stream. Its owner makes it, and any number of services can pass it on.
#[derive(Clone)]
pub struct Buffer {
    pub(crate) shape: Shape,
    pub(crate) descriptors: Arc<Memory>,
    pub(crate) data: Arc<Memory>,
}

impl Buffer {
    pub fn new(shape: Shape) -> platform::Result<Self> {
        if shape.size() == 0 || !shape.size().is_multiple_of(PAGE) {
            return Err(Errno::INVALID);
        }
        Ok(Self {
            shape,
            descriptors: Arc::new(Memory::new(ring::size_for(shape.packets))?),
            data: Arc::new(Memory::new(shape.size())?),
        })
    }

    /// Maps the buffer that the service behind `handle` [lends](Self::lend). The data area is
    /// mapped twice in a row, so that a window reads on across the end of the ring.
    pub fn map(handle: &Handle, shape: Shape) -> platform::Result<Self> {
        Ok(Self {
            shape,
            descriptors: Arc::new(handle.map(0, ring::size_for(shape.packets))?),
            data: Arc::new(handle.map_twice(DATA_OFFSET, shape.size())?),
        })
    }

    /// A service's answer to [`Scheme::map`](platform::Scheme::map).
    pub fn lend(&self, offset: u64) -> platform::Result<Mapping> {
        match offset {
            0 => Ok(Mapping::of(&self.descriptors)),
            DATA_OFFSET => Ok(Mapping::of(&self.data)),
            _ => Err(Errno::INVALID),
        }
    }

    pub fn shape(&self) -> Shape {
        self.shape
    }

    /// The data area, for a device to transfer a packet's range to or from.
    pub fn data(&self) -> &Arc<Memory> {
        &self.data
    }
}
