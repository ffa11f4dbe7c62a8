//! The programs that the chip runs.
//!
//! Each target has a page of control memory with its own copy of [`connection`], so the address at
//! which the chip stops says whose command it was. The page of the adapter's own ID holds
//! [`idle`]. An ordinary command, with a disconnection before its data, costs one interrupt.

use crate::assembler::Condition::{Always, If, IfNot, IfSet, When, WhenNot};
use crate::assembler::{Assembler, INSTRUCTION, Labels, Phase, Place};
use crate::registers::{CONNECTED, ID_BITS, ID_VALID, SCNTL1, SCNTL2, SCRATCHA, SSID};
use crate::{Address, Bus, Model, Register, Segment, Target};

/// Enough for 1 MiB of scattered 4 KiB pages, at any alignment.
pub const MOST_SEGMENTS: usize = 257;

pub const PAGE: u32 = 4096;
/// A page begins with its program. Then come its fields, and the moves of the command's data.
const CODE_SIZE: usize = 0x300;
const MOVES: u32 = 0x500;
const MOVES_SIZE: usize = (MOST_SEGMENTS + 1) * INSTRUCTION as usize;
const _: () = assert!(MOVES as usize + MOVES_SIZE <= PAGE as usize);

#[derive(Clone, Copy)]
pub enum Field {
    MessageOut = 0x300,
    MessageIn = 0x304,
    Status = 0x308,
    Excess = 0x30c,
    Command = 0x310,
    /// Up to 256 bytes of data, for commands other than reads and writes.
    Small = 0x400,
}

pub mod message {
    pub const COMMAND_COMPLETE: u8 = 0x00;
    pub const EXTENDED: u8 = 0x01;
    pub const SAVE_DATA_POINTER: u8 = 0x02;
    pub const RESTORE_POINTERS: u8 = 0x03;
    pub const DISCONNECT: u8 = 0x04;
    pub const REJECT: u8 = 0x07;
    pub const FIRST_OF_TWO_BYTES: u8 = 0x20;
    pub const LAST_OF_TWO_BYTES: u8 = 0x2f;
    pub const IDENTIFY: u8 = 0x80;
    pub const MAY_DISCONNECT: u8 = 0x40;
}

/// The register that holds a [`Pointer`].
pub const POINTER: Register = SCRATCHA;

/// Where the connected command's data pointer stands. The host alone knows the numbers.
#[derive(Clone, Copy)]
pub enum Pointer {
    /// Where it was last saved, so saving or restoring it changes nothing.
    Saved,
    Midway,
    AtEnd,
}

/// Why the program has stopped of its own accord.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Event {
    /// The command is over, and the bus is free.
    Complete,
    /// A message byte awaits the host's decision.
    Message,
    /// A reselection came before our selection.
    Preempted,
    /// The host's signal has ended the wait for a reselection.
    Signalled,
    /// The target wants to move more data than the command has.
    Overrun,
    /// The target has done what SCSI does not allow.
    Violation,
}

impl Event {
    pub fn from_code(code: u32) -> Option<Self> {
        use Event::*;
        let all = [Complete, Message, Preempted, Signalled, Overrun, Violation];
        all.into_iter().find(|&event| event as u32 == code)
    }
}

impl From<Event> for u32 {
    fn from(event: Event) -> Self {
        event as Self
    }
}

#[derive(Clone, Copy)]
pub enum Label {
    Select,
    Connected,
    Dispatch,
    MessageOut,
    Command,
    Status,
    Data,
    Excess,
    DataEnd,
    MessageIn,
    MessageForHost,
    NextByte,
    Reject,
    Accept,
    Disconnect,
    Complete,
    Preempted,
    Reselected,
    Signalled,
}

impl From<Label> for Place {
    fn from(label: Label) -> Self {
        Self::Label(label as usize)
    }
}

