//! A chip as LSI's manuals describe it. It shares no constant with the driver.
//!
//! Unlike QEMU's, it fetches ahead when it sends, holds ACK after a message, and minds a target
//! that leaves unannounced.

use std::cell::{RefCell, RefMut};
use std::collections::VecDeque;
use std::rc::Rc;
use std::time::Duration;

use sym53c8xx_core::{Address, Bus, Register};

const SCNTL1: usize = 0x01;
const SCNTL2: usize = 0x02;
const SFBR: usize = 0x08;
const SSID: usize = 0x0a;
const DSTAT: usize = 0x0c;
const SSTAT0: usize = 0x0d;
const SSTAT1: usize = 0x0e;
const ISTAT: usize = 0x14;
const CTEST3: usize = 0x1b;
const DFIFO: usize = 0x20;
const DBC: usize = 0x24;
const DSP: usize = 0x2c;
const DSPS: usize = 0x30;
const SIST0: usize = 0x42;
const SIST1: usize = 0x43;
const STEST3: usize = 0x4f;

const CONTROL: u32 = 0x1_0000;
/// Memory from here on is the tests'.
pub const DATA: Address = Address(0x2_0000);

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Phase {
    DataOut = 0,
    DataIn = 1,
    Command = 2,
    Status = 3,
    MessageOut = 6,
    MessageIn = 7,
}

#[derive(Clone, Debug)]
pub enum Step {
    Send(Phase, Vec<u8>),
    Take(Phase, usize),
    /// As many bytes as the first one says.
    TakeCommand,
    /// Holds the bus, and asks for nothing.
    Hang,
    /// Sets these bits in `SIST0`.
    Raise(u8),
}

/// A target's time on the bus. It leaves after its last step.
#[derive(Clone, Debug)]
pub struct Connection {
    id: u8,
    reselects: bool,
    steps: VecDeque<Step>,
}

impl Connection {
    pub fn new(id: u8, reselects: bool, steps: impl Iterator<Item = Step>) -> Self {
        let steps = steps.collect();
        Self {
            id,
            reselects,
            steps,
        }
    }
}

#[derive(Clone, Default)]
pub struct Chip(Rc<RefCell<State>>);

pub struct State {
    pub memory: Vec<u8>,
    /// What targets have taken, step by step.
    pub taken: Vec<(Phase, Vec<u8>)>,
    pub script: VecDeque<Connection>,
    pub resets: usize,
    pub interrupts: usize,
    pub paused: Duration,
    registers: [u8; 128],
    running: bool,
    steps: VecDeque<Step>,
    taking: Vec<u8>,
    ack: bool,
    atn: bool,
    /// Bytes that were fetched for sending and have not been sent.
    stale: u32,
}

impl Default for State {
    fn default() -> Self {
        Self {
            memory: vec![0; 0x4_0000],
            taken: Vec::new(),
            script: VecDeque::new(),
            resets: 0,
            interrupts: 0,
            paused: Duration::ZERO,
            registers: [0; 128],
            running: false,
            steps: VecDeque::new(),
            taking: Vec::new(),
            ack: false,
            atn: false,
            stale: 0,
        }
    }
}

impl Chip {
    pub fn state(&self) -> RefMut<'_, State> {
        self.0.borrow_mut()
    }

    /// The connections that are to come, in order. Counting starts anew.
    pub fn follow(&self, script: impl IntoIterator<Item = Connection>) {
        let mut state = self.state();
        assert!(state.script.is_empty(), "left over: {:?}", state.script);
        state.script.extend(script);
        state.taken.clear();
        (state.resets, state.interrupts) = (0, 0);
    }

    pub fn taken(&self, phase: Phase) -> Vec<Vec<u8>> {
        let taken = self.state().taken.clone().into_iter();
        taken.filter(|it| it.0 == phase).map(|it| it.1).collect()
    }
}

/// An instruction cannot end yet, or has stopped the program.
struct Stalled;

impl State {
    fn word(&self, register: usize) -> u32 {
        u32::from_le_bytes(self.registers[register..][..4].try_into().unwrap())
    }

    fn set_word(&mut self, register: usize, value: u32) {
        self.registers[register..][..4].copy_from_slice(&value.to_le_bytes());
    }

