use std::io;
use std::time::Duration;

use dsi::{Buffer, Packet, Sender};
use platform::Errno;
use qasd_api::{Account, Demand};
use serde::{Deserialize, Serialize};
use units::Bytes;

use crate::connection::{self, Connected, Connection, with_reconnect};
use crate::protocol::{BUFFERED_PERIODS, Client};
use crate::{Error, File, Result, Stream};

/// A file that the disk writes behind the client, at an admitted bandwidth.
///
/// The client fills a [`window`](Self::window) and then [advances](Self::advance), which hands each
/// full packet to the disk. If it is dropped before it is [finished](Self::finish), the file keeps
/// what the disk had written.
///
/// The ring is some seconds longer than the client may run ahead. So it still holds what is written
/// and not yet durable, and that is written again if a service is restarted.
///
/// ```
/// use dropsfs_api::{Demand, Stream};
/// use units::{Bytes, Direction};
/// # mod scratch { include!(concat!(env!("CARGO_MANIFEST_DIR"), "/tests/scratch/mod.rs")); }
/// # let (_folder, namespace) = scratch::start()?;
/// # let dropsfs = dropsfs_api::Dropsfs::new(&namespace);
///
/// let demand = Demand::new("camera", Direction::Write, "1 MiB/s".parse()?);
/// let mut camera = dropsfs.record("dropsfs:/camera.ts", &demand, None)?;
/// for frame in 0..10 {
///     camera.window(5000)?.fill(frame);
///     camera.advance(5000)?;
/// }
/// camera.start()?;
/// assert_eq!(camera.finish()?.durable, Bytes(50_000));
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
pub struct Recording {
    connection: Connection,
    sender: Sender,
    limit: Option<Bytes>,
    /// Where in the file the sender's first packet lies.
    base: Bytes,
    position: Bytes,
    /// The end of the furthest window. The ring holds nothing that is a whole turn older.
    touched: Bytes,
    phase: Phase,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Phase {
    Open,
    /// The client gives no more.
    Ending,
    /// The last packet has been sent.
    Sent,
}

/// How far a recording has come.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Recorded {
    /// Its gaps and errors are requests that read as zeros.
    pub account: Account,
    /// How far the disk has come, with the gaps.
    pub size: Bytes,
    /// How much of that would survive a power cut.
    pub durable: Bytes,
}

impl Recording {
    pub(crate) fn admit(file: File, demand: &Demand, limit: Option<Bytes>) -> Result<Self> {
        let (grant, buffer) = file.with_handle(|handle| {
            let grant = handle.record(demand.clone(), Bytes::ZERO, limit)?;
            Ok((grant, Buffer::map(handle, grant.buffer)?))
        })?;
        let handle = file.handle();
        Ok(Self {
            connection: Connection::new(file.origin, handle, demand, grant),
            sender: Sender::new(buffer),
            limit,
            base: Bytes::ZERO,
            position: Bytes::ZERO,
            touched: Bytes::ZERO,
            phase: Phase::Open,
        })
    }

    /// How much the client has given.
    pub fn position(&self) -> Bytes {
        self.position
    }

    /// How much a window could take now, without waiting.
    pub fn room(&mut self) -> Result<usize> {
        let packets = self.sender.room()?.saturating_sub(self.history());
        let bytes = (packets as usize * self.connection.packet()).saturating_sub(self.filled());
        Ok(bytes.min(self.left()).min(self.capacity()))
    }

    /// Sleeps for at most `limit`, and says whether there is room for a window of `size` bytes.
    pub fn wait(&mut self, size: usize, limit: Duration) -> Result<bool> {
        if size > self.left() {
            return Err(Error::Full);
        }
        connection::check_window(size, self.capacity())?;
        connection::wait(self, limit, |this, limit| {
            this.sleep(this.packets_for(size) + this.history(), limit)
        })
    }

    /// Waits for room, and gives the memory from which the disk will write the next `size` bytes.
    pub fn window(&mut self, size: usize) -> Result<&mut [u8]> {
        if size == 0 {
            return Ok(&mut []);
        }
        self.wait(size, Duration::MAX)?;
        self.touched = self.touched.max(self.position + Bytes(size as u64));
        let (start, packets) = (self.filled(), self.packets_for(size));
        Ok(&mut self.sender.window(packets)?[start..][..size])
    }

    /// Moves on by `size` bytes, which the client has filled.
    pub fn advance(&mut self, size: usize) -> Result<()> {
        if size > (self.touched - self.position).as_usize().min(self.left()) {
            return Err(Error::Invalid(
                "a recording cannot advance past its window".into(),
            ));
        }
        let packet = self.connection.packet();
        for _ in 0..(self.filled() + size) / packet {
            self.sender.send(Packet::data(packet as u32))?;
        }
        self.position += Bytes(size as u64);
        Ok(())
    }

    /// Copies in as much of `data` as there is room for now, and says how much that was.
    pub fn offer(&mut self, data: &[u8]) -> Result<usize> {
        let size = self.room()?.min(data.len());
        self.window(size)?.copy_from_slice(&data[..size]);
        self.advance(size).map(|()| size)
    }

    /// This never waits for the disk.
    pub fn progress(&mut self) -> Result<Recorded> {
        let recorded = with_reconnect(self, |this| this.connection.handle.recorded())?;
        Ok(self.with_earlier(recorded))
    }

    /// Returns once all is written and durable, and the reservation and the unused space are free.
    pub fn finish(mut self) -> Result<Recorded> {
        loop {
            if let Some(recorded) = self.finish_within(Duration::from_secs(1))? {
                return Ok(recorded);
            }
        }
    }

