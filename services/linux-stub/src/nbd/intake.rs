//! A connection's first thread, which turns the client's requests into segments for qasd.
//!
//! Segments gather in a batch for as long as there is more to do at once. The batch must be submitted
//! before any wait: the client, the memory and other connections may all be waiting for it.

use std::io::{self, ErrorKind, Read};
use std::ops::Range;

use platform::Span;
use qasd_api::Request;
use units::{Bytes, Direction};

use super::connection::{Connection, MAX_SEGMENT};
use super::in_flight::Segment;
use super::wire::{self, Command, Fault, REQUEST_SIZE};

/// One read takes in so much, which is many small requests.
const INBOX: usize = 128 << 10;
/// After a payload of this size the next is likely to be large too, and is kept out of the inbox.
const LARGE: usize = 32 << 10;

pub struct Intake<'c, 'a> {
    connection: &'c Connection<'a>,
    inbox: Box<[u8]>,
    unread: Range<usize>,
    /// How much the next read may take in.
    read_size: usize,
    batch: Vec<Segment<'a>>,
    serial: u64,
}

impl<'c, 'a> Intake<'c, 'a> {
    /// Returns when the client has no more to ask.
    pub fn run(connection: &'c Connection<'a>) -> io::Result<()> {
        let mut intake = Self {
            connection,
            inbox: vec![0; INBOX].into(),
            unread: 0..0,
            read_size: INBOX,
            batch: Vec::new(),
            serial: 0,
        };
        let outcome = intake.take_requests();
        intake.submit().and(outcome)
    }

    fn take_requests(&mut self) -> io::Result<()> {
        loop {
            let mut header = [0; REQUEST_SIZE];
            self.read_exact(&mut header)?;
            let asked = wire::Request::parse(&header).map_err(io::Error::other)?;
            let offer = &self.connection.export.offer;
            self.serial += 1;
            self.read_size = INBOX;
            match (asked.command, asked.check(offer)) {
                (Command::Disconnect, _) => return Ok(()),
                (_, Err(fault)) => {
                    io::copy(&mut self.take(asked.payload().into()), &mut io::sink())?;
                    self.without_data(asked, Request::nothing, Some(fault))?;
                }
                (Command::Flush, _) if !offer.read_only => {
                    self.without_data(asked, Request::flush, None)?
                }
                (Command::Flush, _) => self.without_data(asked, Request::nothing, None)?,
                _ if asked.length == 0 => self.without_data(asked, Request::nothing, None)?,
                _ => self.transfer(asked)?,
            }
        }
    }

    /// Even a refusal goes through the queue, so that one thread sends all the replies.
    fn without_data(
        &mut self,
        asked: wire::Request,
        step: fn(u32) -> Request,
        fault: Option<Fault>,
    ) -> io::Result<()> {
        let mut segment = self.segment(asked, 0..asked.length, 0)?;
        (segment.step, segment.fault) = (step(segment.slot.tag), fault);
        self.batch.push(segment);
        Ok(())
    }

    fn transfer(&mut self, asked: wire::Request) -> io::Result<()> {
        let sector = self.connection.export.offer.sector;
        let end = asked.offset + Bytes(asked.length.into());
        let writes = asked.command != Command::Read;
        let mut at = asked.offset;
        while at < end {
            let first = at.round_down(sector);
            let is_patch = writes && (first < at || end < first + sector);
            let to = match (is_patch, writes) {
                (true, _) => end.min(first + sector),
                (false, true) => end.round_down(sector).min(first + MAX_SEGMENT),
                (false, false) => end.min(first + MAX_SEGMENT),
            };
            let size = to.round_up(sector) - first;
            let [from, up_to] = [at, to].map(|place| (place - asked.offset).0 as u32);

            let mut segment = self.segment(asked, from..up_to, size.as_usize())?;
            let start = segment.slot.bytes.start + (at - first).as_usize();
            segment.data = start..start + segment.part.len();
            (segment.step.at, segment.step.size) = (first, size);
            segment.step.buffer = segment.slot.bytes.start;
            if writes {
                self.prepare_write(&mut segment, is_patch)?;
            }
            self.batch.push(segment);
            at = to;
        }
        Ok(())
    }

    /// The lock comes after the payload, so that a client that stalls in the middle holds none.
    fn prepare_write(&mut self, segment: &mut Segment<'a>, is_patch: bool) -> io::Result<()> {
        let has_payload = segment.asked.command == Command::Write;
        if is_patch {
            let patch = segment.patch.insert(vec![0; segment.data.len()]);
            if has_payload {
                self.read_exact(patch)?;
            }
        } else {
            segment.step.direction = Direction::Write;
            match has_payload {
                true => self.receive(segment.span())?,
                false => segment.span().zero(),
            }
        }
        let Request { at, size, .. } = segment.step;
        let lock = self
            .connection
            .export
            .locks
            .request(at..at + size, is_patch);
        if !lock.is_granted() {
            self.submit()?;
            lock.wait();
        }
        segment.lock = Some(lock);
        Ok(())
    }

    fn receive(&mut self, mut span: Span<'_>) -> io::Result<()> {
        let is_large = span.size() >= LARGE;
        loop {
            let early = self.consume(span.size());
            span.copy_from(early);
            match span.part(early.len()..span.size()) {
                Some(rest) if rest.size() > 0 && !is_large => span = rest,
                Some(rest) if is_large => {
                    self.read_size = REQUEST_SIZE;
                    self.submit()?;
                    return self.connection.socket.receive(rest);
                }
                _ => return Ok(()),
            }
            self.refill()?;
        }
    }

    /// A segment that does nothing yet, with `size` bytes of memory.
    fn segment(
        &mut self,
        asked: wire::Request,
        part: Range<u32>,
        size: usize,
    ) -> io::Result<Segment<'a>> {
        let Connection {
            slots, in_flight, ..
        } = self.connection;
        let slot = match slots.try_take(size) {
            Some(slot) => slot,
            None => {
                self.submit()?;
                slots.take(size)
            }
        };
        Ok(Segment {
            asked,
            serial: self.serial,
            part,
            data: 0..0,
            step: Request::nothing(slot.tag),
            patch: None,
            fault: None,
            lock: None,
            slot,
            queue: in_flight.queue()?,
        })
    }

    fn submit(&mut self) -> io::Result<()> {
        self.connection.in_flight.submit(&mut self.batch)
    }

    /// Up to `most` of the bytes that have already arrived.
    fn consume(&mut self, most: usize) -> &[u8] {
        let start = self.unread.start;
        self.unread.start += most.min(self.unread.len());
        &self.inbox[start..self.unread.start]
    }

    fn refill(&mut self) -> io::Result<()> {
        self.submit()?;
        let mut socket = self.connection.socket;
        self.unread = loop {
            match socket.read(&mut self.inbox[..self.read_size]) {
                Ok(0) => return Err(ErrorKind::UnexpectedEof.into()),
                Err(error) if error.kind() == ErrorKind::Interrupted => {}
                count => break 0..count?,
            }
        };
        Ok(())
    }
}

impl Read for Intake<'_, '_> {
    fn read(&mut self, target: &mut [u8]) -> io::Result<usize> {
        if self.unread.is_empty() {
            self.refill()?;
        }
        self.consume(target.len()).read(target)
    }
}