    fn connected(&self) -> bool {
        self.registers[SCNTL1] & 0x10 != 0
    }

    fn raise(&mut self, register: usize, bits: u8) -> Stalled {
        self.registers[register] |= bits;
        self.running = false;
        self.interrupts += 1;
        Stalled
    }

    fn connect(&mut self, wanted: impl FnOnce(&Connection) -> bool) -> bool {
        if !self.script.front().is_some_and(wanted) {
            return false;
        }
        let connection = self.script.pop_front().unwrap();
        self.registers[SCNTL1] |= 0x10;
        self.registers[SCNTL2] |= 0x80;
        if connection.reselects {
            self.registers[SSID] = 0x80 | connection.id;
        }
        self.steps = connection.steps;
        true
    }

    /// The phase of the target's next request.
    fn request(&mut self) -> Result<Phase, Stalled> {
        assert!(self.connected() && !self.ack, "no request can come");
        let phase = match self.steps.front() {
            Some(&(Step::Send(phase, _) | Step::Take(phase, _))) => phase,
            Some(Step::TakeCommand) => Phase::Command,
            Some(Step::Hang) => return Err(Stalled),
            Some(&Step::Raise(bits)) => return Err(self.raise(SIST0, bits)),
            None => {
                self.registers[SCNTL1] &= !0x10;
                return Err(self.raise(SIST0, 0x04));
            }
        };
        self.registers[SSTAT1] = phase as u8;
        Ok(phase)
    }

    fn exchange(&mut self, at: usize) {
        let step = self.steps.pop_front().unwrap();
        let (phase, size) = match step {
            Step::Send(phase, mut bytes) => {
                self.memory[at] = bytes.remove(0);
                if !bytes.is_empty() {
                    self.steps.push_front(Step::Send(phase, bytes));
                }
                return;
            }
            Step::Take(phase, size) => (phase, size),
            _ => (
                Phase::Command,
                [6, 10, 10, 0, 16][self.memory[at] as usize >> 5],
            ),
        };
        assert_eq!(self.stale, 0, "bytes of an earlier move would go first");
        assert_eq!(std::mem::take(&mut self.atn), phase == Phase::MessageOut);
        self.taking.push(self.memory[at]);
        match size {
            1 => self.taken.push((phase, std::mem::take(&mut self.taking))),
            _ => self.steps.push_front(Step::Take(phase, size - 1)),
        }
    }

    fn block_move(&mut self, phase: u8, count: u32, address: u32) -> Result<(), Stalled> {
        for done in 0..count {
            if self.request()? as u8 != phase {
                let (left, sends) = (count - done, phase & 1 == 0 && done > 0);
                // One byte is in the output latch, and the rest of what was fetched in the FIFO.
                self.stale = if sends { left.min(61) } else { 0 };
                let latched = self.stale.min(1);
                self.set_word(DBC, (left - self.stale) | (0x08 | u32::from(phase)) << 24);
                self.registers[DFIFO] = (left - latched) as u8 & 0x7f;
                self.registers[SSTAT0] = (latched as u8) << 5;
                return Err(self.raise(SIST0, 0x80));
            }
            self.exchange((address + done) as usize);
        }
        if phase & 1 == 1 {
            self.registers[SFBR] = self.memory[address as usize];
        }
        self.ack = phase == Phase::MessageIn as u8;
        Ok(())
    }

    fn condition(&mut self, [value, ignored, flags, opcode]: [u8; 4]) -> Result<bool, Stalled> {
        let holds = match flags & 7 {
            0 => true,
            3 => self.request()? as u8 == opcode & 7,
            4 => (self.registers[SFBR] ^ value) & !ignored == 0,
            _ => panic!("the mock lacks the condition {flags:#x}"),
        };
        Ok(holds == (flags & 8 != 0))
    }

