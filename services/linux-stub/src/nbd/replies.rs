//! A connection's second thread, which takes qasd's completions and answers the client.
//!
//! It goes on taking them while the client does not read, since a finished write has to give up its
//! claim. Each reply keeps its room until it is sent, so such a client soon can ask for no more.

use std::collections::{HashMap, VecDeque};
use std::io;
use std::time::Duration;

use platform::Errno;
use qasd_api::{Completion, Queue, Request};
use units::Direction;

use super::connection::Connection;
use super::flight::Piece;
use super::socket::Part;
use super::wire::{Fault, REPLY_SIZE};

/// How soon a qasd that has died is noticed.
const PATIENCE: Duration = Duration::from_millis(100);
/// One send takes replies up to about this size, so that rooms come free in a steady flow.
const SEND_SIZE: usize = 256 << 10;
const SEND_COUNT: usize = 128;

pub struct Replies<'c, 'a> {
    connection: &'c Connection<'a>,
    queue: Queue,
    /// How far the writes that have several pieces are, by their serial number.
    writes: HashMap<u64, Tally>,
    /// Pieces with a further step to take.
    again: Vec<Piece<'a>>,
    /// Pieces that wait for their turn on the socket.
    ready: VecDeque<Piece<'a>>,
    /// A read of several pieces that has been begun. Nothing can come between them.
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
    /// Its first piece has failed, and the reply has said so.
    refused: bool,
}

struct Reply<'a> {
    header: Option<[u8; REPLY_SIZE]>,
    piece: Piece<'a>,
}

impl Reply<'_> {
    fn size(&self) -> usize {
        self.header.map_or(0, |header| header.len()) + self.piece.data.len()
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
        // A write keeps its claim for as long as it can reach the disk.
        while let Ok(completion) = replies.queue.wait() {
            connection.flight.land(completion.tag);
        }
        connection.flight.abandon();
        outcome
    }

    fn serve(&mut self) -> io::Result<()> {
        let Connection { export, flight, .. } = self.connection;
        while !flight.is_closed() {
            let limit = match self.outbox.is_empty() {
                true => Some(PATIENCE),
                false => (self.send()? == 0).then_some(Duration::ZERO),
            };
            match self.take_completions(limit) {
                Err(error) if error.errno() == Errno::STALE && !flight.is_closed() => {
                    self.queue = export.queue().map_err(io::Error::other)?;
                    flight.renew(self.queue.submitter())?;
                }
                Err(error) if error.errno() == Errno::STALE => {}
                other => other.map_err(io::Error::other)?,
            }
            flight.submit(&mut self.again)?;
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
            if let Some(mut piece) = self.connection.flight.land(tag) {
                piece.fault = piece.fault.or(result.err().map(fault));
                self.advance(piece);
            }
            next = self.queue.poll()?;
        }
        Ok(())
    }

    /// Decides what becomes of a piece whose step is done.
    fn advance(&mut self, mut piece: Piece<'a>) {
        if let (Some(patch), None) = (piece.patch.take(), piece.fault) {
            piece.span().copy_from(&patch);
            piece.step.direction = Direction::Write;
            return self.again.push(piece);
        }
        if piece.claim.take().is_some() {
            let Some(whole) = self.tally(&piece) else {
                return;
            };
            (piece.part, piece.data) = (0..whole.done, 0..0);
            piece.fault = whole.fault;
            if piece.asked.is_forced() && piece.fault.is_none() {
                piece.step = Request::flush(piece.room.tag);
                return self.again.push(piece);
            }
        }
        self.ready.push_back(piece);
    }

    /// Counts a piece of a write. With the last, it says how all of them went.
    fn tally(&mut self, piece: &Piece<'a>) -> Option<Tally> {
        let mut tally = self.writes.remove(&piece.serial).unwrap_or_default();
        tally.done += piece.part.len() as u32;
        tally.fault = tally.fault.or(piece.fault);
        if tally.done == piece.asked.length {
            return Some(tally);
        }
        self.writes.insert(piece.serial, tally);
        None
    }

    /// Moves to the outbox whatever can be sent now, in the order in which it must be.
    fn line_up(&mut self) -> io::Result<()> {
        loop {
            let is_next = |piece: &Piece<'a>| match &self.long_read {
                Some(read) => (piece.serial, piece.part.start) == (read.serial, read.next),
                None => piece.part.start == 0,
            };
            let next = self.ready.iter().position(is_next);
            let Some(mut piece) = next.and_then(|index| self.ready.remove(index)) else {
                return Ok(());
            };
            let (header, refused) = match self.long_read.take() {
                None => (Some(piece.asked.reply(piece.fault)), piece.fault.is_some()),
                Some(read) if read.refused || piece.fault.is_none() => (None, read.refused),
                // The header has promised data, and the protocol has no way to take that back.
                Some(_) => {
                    return Err(io::Error::other(
                        "the disk failed in the middle of a long read",
                    ));
                }
            };
            if piece.part.end < piece.asked.length {
                let (serial, next) = (piece.serial, piece.part.end);
                self.long_read = Some(LongRead {
                    serial,
                    next,
                    refused,
                });
            }
            if refused {
                piece.data = 0..0;
            }
            if header.is_some() || !refused {
                self.outbox.push_back(Reply { header, piece });
            }
        }
    }

    /// Says how many bytes the client has taken.
    fn send(&mut self) -> io::Result<usize> {
        let (mut parts, mut size, mut skip) = (Vec::new(), 0, self.sent);
        for reply in self.outbox.iter().take(SEND_COUNT) {
            let header = reply.header.as_ref().map_or(&[][..], |header| header);
            let both = [Part::of_bytes(header), Part::of_span(reply.piece.span())];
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
