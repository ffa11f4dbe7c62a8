//! The two ends of a stream buffer.

#![allow(unsafe_code)]

use std::ops::Range;
use std::slice;
use std::time::Duration;

use crate::ring::{Consumer, Entry, Producer};
use crate::{Buffer, Error, Result, Shape};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Content {
    Data,
    /// A hole in the file. Nothing is missing.
    Zeros,
    /// The request was not served in time.
    Gap,
    /// The disk reported an error.
    Failed,
}

/// What a descriptor says.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Packet {
    /// The bytes of the stream that it stands for.
    pub size: u32,
    pub content: Content,
    /// It is the last of the stream.
    pub end: bool,
}

impl Packet {
    const END: u32 = 1 << 8;

    pub fn data(size: u32) -> Self {
        Self {
            size,
            content: Content::Data,
            end: false,
        }
    }

    fn encode(self) -> Entry {
        let end = if self.end { Self::END } else { 0 };
        [self.size, self.content as u32 | end]
    }

    fn decode([size, marks]: Entry, shape: Shape) -> Result<Self> {
        use Content::{Data, Failed, Gap, Zeros};
        match [Data, Zeros, Gap, Failed].get((marks & !Self::END) as usize) {
            Some(&content) if size <= shape.packet_size => Ok(Self {
                size,
                content,
                end: marks & Self::END != 0,
            }),
            _ => Err(Error::Corrupt),
        }
    }
}

/// Fills packets. A buffer has one sender in its life, and dropping it closes the buffer.
pub struct Sender {
    ring: Producer,
    buffer: Buffer,
}

impl Sender {
    pub fn new(buffer: Buffer) -> Self {
        let ring = Producer::new(buffer.descriptors.clone(), buffer.shape.packets);
        Self { ring, buffer }
    }

    pub fn buffer(&self) -> &Buffer {
        &self.buffer
    }

    /// Packets sent since the start.
    pub fn sent(&self) -> u64 {
        self.ring.position()
    }

    /// How many packets are free now.
    pub fn room(&mut self) -> Result<u32> {
        self.ring.room()
    }

    /// Sleeps until so many `packets` are free, and returns how many are. That is fewer if `limit`
    /// has passed, and now and then before.
    pub fn wait(&mut self, packets: u32, limit: Duration) -> Result<u32> {
        self.ring.wait(packets, limit)
    }

    /// Where in the data area the free packet is that comes `ahead` of the next.
    pub fn range(&self, ahead: u32) -> Result<Range<usize>> {
        let shape = self.buffer.shape;
        Ok(shape.range(self.ring.slot(ahead)?, shape.packet_size))
    }

    /// The next free `packets` as one slice. This is for a client, which trusts its service to
    /// leave free packets alone.
    pub fn window(&mut self, packets: u32) -> Result<&mut [u8]> {
        let last = self.range(packets.checked_sub(1).ok_or(Error::OutOfTurn)?)?;
        let start = self.range(0)?.start;
        let span = self
            .buffer
            .data
            .span(start..start + packets as usize * last.len());
        let span = span.ok_or(Error::OutOfTurn)?;
        // SAFETY: free packets are the sender's until it sends them, which ends this borrow.
        Ok(unsafe { slice::from_raw_parts_mut(span.as_ptr(), span.size()) })
    }

    /// Hands over the next packet.
    pub fn send(&mut self, packet: Packet) -> Result<()> {
        match packet.size <= self.buffer.shape.packet_size {
            true => self.ring.push(packet.encode()),
            false => Err(Error::OutOfTurn),
        }
    }

    /// Tells the receiver to wait no more.
    pub fn close(&mut self) {
        self.ring.close();
    }
}

/// Takes packets. A buffer has one receiver in its life, and dropping it closes the buffer.
pub struct Receiver {
    ring: Consumer,
    buffer: Buffer,
    /// Packets before this one have been in a window, and so hold zeros if they hold no data.
    shown: u64,
}

impl Receiver {
    pub fn new(buffer: Buffer) -> Self {
        let ring = Consumer::new(buffer.descriptors.clone(), buffer.shape.packets);
        Self {
            ring,
            buffer,
            shown: 0,
        }
    }

    pub fn buffer(&self) -> &Buffer {
        &self.buffer
    }

    /// Packets released since the start.
    pub fn released(&self) -> u64 {
        self.ring.position()
    }

    /// How many packets have been sent and not released.
    pub fn ready(&mut self) -> Result<u32> {
        self.ring.ready()
    }

    /// Sleeps until so many `packets` are ready, and returns how many are. That is fewer if
    /// `limit` has passed, and now and then before. The stream's end does not cut it short.
    pub fn wait(&mut self, packets: u32, limit: Duration) -> Result<u32> {
        self.ring.wait(packets, limit)
    }

    /// The ready packet that comes `ahead` of the next.
    pub fn packet(&self, ahead: u32) -> Result<Packet> {
        Packet::decode(self.ring.peek(ahead)?, self.buffer.shape)
    }

    /// Where in the data area that packet is, at its full size.
    pub fn range(&self, ahead: u32) -> Result<Range<usize>> {
        let shape = self.buffer.shape;
        Ok(shape.range(self.ring.slot(ahead)?, shape.packet_size))
    }

    /// The next ready `packets` as one slice, in which gaps are zeros. It ends early after a short
    /// packet or the last one. This is for a client, which trusts its service to leave sent
    /// packets alone.
    pub fn window(&mut self, packets: u32) -> Result<&[u8]> {
        let data = &self.buffer.data;
        let start = self.range(0)?.start;
        let mut size = 0;
        for ahead in 0..packets {
            let (packet, range) = (self.packet(ahead)?, self.range(ahead)?);
            let number = self.released() + u64::from(ahead);
            if number >= self.shown && packet.content != Content::Data {
                data.span(range).ok_or(Error::OutOfTurn)?.zero();
            }
            self.shown = self.shown.max(number + 1);
            size += packet.size as usize;
            if packet.end || packet.size < self.buffer.shape.packet_size {
                break;
            }
        }
        let span = data.span(start..start + size).ok_or(Error::OutOfTurn)?;
        // SAFETY: sent packets are the receiver's until it releases them, which ends this borrow.
        Ok(unsafe { slice::from_raw_parts(span.as_ptr(), span.size()) })
    }

    /// Gives the next `packets` back to the sender.
    pub fn release(&mut self, packets: u32) -> Result<()> {
        self.ring.pop(packets)
    }

    /// Tells the sender to wait no more.
    pub fn close(&mut self) {
        self.ring.close();
    }
}
