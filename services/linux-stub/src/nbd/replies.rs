//! A connection's second thread, which takes qasd's completions and answers the client.
//!
//! It goes on taking them while the client does not read, since a finished write has to give up its
//! lock. Each reply keeps its slot until it is sent, so such a client soon can ask for no more.

use std::collections::{HashMap, VecDeque};
use std::io;
use std::time::Duration;

use platform::Errno;
use qasd_api::{Completion, Queue, Request};
use units::Direction;

use super::connection::Connection;
use super::in_flight::Segment;
use super::socket::Part;
use super::wire::{Fault, REPLY_SIZE};

/// How soon a qasd that has died is noticed.
const LIVENESS_INTERVAL: Duration = Duration::from_millis(100);
/// One send takes replies up to about this size, so that slots come free in a steady flow.
const SEND_SIZE: usize = 256 << 10;
const SEND_COUNT: usize = 128;

pub struct Replies<'c, 'a> {
    connection: &'c Connection<'a>,
    queue: Queue,
    /// How far the writes that have several segments are, by their serial number.
    writes: HashMap<u64, Tally>,
    /// Segments with a further step to take.
    again: Vec<Segment<'a>>,
    /// Segments that wait for their turn on the socket.
    ready: VecDeque<Segment<'a>>,
    /// A read of several segments that has been begun. Nothing can come between them.
    long_read: Option<LongRead>,
    outbox: VecDeque<Reply<'a>>,
    /// How much of the outbox's first reply has gone.
    sent: usize,
}

#[derive(Default)]
struct Tally {
    done: u32,
    fault: Option<Fault>,
}

struct LongRead {
    serial: u64,
    next: u32,
    /// Its first segment has failed, and the reply has said so.
    refused: bool,
}

struct Reply<'a> {
    header: Option<[u8; REPLY_SIZE]>,
    segment: Segment<'a>,
}

impl Reply<'_> {
    fn size(&self) -> usize {
        self.header.map_or(0, |header| header.len()) + self.segment.data.len()
    }
}

impl<'c, 'a> Replies<'c, 'a> {
    /// Returns when the connection has ended, and qasd has nothing of it.
    pub fn run(connection: &'c Connection<'a>, queue: Queue) -> io::Result<()> {
        let mut replies = Self {
            connection,
            queue,
            writes: HashMap::new(),
            again: Vec::new(),
            ready: VecDeque::new(),
            long_read: None,
            outbox: VecDeque::new(),
            sent: 0,
        };
        let outcome = replies.serve();
        connection.end();
        // A write keeps its lock for as long as it can reach the disk.
        while let Ok(completion) = replies.queue.wait() {
            connection.in_flight.complete(completion.tag);
        }
        connection.in_flight.abandon();
        outcome
    }

    fn serve(&mut self) -> io::Result<()> {
        let Connection {
            export, in_flight, ..
        } = self.connection;
        while !in_flight.is_closed() {
            let limit = match self.outbox.is_empty() {
                true => Some(LIVENESS_INTERVAL),
                false => (self.send()? == 0).then_some(Duration::ZERO),
            };
            match self.take_completions(limit) {
                Err(error) if error.errno() == Errno::STALE && !in_flight.is_closed() => {
                    self.queue = export.queue().map_err(io::Error::other)?;
                    in_flight.renew(self.queue.submitter())?;
                }
                Err(error) if error.errno() == Errno::STALE => {}
                other => other.map_err(io::Error::other)?,
            }
            in_flight.submit(&mut self.again)?;
            self.line_up()?;
        }
        Ok(())
    }

    /// With a `limit`, it waits so long for the first and makes sure that qasd is still there.
    fn take_completions(&mut self, limit: Option<Duration>) -> qasd_api::Result<()> {
        let mut next = match limit {
            Some(limit) => self.queue.wait_for(limit)?,
            None => self.queue.poll()?,
        };
        while let Some(Completion { tag, result }) = next {
            if let Some(mut segment) = self.connection.in_flight.complete(tag) {
                segment.fault = segment.fault.or(result.err().map(fault));
                self.advance(segment);
            }
            next = self.queue.poll()?;
        }
        Ok(())
    }

