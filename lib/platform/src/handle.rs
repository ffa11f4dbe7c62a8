//! What a client holds.

use serde::{Serialize, de::DeserializeOwned};

use crate::{
    Entry, Errno, Memory, PAGE, Result, Space, Stat, Timestamp, memory, message, os, split_path,
};

/// Something open in a scheme. Each method calls its namesake in [`Scheme`](crate::Scheme), and
/// fails with [`Errno::STALE`] once the service has ended.
///
/// Calls on one handle may wait for each other. Calls on different handles never do.
pub struct Handle(pub(crate) os::Connection);

impl Handle {
    /// The client's side of [`Scheme::expects_bursts`](crate::Scheme::expects_bursts): it spins for
    /// each reply for a moment, as long as that pays.
    #[cfg(target_os = "linux")]
    pub fn expect_bursts(&mut self, spins: bool) {
        self.0.spin = spins.then(|| self.0.spin.take().unwrap_or_default());
    }

    pub fn stat(&self) -> Result<Stat> {
        self.0.stat()
    }

    /// Fills `buffer`, or as much of it as there is before the end.
    pub fn read_at(&self, offset: u64, buffer: &mut [u8]) -> Result<usize> {
        let mut done = 0;
        while done < buffer.len() {
            let end = buffer.len().min(done + message::LIMIT);
            match self
                .0
                .read(advance(offset, done)?, &mut buffer[done..end])?
            {
                0 => break,
                count => done += count,
            }
        }
        Ok(done)
    }

    /// Writes all of `data`.
    pub fn write_at(&self, offset: u64, data: &[u8]) -> Result<()> {
        let mut done = 0;
        while done < data.len() {
            let end = data.len().min(done + message::LIMIT);
            match self.0.write(advance(offset, done)?, &data[done..end])? {
                0 => return Err(Errno::NO_SPACE),
                count => done += count,
            }
        }
        Ok(())
    }

    pub fn sync(&self) -> Result<()> {
        self.0.sync()
    }

    /// Sends a message whose reply fits into a page.
    pub fn ask<Reply: DeserializeOwned>(&self, request: &impl Serialize) -> Result<Reply> {
        self.ask_with_room(request, PAGE)
    }

    /// Sends a message whose reply may take `room` bytes, up to [`message::LIMIT`].
    pub fn ask_with_room<Reply: DeserializeOwned>(
        &self,
        request: &impl Serialize,
        room: usize,
    ) -> Result<Reply> {
        let request = message::encode(request)?;
        if request.len().max(room) > message::LIMIT {
            return Err(Errno::MESSAGE_SIZE);
        }
        message::decode(&self.0.call(&request, room)?)
    }

    /// Maps the service's memory for reading and writing. A service can pass it on.
    pub fn map(&self, offset: u64, size: usize) -> Result<Memory> {
        self.map_repeated(offset, size, 1)
    }

    /// Maps the same memory twice in a row, so that a ring in it reads on across its end.
    pub fn map_twice(&self, offset: u64, size: usize) -> Result<Memory> {
        self.map_repeated(offset, size, 2)
    }

    fn map_repeated(&self, offset: u64, size: usize, times: usize) -> Result<Memory> {
        memory::check_pages(offset, size)?;
        size.checked_mul(times).ok_or(Errno::INVALID)?;
        self.0.map(offset, size, times).map(Memory)
    }

    /// Every entry of a directory.
    pub fn list(&self) -> Result<Vec<Entry>> {
        let mut entries: Vec<Entry> = Vec::new();
        loop {
            let more = self.0.list(entries.last().map_or(0, |entry| entry.next))?;
            if more.is_empty() {
                return Ok(entries);
            }
            entries.extend(more);
        }
    }

    pub fn space(&self) -> Result<Space> {
        self.0.space()
    }

    pub fn set_size(&self, size: u64) -> Result<()> {
        self.0.set_size(size)
    }

    pub fn set_mode(&self, mode: u16) -> Result<()> {
        self.0.set_mode(mode)
    }

    pub fn set_owner(&self, uid: Option<u32>, gid: Option<u32>) -> Result<()> {
        self.0.set_owner(uid, gid)
    }

    pub fn set_times(
        &self,
        accessed: Option<Timestamp>,
        modified: Option<Timestamp>,
    ) -> Result<()> {
        self.0.set_times(accessed, modified)
    }

    /// `to` is a whole path in the same scheme.
    pub fn rename(&self, to: &str) -> Result<()> {
        self.0.rename(self.within_scheme(to)?)
    }

    /// `to` is a whole path in the same scheme.
    pub fn link(&self, to: &str) -> Result<()> {
        self.0.link(self.within_scheme(to)?)
    }

    fn within_scheme<'p>(&self, path: &'p str) -> Result<&'p str> {
        match split_path(path) {
            Some((scheme, rest)) if scheme == self.0.scheme() => Ok(rest),
            _ => Err(Errno::CROSS_DEVICE),
        }
    }
}

fn advance(offset: u64, by: usize) -> Result<u64> {
    offset.checked_add(by as u64).ok_or(Errno::INVALID)
}
