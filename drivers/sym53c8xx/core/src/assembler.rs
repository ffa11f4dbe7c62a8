//! An assembler for the part of SCRIPTS that every chip of the family has.
//!
//! Each instruction is two little-endian words: what to do, and an address or a number.

use crate::{Address, Register, Segment, Target};

pub const INSTRUCTION: u32 = 8;

const MOST_LABELS: usize = 24;

/// What the target wants to transfer next, as its three control lines say.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Phase {
    DataOut = 0,
    DataIn = 1,
    Command = 2,
    Status = 3,
    MessageOut = 6,
    MessageIn = 7,
}

impl Phase {
    pub fn from_bits(bits: u8) -> Option<Self> {
        use Phase::*;
        let all = [DataOut, DataIn, Command, Status, MessageOut, MessageIn];
        all.into_iter().find(|&phase| phase as u8 == bits & 7)
    }
}

/// When a jump or an interrupt is taken.
#[derive(Clone, Copy)]
pub enum Condition {
    Always,
    /// Waits for the target's next request, and looks at its phase.
    When(Phase),
    WhenNot(Phase),
    /// Looks at the accumulator: the first byte last received, or the register last read.
    If(u8),
    IfNot(u8),
    /// These bits of the accumulator are all set.
    IfSet(u8),
}

impl Condition {
    fn bits(self) -> u32 {
        const TRUE: u32 = 1 << 19;
        const DATA: u32 = 1 << 18;
        const PHASE: u32 = 1 << 17;
        const WAIT: u32 = 1 << 16;
        match self {
            Self::Always => TRUE,
            Self::When(phase) => TRUE | Self::WhenNot(phase).bits(),
            Self::WhenNot(phase) => PHASE | WAIT | (phase as u32) << 24,
            Self::If(byte) => TRUE | Self::IfNot(byte).bits(),
            Self::IfNot(byte) => DATA | u32::from(byte),
            Self::IfSet(bits) => Self::If(bits).bits() | u32::from(!bits) << 8,
        }
    }
}

/// Where a jump goes.
pub enum Place {
    Label(usize),
    Address(Address),
}

impl From<Address> for Place {
    fn from(address: Address) -> Self {
        Self::Address(address)
    }
}

/// Where a program's labels lie, counted from its start.
#[derive(Clone, Copy, Default)]
pub struct Labels([Option<u32>; MOST_LABELS]);

impl Labels {
    /// The first pass over a program.
    pub fn of(program: impl FnOnce(&mut Assembler<'_>)) -> Self {
        let mut assembler = Assembler {
            origin: Address(0),
            size: 0,
            labels: Self::default(),
            output: None,
        };
        program(&mut assembler);
        assembler.labels
    }

    pub fn address(&self, origin: Address, place: impl Into<Place>) -> Address {
        match place.into() {
            Place::Label(label) => origin + self.0[label].expect("the program has this label"),
            Place::Address(address) => address,
        }
    }

    /// The second pass: the code of a program that is to run at `origin`.
    pub fn assemble(
        self,
        origin: Address,
        buffer: &mut [u8],
        program: impl FnOnce(&mut Assembler<'_>),
    ) -> &[u8] {
        let mut assembler = Assembler {
            origin,
            size: 0,
            labels: self,
            output: Some(buffer),
        };
        program(&mut assembler);
        let size = assembler.size as usize;
        &buffer[..size]
    }
}

pub struct Assembler<'a> {
    origin: Address,
    size: u32,
    labels: Labels,
    output: Option<&'a mut [u8]>,
}

impl Assembler<'_> {
    pub fn label(&mut self, label: impl Into<Place>) {
        if let Place::Label(label) = label.into() {
            self.labels.0[label] = Some(self.size);
        }
    }

    /// Waits for `phase`, and moves bytes. Any other phase, at the start or midway, stops the
    /// program. The last byte of an incoming message is left unacknowledged.
    pub fn transfer(&mut self, phase: Phase, bytes: Segment) {
        assert!((1..=Segment::LARGEST).contains(&bytes.size));
        self.emit(0x08 | phase as u8, bytes.size, bytes.start.0);
    }

    /// Selects a target and asks to send it a message, unless another reselects the chip first.
    pub fn select(&mut self, target: Target, if_reselected: impl Into<Place>) {
        self.emit_to(0x41, u32::from(target.id()) << 16, if_reselected);
    }

    pub fn wait_for_disconnect(&mut self) {
        self.emit(0x48, 0, 0);
    }

    pub fn wait_for_reselection(&mut self, if_signalled: impl Into<Place>) {
        self.emit_to(0x50, 0, if_signalled);
    }

    /// Asserts ATN, which asks the target to take a message.
    pub fn ask_for_attention(&mut self) {
        self.emit(0x58, 1 << 3, 0);
    }

    /// Releases ACK, which lets the target go on after a message byte.
    pub fn acknowledge(&mut self) {
        self.emit(0x60, 1 << 6, 0);
    }

    /// Puts the bits `mask` of a register into the accumulator.
    pub fn read(&mut self, register: Register, mask: u8) {
        self.emit(0x74, u32::from_be_bytes([0, register.0, mask, 0]), 0);
    }

    pub fn write(&mut self, register: Register, value: u8) {
        self.emit(0x78, u32::from_be_bytes([0, register.0, value, 0]), 0);
    }

    pub fn jump(&mut self, to: impl Into<Place>, condition: Condition) {
        self.emit_to(0x80, condition.bits(), to);
    }

    /// Stops, and interrupts the host, which can read `code`.
    pub fn interrupt(&mut self, code: impl Into<u32>, condition: Condition) {
        self.emit(0x98, condition.bits(), code.into());
    }

    fn emit_to(&mut self, opcode: u8, fields: u32, place: impl Into<Place>) {
        let address = match self.output {
            Some(_) => self.labels.address(self.origin, place),
            None => self.origin,
        };
        self.emit(opcode, fields, address.0);
    }

    fn emit(&mut self, opcode: u8, fields: u32, operand: u32) {
        if let Some(output) = &mut self.output {
            let instruction =
                u64::from(operand) << 32 | u64::from(opcode) << 24 | u64::from(fields);
            output[self.size as usize..][..8].copy_from_slice(&instruction.to_le_bytes());
        }
        self.size += INSTRUCTION;
    }
}