    /// Decides what becomes of a segment whose step is done.
    fn advance(&mut self, mut segment: Segment<'a>) {
        if let (Some(patch), None) = (segment.patch.take(), segment.fault) {
            segment.span().copy_from(&patch);
            segment.step.direction = Direction::Write;
            return self.again.push(segment);
        }
        if segment.lock.take().is_some() {
            let Some(whole) = self.tally(&segment) else {
                return;
            };
            (segment.part, segment.data) = (0..whole.done, 0..0);
            segment.fault = whole.fault;
            if segment.asked.is_forced() && segment.fault.is_none() {
                segment.step = Request::flush(segment.slot.tag);
                return self.again.push(segment);
            }
        }
        self.ready.push_back(segment);
    }

    /// Counts a segment of a write. With the last, it says how all of them went.
    fn tally(&mut self, segment: &Segment<'a>) -> Option<Tally> {
        let mut tally = self.writes.remove(&segment.serial).unwrap_or_default();
        tally.done += segment.part.len() as u32;
        tally.fault = tally.fault.or(segment.fault);
        if tally.done == segment.asked.length {
            return Some(tally);
        }
        self.writes.insert(segment.serial, tally);
        None
    }

    /// Moves to the outbox whatever can be sent now, in the order in which it must be.
    fn line_up(&mut self) -> io::Result<()> {
        loop {
            let is_next = |segment: &Segment<'a>| match &self.long_read {
                Some(read) => (segment.serial, segment.part.start) == (read.serial, read.next),
                None => segment.part.start == 0,
            };
            let next = self.ready.iter().position(is_next);
            let Some(mut segment) = next.and_then(|index| self.ready.remove(index)) else {
                return Ok(());
            };
            let (header, refused) = match self.long_read.take() {
                None => (
                    Some(segment.asked.reply(segment.fault)),
                    segment.fault.is_some(),
                ),
                Some(read) if read.refused || segment.fault.is_none() => (None, read.refused),
                // The header has promised data, and the protocol has no way to take that back.
                Some(_) => {
                    return Err(io::Error::other(
                        "the disk failed in the middle of a long read",
                    ));
                }
            };
            if segment.part.end < segment.asked.length {
                let (serial, next) = (segment.serial, segment.part.end);
                self.long_read = Some(LongRead {
                    serial,
                    next,
                    refused,
                });
            }
            if refused {
                segment.data = 0..0;
            }
            if header.is_some() || !refused {
                self.outbox.push_back(Reply { header, segment });
            }
        }
    }

    /// Says how many bytes the client has taken.
    fn send(&mut self) -> io::Result<usize> {
        let (mut parts, mut size, mut skip) = (Vec::new(), 0, self.sent);
        for reply in self.outbox.iter().take(SEND_COUNT) {
            let header = reply.header.as_ref().map_or(&[][..], |header| header);
            let both = [Part::of_bytes(header), Part::of_span(reply.segment.span())];
            parts.extend(both.map(|part| part.after(&mut skip)));
            size += reply.size();
            if size >= SEND_SIZE {
                break;
            }
        }
        let count = self.connection.socket.send(&mut parts)?;
        self.sent += count;
        while let Some(size) = self
            .outbox
            .front()
            .map(Reply::size)
            .filter(|&size| size <= self.sent)
        {
            self.sent -= size;
            self.outbox.pop_front();
        }
        Ok(count)
    }
}

fn fault(error: qasd_api::Error) -> Fault {
    match error.errno() {
        Errno::NO_SPACE | Errno(libc::EDQUOT | libc::EFBIG) => Fault::NoSpace,
        _ => Fault::Io,
    }
}