/// Follows a target through its phases, from selection or reselection until the bus is free.
fn connection(s: &mut Assembler<'_>, target: Target, memory: Pages) {
    let byte = |field| memory.field(target, field, 1);

    s.label(Label::Select);
    s.select(target, Label::Preempted);
    s.label(Label::Connected);
    s.write(POINTER, Pointer::Saved as u8);

    s.label(Label::Dispatch);
    s.jump(Label::MessageIn, When(Phase::MessageIn));
    s.jump(Label::Data, When(Phase::DataIn));
    s.jump(Label::Data, When(Phase::DataOut));
    s.jump(Label::Status, When(Phase::Status));
    s.jump(Label::Command, When(Phase::Command));
    s.jump(Label::MessageOut, When(Phase::MessageOut));
    s.interrupt(Event::Violation, Always);

    s.label(Label::MessageOut);
    s.transfer(Phase::MessageOut, byte(Field::MessageOut));
    s.jump(Label::Dispatch, Always);

    // The host writes this move anew for each command, with its length.
    s.label(Label::Command);
    s.transfer(Phase::Command, byte(Field::Command));
    s.jump(Label::Dispatch, Always);

    s.label(Label::Status);
    s.transfer(Phase::Status, byte(Field::Status));
    s.jump(Label::Dispatch, Always);

    s.label(Label::Data);
    s.read(POINTER, u8::MAX);
    s.jump(memory.page(target) + MOVES, IfNot(Pointer::AtEnd as u8));
    // Only a byte that arrives is an overrun: QEMU idles in this phase while it flushes.
    s.label(Label::Excess);
    s.interrupt(Event::Overrun, When(Phase::DataOut));
    s.transfer(Phase::DataIn, byte(Field::Excess));
    s.interrupt(Event::Overrun, Always);

    s.label(Label::DataEnd);
    s.write(POINTER, Pointer::AtEnd as u8);
    s.jump(Label::Dispatch, Always);

    // Until data has moved, the usual messages need no help from the host.
    s.label(Label::MessageIn);
    s.read(POINTER, u8::MAX);
    s.jump(Label::MessageForHost, IfNot(Pointer::Saved as u8));
    s.transfer(Phase::MessageIn, byte(Field::MessageIn));
    s.jump(Label::Accept, IfSet(message::IDENTIFY));
    s.jump(Label::Accept, If(message::SAVE_DATA_POINTER));
    s.jump(Label::Disconnect, If(message::DISCONNECT));
    s.jump(Label::Complete, If(message::COMMAND_COMPLETE));
    s.interrupt(Event::Message, Always);

    s.label(Label::MessageForHost);
    s.transfer(Phase::MessageIn, byte(Field::MessageIn));
    s.jump(Label::Complete, If(message::COMMAND_COMPLETE));
    s.interrupt(Event::Message, Always);

    s.label(Label::NextByte);
    s.acknowledge();
    s.interrupt(Event::Violation, WhenNot(Phase::MessageIn));
    s.transfer(Phase::MessageIn, byte(Field::MessageIn));
    s.interrupt(Event::Message, Always);

    s.label(Label::Reject);
    s.ask_for_attention();
    s.label(Label::Accept);
    s.acknowledge();
    s.jump(Label::Dispatch, Always);

    s.label(Label::Disconnect);
    let_go(s);
    s.jump(memory.page(Target::ADAPTER), Always);

    s.label(Label::Complete);
    let_go(s);
    s.interrupt(Event::Complete, Always);

    s.label(Label::Preempted);
    s.interrupt(Event::Preempted, Always);
}

/// Accepts a message after which the target leaves the bus.
fn let_go(s: &mut Assembler<'_>) {
    s.write(SCNTL2, 0);
    s.acknowledge();
    s.wait_for_disconnect();
}

