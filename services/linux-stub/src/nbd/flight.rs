//! The pieces that qasd has, kept so that they can be sent again if it is restarted.

use std::io::{self, ErrorKind, Result};
use std::ops::Range;

use platform::{Errno, Span};
use qasd_api::{Request, Submitter};
use units::Direction;

use super::claims::Claim;
use super::monitor::Monitor;
use super::rooms::Room;
use super::wire::{self, Fault};

/// One request to qasd, which does all or a part of a client's.
pub struct Piece<'a> {
    pub asked: wire::Request,
    /// Counts the connection's requests, since a client may use a cookie twice.
    pub serial: u64,
    /// Which of the bytes that were asked for it deals with.
    pub part: Range<u32>,
    /// Where those are in the queue's memory. The rest of the room fills up their sectors.
    pub data: Range<usize>,
    pub step: Request,
    /// What is to be written over `data`, once the sector has been read.
    pub patch: Option<Vec<u8>>,
    pub fault: Option<Fault>,
    pub claim: Option<Claim<'a>>,
    pub room: Room<'a>,
    /// The queue in whose memory the room is. It may have ended since.
    pub queue: Submitter,
}

impl Piece<'_> {
    pub fn span(&self) -> Span<'_> {
        span(&self.queue, &self.data)
    }

    fn move_to(&mut self, queue: &Submitter) {
        if std::ptr::eq(self.queue.memory(), queue.memory()) {
            return;
        }
        if self.step.direction == Direction::Write {
            let mut bytes = vec![0; self.room.bytes.len()];
            span(&self.queue, &self.room.bytes).copy_to(&mut bytes);
            span(queue, &self.room.bytes).copy_from(&bytes);
        }
        self.queue = queue.clone();
    }
}

fn span<'q>(queue: &'q Submitter, bytes: &Range<usize>) -> Span<'q> {
    (queue.memory().span(bytes.clone()))
        .expect("all of a connection's queues hold all of its rooms")
}

pub struct Flight<'a>(Monitor<State<'a>>);

struct State<'a> {
    /// None once the connection is ending.
    queue: Option<Submitter>,
    by_tag: Vec<Option<Piece<'a>>>,
}

const ENDED: ErrorKind = ErrorKind::BrokenPipe;

impl<'a> Flight<'a> {
    pub fn new(queue: Submitter, depth: u32) -> Self {
        Self(Monitor::new(State {
            queue: Some(queue),
            by_tag: (0..depth).map(|_| None).collect(),
        }))
    }

    /// The queue that serves the connection now.
    pub fn queue(&self) -> Result<Submitter> {
        Ok(self.0.look(|state| state.queue.clone()).ok_or(ENDED)?)
    }

    /// Empties `pieces`, and wakes qasd once for all of them.
    pub fn submit(&self, pieces: &mut Vec<Piece<'a>>) -> Result<()> {
        if pieces.is_empty() {
            return Ok(());
        }
        let steps: Vec<_> = pieces.iter().map(|piece| piece.step).collect();
        let pieces = pieces.drain(..);
        let queue = self.0.change(|state| {
            let queue = state.queue.clone().ok_or(ENDED)?;
            for mut piece in pieces {
                piece.move_to(&queue);
                let tag = piece.room.tag as usize;
                state.by_tag[tag] = Some(piece);
            }
            Ok::<_, ErrorKind>(queue)
        })?;
        self.send(&queue, &steps)
    }

    /// Goes on with a new queue, and sends it all that the old one has left undone.
    pub fn renew(&self, queue: Submitter) -> Result<()> {
        let steps: Vec<_> = self.0.change(|state| {
            *state.queue.as_mut().ok_or(ENDED)? = queue.clone();
            let moved = state.by_tag.iter_mut().flatten().map(|piece| {
                piece.move_to(&queue);
                piece.step
            });
            Ok::<_, ErrorKind>(moved.collect())
        })?;
        self.send(&queue, &steps)
    }

    fn send(&self, queue: &Submitter, steps: &[Request]) -> Result<()> {
        match queue.post(steps) {
            // Whoever waits for completions will notice too, and renew.
            Err(error) if error.errno() == Errno::STALE => Ok(()),
            Err(error) => {
                steps.iter().for_each(|step| drop(self.land(step.tag)));
                Err(io::Error::other(error))
            }
            Ok(()) => Ok(()),
        }
    }

    /// Hands back the piece that a completion is about.
    pub fn land(&self, tag: u32) -> Option<Piece<'a>> {
        self.0
            .change(|state| state.by_tag.get_mut(tag as usize)?.take())
    }

    /// Takes no more pieces.
    pub fn close(&self) {
        self.0.change(|state| state.queue = None);
    }

    pub fn is_closed(&self) -> bool {
        self.0.look(|state| state.queue.is_none())
    }

    /// Gives up on what will never complete.
    pub fn abandon(&self) {
        self.0.change(|state| state.by_tag.fill_with(|| None));
    }
}
