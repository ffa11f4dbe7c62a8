mod cursor;

use std::io;
use std::ops::Range;
use std::time::Duration;

use platform::Errno;
use qasd_api::{Account, Demand};
use units::Bytes;

use crate::connection::{self, Connected, Connection, with_reconnect};
use crate::protocol::Client;
use crate::{Error, File, Result, Stream};
use cursor::Cursor;

/// A file that the disk reads ahead of the client, at an admitted bandwidth.
///
/// The client looks at a [`window`](Self::window) and then [advances](Self::advance), which frees
/// the memory behind it for the disk. While the buffer is full, the disk reads nothing.
pub struct Playback {
    connection: Connection,
    size: Bytes,
    cursor: Cursor,
    /// Comes just before the cursor.
    carryover: Carryover,
}

/// A part of the file, in the memory that the disk has read it into.
#[derive(Debug)]
pub struct Window<'a> {
    /// Where in the file it begins.
    pub offset: Bytes,
    /// In one piece, also across the end of the ring. Gaps are zeros.
    pub data: &'a [u8],
    pub gaps: Vec<Gap>,
}

/// A request that was left out.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Gap {
    /// Where in the window's data it is.
    pub range: Range<usize>,
    /// The disk reported an error. Otherwise the period had no time for it.
    pub failed: bool,
}

/// A copy of what the buffer held at a restart. The client lives on it while the new buffer fills.
#[derive(Default)]
struct Carryover {
    data: Vec<u8>,
    gaps: Vec<Gap>,
    used: usize,
}

impl Carryover {
    fn left(&self) -> usize {
        self.data.len() - self.used
    }

    /// Takes `size` bytes that are ready from the cursor.
    fn extend(&mut self, cursor: &mut Cursor, size: usize) -> Result<()> {
        // A client whose windows overlap never gets to the end of the carryover.
        if self.used > self.left() {
            let Window { data, gaps, .. } = self.window(Bytes::ZERO, self.left());
            (self.data, self.gaps, self.used) = (data.to_vec(), gaps, 0);
        }
        let (window, end) = (cursor.window(size)?, self.data.len());
        self.gaps.extend(window.gaps.iter().map(|gap| Gap {
            range: end + gap.range.start..end + gap.range.end,
            ..*gap
        }));
        self.data.extend(window.data);
        cursor.advance(size)
    }

    fn window(&self, offset: Bytes, size: usize) -> Window<'_> {
        let edge = |index: usize| index.clamp(self.used, self.used + size) - self.used;
        let gaps = self.gaps.iter().map(|gap| Gap {
            range: edge(gap.range.start)..edge(gap.range.end),
            ..*gap
        });
        Window {
            offset,
            data: &self.data[self.used..][..size],
            gaps: gaps.filter(|gap| !gap.range.is_empty()).collect(),
        }
    }
}

impl Playback {
    pub(crate) fn admit(file: File, demand: &Demand) -> Result<Self> {
        let (size, grant, cursor) = file.with_handle(|handle| {
            let (grant, size) = handle.play(demand.clone())?;
            Ok((size, grant, Cursor::new(handle, grant)?))
        })?;
        let handle = file.handle();
        Ok(Self {
            connection: Connection::new(file.origin, handle, demand, grant),
            size,
            cursor,
            carryover: Carryover::default(),
        })
    }

    /// The file's, when the stream was admitted.
    pub fn size(&self) -> Bytes {
        self.size
    }

    pub fn position(&self) -> Bytes {
        self.cursor.position - Bytes(self.carryover.left() as u64)
    }

    pub fn is_over(&self) -> bool {
        self.position() == self.size
    }

    /// How much a window could show now, without waiting.
    pub fn ready(&mut self) -> Result<usize> {
        let ready = self.carryover.left() + self.cursor.ready()?;
        Ok(ready.min(self.left()).min(self.capacity()))
    }