/// Waits for a target to come back, or for the host to have a new command.
fn idle(s: &mut Assembler<'_>, memory: &Memory) {
    s.wait_for_reselection(Label::Signalled);
    s.label(Label::Reselected);
    s.interrupt(Event::Violation, WhenNot(Phase::MessageIn));
    s.read(SSID, ID_VALID | ID_BITS);
    for target in memory.model.targets() {
        let connected = memory.entry(target, Label::Connected);
        s.jump(connected, If(ID_VALID | target.id()));
    }
    s.interrupt(Event::Violation, Always);

    // If both have happened, the target goes first and the signal stays set.
    s.label(Label::Signalled);
    s.read(SCNTL1, CONNECTED);
    s.jump(Label::Reselected, If(CONNECTED));
    s.interrupt(Event::Signalled, Always);
}

#[derive(Clone, Copy)]
struct Pages(Address);

impl Pages {
    fn page(self, target: Target) -> Address {
        self.0 + u32::from(target.id()) * PAGE
    }

    fn field(self, target: Target, field: Field, size: u32) -> Segment {
        let start = self.page(target) + field as u32;
        Segment { start, size }
    }
}

/// The control memory, with the programs in it.
pub struct Memory {
    pub model: Model,
    pages: Pages,
    /// Those of [`connection`].
    labels: Labels,
}

impl Memory {
    pub fn install(bus: &mut impl Bus, model: Model) -> Self {
        let pages = Pages(bus.control());
        let labels = Labels::of(|s| connection(s, Target::ADAPTER, pages));
        let memory = Self {
            model,
            pages,
            labels,
        };
        for target in model.targets() {
            let program = |s: &mut Assembler<'_>| connection(s, target, pages);
            store::<CODE_SIZE>(bus, pages.page(target), labels, program);
            memory.disarm(bus, target);
        }
        let program = |s: &mut Assembler<'_>| idle(s, &memory);
        store::<CODE_SIZE>(bus, memory.idle(), Labels::of(program), program);
        memory
    }

    pub fn idle(&self) -> Address {
        self.pages.page(Target::ADAPTER)
    }

    pub fn entry(&self, target: Target, label: Label) -> Address {
        self.labels.address(self.pages.page(target), label)
    }

    pub fn field(&self, target: Target, field: Field) -> Address {
        self.pages.field(target, field, 1).start
    }

    /// The target in whose program the chip has stopped before `next`.
    pub fn owner(&self, next: Address) -> Option<Target> {
        let page = next.offset_from(self.pages.0)? / PAGE;
        Target::new(page.try_into().ok()?)
    }

    /// How many of the data's moves the chip had begun when it stopped before `next`.
    pub fn moves_begun(&self, target: Target, next: Address) -> Option<usize> {
        let offset = next.offset_from(self.pages.page(target) + MOVES)?;
        Some((offset / INSTRUCTION) as usize)
    }

    pub fn set_command(&self, bus: &mut impl Bus, target: Target, command: &[u8]) {
        let field = (self.pages).field(target, Field::Command, command.len() as u32);
        bus.store(field.start, command);
        let at = self.entry(target, Label::Command);
        store::<{ INSTRUCTION as usize }>(bus, at, Labels::default(), |s| {
            s.transfer(Phase::Command, field);
        });
    }

    /// Says where the target's next bytes of data belong.
    pub fn arm(
        &self,
        bus: &mut impl Bus,
        target: Target,
        moves: impl Iterator<Item = (Phase, Segment)>,
    ) {
        let at = self.pages.page(target) + MOVES;
        store::<MOVES_SIZE>(bus, at, Labels::default(), |s| {
            let mut then = Label::Excess;
            for (phase, segment) in moves {
                s.transfer(phase, segment);
                then = Label::DataEnd;
            }
            s.jump(self.entry(target, then), Always);
        });
    }

    /// Leaves a target no memory to reach, even if it reselects the chip without cause.
    pub fn disarm(&self, bus: &mut impl Bus, target: Target) {
        self.arm(bus, target, core::iter::empty());
    }
}

fn store<const ROOM: usize>(
    bus: &mut impl Bus,
    at: Address,
    labels: Labels,
    program: impl FnOnce(&mut Assembler<'_>),
) {
    bus.store(at, labels.assemble(at, &mut [0; ROOM], program));
}