    /// As [`finish`](Self::finish), for a client that will not wait for a disk that has stalled. After
    /// `None` it can call again, or drop the recording.
    pub fn finish_within(&mut self, limit: Duration) -> Result<Option<Recorded>> {
        if self.phase == Phase::Open {
            self.phase = Phase::Ending;
        }
        if !self.is_running() && self.position > Bytes::ZERO {
            self.start()?;
        }
        let mut recorded = None;
        connection::wait(self, limit, |this, within| {
            if this.phase == Phase::Ending && this.filled() > 0 {
                let last = Packet::data(this.filled() as u32);
                this.sender.send(Packet { end: true, ..last })?;
            }
            this.phase = Phase::Sent;
            match this.sleep(this.connection.grant.buffer.packets, within) {
                Ok(false) => {}
                Ok(true) | Err(Error::Full) => recorded = this.connection.handle.finish(within)?,
                Err(error) => return Err(error),
            }
            Ok(recorded.is_some())
        })?;
        Ok(recorded.map(|recorded| self.with_earlier(recorded)))
    }

    /// Says whether so many `packets` are free.
    fn sleep(&mut self, packets: u32, within: Duration) -> Result<bool> {
        match self.sender.wait(packets, within) {
            // Unless finishing it tells of a failure, it was closed for lack of space.
            Err(dsi::Error::Closed) => {
                let recorded = self.connection.handle.finish(within)?;
                recorded.map_or(Ok(false), |_| Err(Error::Full))
            }
            room => Ok(room? >= packets),
        }
    }

    fn with_earlier(&self, recorded: Recorded) -> Recorded {
        let account = self.connection.with_earlier(recorded.account);
        Recorded {
            account,
            ..recorded
        }
    }

    /// The packets that the client leaves alone behind the disk.
    fn history(&self) -> u32 {
        let Connection { grant, demand, .. } = &self.connection;
        let asked = u32::try_from(demand.buffer.div_ceil(grant.request_size)).unwrap_or(u32::MAX);
        (grant.buffer.packets).saturating_sub(asked.max(grant.requests * BUFFERED_PERIODS))
    }

    /// How much of the current packet is filled.
    fn filled(&self) -> usize {
        (self.position.0 % self.connection.packet() as u64) as usize
    }

    fn packets_for(&self, size: usize) -> u32 {
        (self.filled() + size).div_ceil(self.connection.packet()) as u32
    }

    fn left(&self) -> usize {
        match self.limit {
            _ if self.phase != Phase::Open => 0,
            Some(limit) => (limit - self.position).as_usize(),
            None => usize::MAX,
        }
    }

    /// Copies out packets, from `offset` in the file on.
    fn recall(&self, offset: Bytes, data: &mut [u8]) -> Result<()> {
        let buffer = self.sender.buffer();
        let start = ((offset - self.base).0 % buffer.shape().size() as u64) as usize;
        let span = buffer.data().span(start..start + data.len());
        span.ok_or(Errno::INVALID)?.copy_to(data);
        Ok(())
    }
}

impl Stream for Recording {
    /// One packet is left for a position that is not on a packet's edge.
    fn capacity(&self) -> usize {
        (self.connection.grant.buffer.packets - self.history() - 1) as usize
            * self.connection.packet()
    }
}

impl Connected for Recording {
    fn connection(&self) -> &Connection {
        &self.connection
    }

    fn connection_mut(&mut self) -> &mut Connection {
        &mut self.connection
    }

    /// The stream goes on with the current packet. What the file lacks before that is written as
    /// best effort, since the reservation has no time for it.
    fn reconnect(&mut self) -> Result<()> {
        let (handle, packet) = (
            self.connection.origin.reopen()?,
            self.connection.grant.request_size,
        );
        let from = self.position.round_down(packet);
        let grant = handle.record(self.connection.returning(), from, self.limit)?;
        let mut sender = Sender::new(Buffer::map(&handle, grant.buffer)?);
        let unsent = (self.touched - from).div_ceil(packet).max(1);
        let unsent = unsent.min(grant.buffer.packets.into());
        self.recall(from, sender.window(unsent as u32)?)?;

        let ring = Bytes(self.connection.grant.buffer.size() as u64);
        let oldest = (self.touched.round_up(packet).saturating_sub(ring)).max(self.base);
        let kept = Bytes(handle.stat()?.size).round_down(packet);
        let mut data = vec![0; packet.as_usize()];
        for offset in (kept.max(oldest).0..from.0).step_by(data.len()) {
            self.recall(Bytes(offset), &mut data)?;
            handle.write_at(offset, &data)?;
        }
        handle.sync()?;

        self.connection.resume(handle, grant)?;
        let lost = oldest.saturating_sub(kept).div_ceil(packet);
        let earlier = &mut self.connection.earlier;
        (earlier.gaps, earlier.done) = (earlier.gaps + lost, earlier.done.saturating_sub(lost));
        (self.sender, self.base, self.touched) =
            (sender, from, self.touched.min(from + packet * unsent));
        if self.phase == Phase::Sent {
            self.phase = Phase::Ending;
        }
        Ok(())
    }
}

/// Copies the data in, and waits while the buffer is full.
impl io::Write for Recording {
    fn write(&mut self, data: &[u8]) -> io::Result<usize> {
        self.wait(data.len().min(1), Duration::MAX)?;
        Ok(self.offer(data)?)
    }

    /// The disk takes whole packets at the stream's own pace, so there is nothing to hurry.
    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