    /// Sleeps for at most `limit`, and says whether a window of `size` bytes is ready.
    pub fn wait(&mut self, size: usize, limit: Duration) -> Result<bool> {
        let size = size.min(self.left());
        connection::check_window(size, self.capacity())?;
        connection::wait(self, limit, |this, limit| {
            (this.cursor).wait(size.saturating_sub(this.carryover.left()), limit)
        })
    }

    /// Waits for the next `size` bytes, or for as many as the file has left, and shows them.
    pub fn window(&mut self, size: usize) -> Result<Window<'_>> {
        self.wait(size, Duration::MAX)?;
        let size = size.min(self.left());
        if self.carryover.left() == 0 {
            return self.cursor.window(size);
        }
        let missing = size.saturating_sub(self.carryover.left());
        self.carryover.extend(&mut self.cursor, missing)?;
        Ok(self.carryover.window(self.position(), size))
    }

    /// Moves on by `size` bytes.
    pub fn advance(&mut self, size: usize) -> Result<()> {
        self.seek(self.position() + Bytes(size.min(self.left()) as u64))
    }

    /// Goes on from any byte, also after the end. Data that is not on its way yet comes with the
    /// next period.
    pub fn seek(&mut self, position: Bytes) -> Result<()> {
        let position = position.min(self.size);
        with_reconnect(self, |this| {
            if (this.position()..this.cursor.position).contains(&position) {
                this.carryover.used += (position - this.position()).as_usize();
                return Ok(());
            }
            this.carryover = Carryover::default();
            let period = this.connection.grant.requests as usize * this.connection.packet();
            let on_its_way = this.cursor.ready()? + period;
            match position.0.checked_sub(this.cursor.position.0) {
                Some(ahead) if ahead <= on_its_way as u64 => this.cursor.advance(ahead as usize),
                _ => this.cursor.jump(&this.connection.handle, position),
            }
        })
    }

    /// Returns once the reservation is free for others. Dropping it frees that a moment later.
    pub fn close(self) -> Result<Account> {
        match self.connection.handle.close() {
            Err(Error::System(Errno::STALE)) => Ok(self.connection.last_account()),
            account => Ok(self.connection.with_earlier(account?)),
        }
    }

    fn left(&self) -> usize {
        (self.size - self.position()).as_usize()
    }
}

impl Stream for Playback {
    /// One packet is left for a position that is not on a packet's edge.
    fn capacity(&self) -> usize {
        self.connection.grant.buffer.size() - self.connection.packet()
    }
}

impl Connected for Playback {
    fn connection(&self) -> &Connection {
        &self.connection
    }

    fn connection_mut(&mut self) -> &mut Connection {
        &mut self.connection
    }

    fn reconnect(&mut self) -> Result<()> {
        let handle = self.connection.origin.reopen()?;
        let mut demand = self.connection.returning();
        // A stream that has slowed down must not come back with shorter windows.
        demand.buffer = Bytes(self.connection.grant.buffer.size() as u64);
        let (grant, size) = handle.play(demand)?;
        if size < self.size {
            return Err(Error::Invalid(
                "the file was cut short while it was played".into(),
            ));
        }
        let rest = (self.size - self.cursor.position).as_usize();
        let wanted = self.capacity().saturating_sub(self.carryover.left());
        let kept = self.cursor.ready()?.min(rest).min(wanted);
        self.carryover.extend(&mut self.cursor, kept)?;
        let mut cursor = Cursor::new(&handle, grant)?;
        cursor.jump(&handle, self.cursor.position)?;
        self.connection.resume(handle, grant)?;
        self.cursor = cursor;
        Ok(())
    }
}

/// Copies the data out. A gap reads as zeros, and what the disk failed to read is an error.
impl io::Read for Playback {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.wait(buffer.len().min(1), Duration::MAX)?;
        let size = self.ready()?.min(buffer.len());
        let window = self.window(size)?;
        let size = match window.gaps.iter().find(|gap| gap.failed) {
            Some(gap) if gap.range.start == 0 => return Err(Error::from(Errno::IO).into()),
            Some(gap) => gap.range.start,
            None => size,
        };
        buffer[..size].copy_from_slice(&window.data[..size]);
        self.advance(size)?;
        Ok(size)
    }
}