    /// Returns whether to jump to `operand`.
    fn execute(&mut self, bytes: [u8; 4], operand: u32) -> Result<bool, Stalled> {
        let [low, value, register, opcode] = bytes;
        match opcode {
            0x08..=0x0f => {
                let count = u32::from_le_bytes([low, value, register, 0]);
                self.block_move(opcode & 7, count, operand)?;
            }
            0x41 if self.connected() || self.connect(|it| it.reselects) => return Ok(true),
            0x41 if self.connect(|it| it.id == register) => self.atn = true,
            0x41 => return Err(self.raise(SIST1, 0x04)),
            0x48 if !self.steps.is_empty() => return Err(self.raise(DSTAT, 0x01)),
            0x48 => {
                assert!(!self.ack && self.registers[SCNTL2] & 0x80 == 0);
                self.registers[SCNTL1] &= !0x10;
            }
            0x50 if self.registers[ISTAT] & 0x20 != 0 => return Ok(true),
            0x50 if self.connected() || self.connect(|it| it.reselects) => {}
            0x50 => return Err(Stalled),
            0x58 if low == 0x08 && self.ack => self.atn = true,
            0x60 if low == 0x40 => self.ack = false,
            0x74 => self.registers[SFBR] = self.registers[register as usize] & value,
            0x78 => self.registers[register as usize] = value,
            0x80..=0x87 => return self.condition(bytes),
            0x98..=0x9f if self.condition(bytes)? => return Err(self.raise(DSTAT, 0x04)),
            0x98..=0x9f => {}
            _ => panic!("unexpected instruction {bytes:x?}"),
        }
        Ok(false)
    }

    fn run(&mut self) {
        while self.running {
            let at = self.word(DSP);
            let [bytes, operand] =
                [at, at + 4].map(|at| *self.memory[at as usize..].first_chunk().unwrap());
            let operand = u32::from_le_bytes(operand);
            self.set_word(DSPS, operand);
            match self.execute(bytes, operand) {
                Ok(true) => self.set_word(DSP, operand),
                Err(Stalled) if self.running => return,
                _ => self.set_word(DSP, at + 8),
            }
        }
    }
}

/// The program runs whenever the host looks for an interrupt.
impl Bus for Chip {
    fn read8(&mut self, Register(register): Register) -> u8 {
        let (mut state, register) = (self.state(), register as usize);
        assert!(
            register == ISTAT || !state.running,
            "the program is running"
        );
        state.run();
        let registers = state.registers;
        match register {
            ISTAT => {
                let scsi = registers[SIST0] | registers[SIST1] != 0;
                registers[ISTAT] | u8::from(scsi) << 1 | u8::from(registers[DSTAT] != 0)
            }
            DSTAT => std::mem::take(&mut state.registers[DSTAT]) | u8::from(state.stale <= 1) << 7,
            SIST0 | SIST1 => std::mem::take(&mut state.registers[register]),
            _ => registers[register],
        }
    }

    fn read32(&mut self, Register(register): Register) -> u32 {
        self.state().word(register as usize)
    }

    fn write8(&mut self, Register(register): Register, value: u8) {
        let (mut state, register) = (self.state(), register as usize);
        assert!(
            register == ISTAT || !state.running,
            "the program is running"
        );
        state.registers[register] = value;
        match (register, value) {
            (ISTAT, 0x80) => _ = state.raise(DSTAT, 0x10),
            (CTEST3, 0x04) => state.stale = state.stale.min(1),
            (STEST3, 0x02) => state.stale = state.stale.saturating_sub(1),
            (SCNTL1, 0x08) => {
                (state.ack, state.atn) = (false, false);
                state.taking.clear();
                state.resets += 1;
                state.raise(SIST0, 0x02);
            }
            _ => {}
        }
    }

    fn write32(&mut self, Register(register): Register, value: u32) {
        let mut state = self.state();
        assert!(register as usize == DSP && !state.running);
        state.set_word(DSP, value);
        state.running = true;
    }

    fn control(&self) -> Address {
        Address(CONTROL)
    }

    fn load(&mut self, from: Address, bytes: &mut [u8]) {
        bytes.copy_from_slice(&self.state().memory[from.0 as usize..][..bytes.len()]);
    }

    fn store(&mut self, to: Address, bytes: &[u8]) {
        self.state().memory[to.0 as usize..][..bytes.len()].copy_from_slice(bytes);
    }

    fn delay(&mut self, _: Duration) {}
}
