//! A position, to the byte, in the packets of a playback's buffer.

use std::time::Duration;

use dsi::{Buffer, Content, Receiver};
use platform::Handle;
use qasd_api::Grant;
use units::Bytes;

use super::{Gap, Window};
use crate::Result;
use crate::protocol::Client;

pub struct Cursor {
    receiver: Receiver,
    packet: usize,
    pub position: Bytes,
    /// The number of the packet that holds the position. Those before it are of no use any more.
    current: u64,
}

impl Cursor {
    pub fn new(handle: &Handle, grant: Grant) -> Result<Self> {
        Ok(Self {
            receiver: Receiver::new(Buffer::map(handle, grant.buffer)?),
            packet: grant.buffer.packet_size as usize,
            position: Bytes::ZERO,
            current: 0,
        })
    }

    /// The bytes that are there, if the file is that long. Packets of no use are given back.
    pub fn ready(&mut self) -> Result<usize> {
        let ready = self.receiver.ready()?;
        let passed = self.passed().min(ready.into()) as u32;
        if passed > 0 {
            self.receiver.release(passed)?;
        }
        Ok(((ready - passed) as usize * self.packet).saturating_sub(self.skip()))
    }

    pub fn wait(&mut self, size: usize, limit: Duration) -> Result<bool> {
        if self.ready()? < size {
            // Passed packets may be what keeps the others out.
            let packets = match self.passed() {
                0 => self.packets_for(size),
                _ => 1,
            };
            self.receiver.wait(packets, limit)?;
        }
        Ok(self.ready()? >= size)
    }

    /// The next `size` bytes, which must be ready.
    pub fn window(&mut self, size: usize) -> Result<Window<'_>> {
        let (packets, start, end) = (self.packets_for(size), self.skip(), self.skip() + size);
        let mut gaps = Vec::new();
        for ahead in 0..packets {
            let content = self.receiver.packet(ahead)?.content;
            if let Content::Gap | Content::Failed = content {
                let edge = |number: u32| (number as usize * self.packet).clamp(start, end) - start;
                gaps.push(Gap {
                    range: edge(ahead)..edge(ahead + 1),
                    failed: content == Content::Failed,
                });
            }
        }
        let data = match packets {
            0 => &[],
            _ => (self.receiver.window(packets)?.get(start..end)).ok_or(dsi::Error::Corrupt)?,
        };
        let offset = self.position;
        Ok(Window { offset, data, gaps })
    }

    /// Moves on by way of the packets in between.
    pub fn advance(&mut self, size: usize) -> Result<()> {
        let packets = (self.skip() + size) / self.packet;
        self.current = self.current.saturating_add(packets as u64);
        self.position += Bytes(size as u64);
        self.ready().map(drop)
    }

    /// Has the disk go on from `position`.
    pub fn jump(&mut self, handle: &Handle, position: Bytes) -> Result<()> {
        let edge = position.round_down(Bytes(self.packet as u64));
        // If no answer comes, any packet may be from the old place or from the new.
        (self.current, self.position) = (u64::MAX, position);
        self.current = handle.seek(edge)?;
        self.ready().map(drop)
    }

    /// How far into its packet the position is.
    fn skip(&self) -> usize {
        (self.position.0 % self.packet as u64) as usize
    }

    fn passed(&self) -> u64 {
        self.current.saturating_sub(self.receiver.released())
    }

    fn packets_for(&self, size: usize) -> u32 {
        match size {
            0 => 0,
            _ => (self.skip() + size).div_ceil(self.packet) as u32,
        }
    }
}
