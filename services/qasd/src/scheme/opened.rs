//! An open disk or partition, and the queue or stream that it may have become.

use std::sync::{Arc, Mutex};

use platform::{Errno, Mapping, OpenFlags, Result};
use qasd_api::StreamId;
use qasd_api::protocol::RECOVERED_STRIDE;
use units::{Bytes, Direction};

use crate::disk::Disk;
use crate::queue::Queue;
use crate::region::Region;
use crate::{blocking, lock};

/// A longer read or write is cut short, as `read` and `write` may be.
const MAX_TRANSFER: Bytes = Bytes::mib(4);

pub struct Opened {
    pub disk: Arc<Disk>,
    pub region: Region,
    pub name: String,
    pub pid: u32,
    pub role: Mutex<Role>,
    flags: OpenFlags,
}

/// A handle is plain, or has a queue, a stream, or both. Only a stream on its own can have a buffer.
#[derive(Default)]
pub struct Role {
    pub queue: Option<Queue>,
    pub stream: Option<StreamId>,
    pub buffer: Option<dsi::Buffer>,
}

impl Opened {
    pub fn new(
        disk: &Arc<Disk>,
        region: Region,
        name: &str,
        pid: u32,
        flags: OpenFlags,
    ) -> Result<Self> {
        if flags.contains(OpenFlags::WRITE) {
            disk.writers.enter(pid, region)?;
        }
        Ok(Self {
            disk: Arc::clone(disk),
            region,
            name: name.to_owned(),
            pid,
            role: Mutex::default(),
            flags,
        })
    }

    pub fn may(&self, direction: Direction) -> Result<()> {
        let needed = match direction {
            Direction::Read => OpenFlags::READ,
            Direction::Write => OpenFlags::WRITE,
        };
        self.flags
            .contains(needed)
            .then_some(())
            .ok_or(Errno::BAD_HANDLE)
    }

    pub fn read(&self, at: Bytes, buffer: &mut [u8]) -> Result<usize> {
        self.may(Direction::Read)?;
        let size = self.fitting(at, buffer);
        if size > 0 {
            blocking::read(&self.disk, self.region.start + at, &mut buffer[..size])?;
        }
        Ok(size)
    }

    pub fn write(&self, at: Bytes, data: &[u8]) -> Result<usize> {
        self.may(Direction::Write)?;
        match self.fitting(at, data) {
            0 if data.is_empty() => Ok(0),
            0 => Err(Errno::NO_SPACE),
            size => {
                blocking::write(&self.disk, self.region.start + at, &data[..size]).map(|()| size)
            }
        }
    }

    /// A reader has nothing to flush, and must not be able to hold up the disk by trying.
    pub fn flush(&self) -> Result<()> {
        self.may(Direction::Write)
            .map_or(Ok(()), |()| self.disk.flush())
    }

    fn fitting(&self, at: Bytes, bytes: &[u8]) -> usize {
        let left = self.region.size.saturating_sub(at);
        left.min(MAX_TRANSFER).as_usize().min(bytes.len())
    }

    pub fn lend(&self, offset: u64) -> Result<Mapping> {
        match &*lock(&self.role) {
            Role {
                queue: Some(queue), ..
            } => queue.lend(offset),
            Role {
                buffer: Some(buffer),
                ..
            } => buffer.lend(offset),
            _ if self.may(Direction::Write).is_ok() && offset.is_multiple_of(RECOVERED_STRIDE) => {
                let retained = self.disk.retained.of(self.region);
                let memory = retained.get((offset / RECOVERED_STRIDE) as usize);
                memory.map(Mapping::of).ok_or(Errno::UNSUPPORTED)
            }
            _ => Err(Errno::UNSUPPORTED),
        }
    }

    /// Ends the queue or stream, and returns once the disk has done with it.
    pub fn drain(&self) {
        let role = std::mem::take(&mut *lock(&self.role));
        if let Some(id) = role.stream {
            let dispatcher = &self.disk.dispatcher;
            self.disk.admission.release(id);
            dispatcher.wait_until(|engine| engine.stream(id).map_or(true, |it| it.flow.is_idle()));
            drop(dispatcher.with(|engine, now| engine.remove_stream(now, id)));
        }
        if let Some(queue) = role.queue.filter(|queue| queue.is_recoverable) {
            let memory = Arc::clone(&queue.shared.data);
            drop(queue);
            self.disk.retained.keep(self.region, memory);
        }
    }
}

impl Drop for Opened {
    fn drop(&mut self) {
        match self.flags.contains(OpenFlags::WRITE) {
            true => (self.disk.writers).leave(self.pid, self.region, || self.drain()),
            false => self.drain(),
        }
    }
}
