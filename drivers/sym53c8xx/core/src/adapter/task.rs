//! One command's progress: its data pointers, and the messages that move them.

use crate::assembler::Phase;
use crate::program::{Label, MOST_SEGMENTS, message};
use crate::{Direction, Segment};

pub struct Task {
    pub direction: Direction,
    segments: [Segment; MOST_SEGMENTS],
    count: usize,
    /// SCSI's two data pointers, in bytes. A target may go back to the one that it has saved.
    current: u32,
    saved: u32,
    /// Some targets do not save the pointer after their last byte, so it cannot say what has moved.
    furthest: u32,
    incoming: Incoming,
}

/// What the next message byte is.
#[derive(Clone, Copy)]
enum Incoming {
    First,
    Length,
    /// One of so many that are left.
    Rest(u16),
}

impl Task {
    pub fn new(direction: Direction, data: &[Segment]) -> Option<Self> {
        let mut segments = [Segment::default(); MOST_SEGMENTS];
        segments.get_mut(..data.len())?.copy_from_slice(data);
        let movable = |segment: &Segment| (1..=Segment::LARGEST).contains(&segment.size);
        let countable = u32::try_from(Segment::total(data)).is_ok();
        (countable && data.iter().all(movable)).then_some(Self {
            direction,
            segments,
            count: data.len(),
            current: 0,
            saved: 0,
            furthest: 0,
            incoming: Incoming::First,
        })
    }

    pub fn moved(&self) -> u32 {
        self.furthest
    }

    pub fn is_saved(&self) -> bool {
        self.current == self.saved
    }

    pub fn phase(&self) -> Phase {
        match self.direction {
            Direction::In => Phase::DataIn,
            Direction::Out => Phase::DataOut,
        }
    }

    /// The data from the current pointer on.
    pub fn moves(&self) -> impl Iterator<Item = (Phase, Segment)> {
        let mut behind = self.current;
        self.segments[..self.count].iter().filter_map(move |whole| {
            let skipped = behind.min(whole.size);
            behind -= skipped;
            let (start, size) = (whole.start + skipped, whole.size - skipped);
            (size > 0).then_some((self.phase(), Segment { start, size }))
        })
    }

    /// The chip has made the first `count` of [`moves`](Self::moves), but for `left` bytes.
    pub fn advance(&mut self, count: usize, left: u32) {
        let begun: u32 = self.moves().take(count).map(|(_, part)| part.size).sum();
        self.current += begun.saturating_sub(left);
        self.furthest = self.furthest.max(self.current);
    }

    /// Takes a message byte, and says where the program goes on.
    ///
    /// Longer messages are heard out and rejected. For offers of synchronous or wide transfers,
    /// that is the way to say no.
    pub fn receive(&mut self, byte: u8) -> Label {
        let (incoming, next) = match (self.incoming, byte) {
            (Incoming::First, message::EXTENDED) => (Incoming::Length, Label::NextByte),
            (Incoming::First, message::FIRST_OF_TWO_BYTES..=message::LAST_OF_TWO_BYTES) => {
                (Incoming::Rest(1), Label::NextByte)
            }
            (Incoming::First, _) => (Incoming::First, self.obey(byte)),
            (Incoming::Length, 0) => (Incoming::Rest(256), Label::NextByte),
            (Incoming::Length, _) => (Incoming::Rest(byte.into()), Label::NextByte),
            (Incoming::Rest(1), _) => (Incoming::First, Label::Reject),
            (Incoming::Rest(left), _) => (Incoming::Rest(left - 1), Label::NextByte),
        };
        self.incoming = incoming;
        next
    }

    fn obey(&mut self, message: u8) -> Label {
        match message {
            message::SAVE_DATA_POINTER => self.saved = self.current,
            message::RESTORE_POINTERS => self.current = self.saved,
            message::DISCONNECT => {
                self.current = self.saved;
                return Label::Disconnect;
            }
            message::REJECT | message::IDENTIFY.. => {}
            _ => return Label::Reject,
        }
        Label::Accept
    }
}
