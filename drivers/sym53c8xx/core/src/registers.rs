//! The registers that the driver uses, by the names in LSI's technical manuals.

use bitflags::bitflags;

use crate::Register;

pub const SCNTL0: Register = Register(0x00);
pub const FULL_ARBITRATION: u8 = 0xc0;
pub const CHECK_PARITY: u8 = 0x08;

pub const SCNTL1: Register = Register(0x01);
pub const CONNECTED: u8 = 0x10;
pub const ASSERT_RESET: u8 = 0x08;

/// Its top bit is set on each connection, and makes a disconnection an error.
pub const SCNTL2: Register = Register(0x02);

/// The clock's divisor.
pub const SCNTL3: Register = Register(0x03);

pub const SCID: Register = Register(0x04);
pub const ANSWER_RESELECTION: u8 = 0x40;

/// The target that has reselected the chip.
pub const SSID: Register = Register(0x0a);
pub const ID_VALID: u8 = 0x80;
pub const ID_BITS: u8 = 0x0f;

pub const SSTAT0: Register = Register(0x0d);
pub const OUTPUT_LATCH_FULL: u8 = 0x20;

/// Its low three bits are the phase of the target's last request.
pub const SSTAT1: Register = Register(0x0e);

pub const CTEST3: Register = Register(0x1b);
pub const CLEAR_DMA_FIFO: u8 = 0x04;

/// Counts bytes between the DMA FIFO and the SCSI side, as `DBC` does on the PCI side.
pub const DFIFO: Register = Register(0x20);
pub const FIFO_COUNT_BITS: u32 = 0x7f;

/// Its low 24 bits are the bytes that a move has left.
pub const DBC: Register = Register(0x24);

/// The next instruction. Writing it starts the program.
pub const DSP: Register = Register(0x2c);

/// The operand of the last instruction.
pub const DSPS: Register = Register(0x30);

pub const SCRATCHA: Register = Register(0x34);

pub const DMODE: Register = Register(0x38);
pub const BURSTS_OF_8: u8 = 0x80;

pub const DCNTL: Register = Register(0x3b);
pub const NOT_53C700: u8 = 0x01;

pub const STIME0: Register = Register(0x48);
pub const SELECTION_256_MS: u8 = 0x0c;

/// A bit for each ID to which the chip answers.
pub const RESPID0: Register = Register(0x4a);

pub const STEST3: Register = Register(0x4f);
pub const CLEAR_SCSI_FIFO: u8 = 0x02;

pub const ISTAT: Register = Register(0x14);
pub const DSTAT: Register = Register(0x0c);
pub const DIEN: Register = Register(0x39);
pub const SIST0: Register = Register(0x42);
pub const SIST1: Register = Register(0x43);
pub const SIEN0: Register = Register(0x40);
pub const SIEN1: Register = Register(0x41);

bitflags! {
    /// `ISTAT`, the one register that the host may touch while the program runs.
    #[derive(Clone, Copy)]
    pub struct Istat: u8 {
        const DMA_INTERRUPT = 0x01;
        const SCSI_INTERRUPT = 0x02;
        const SIGNAL = 0x20;
        const RESET = 0x40;
        const ABORT = 0x80;
    }

    /// `DSTAT`, and its mask `DIEN`.
    #[derive(Clone, Copy)]
    pub struct DmaStatus: u8 {
        const ILLEGAL_INSTRUCTION = 0x01;
        const PROGRAM_INTERRUPT = 0x04;
        const ABORTED = 0x10;
        const BUS_FAULT = 0x20;
        const PARITY_ERROR = 0x40;
        const FIFO_EMPTY = 0x80;
    }

    /// `SIST0` and above it `SIST1`, and their masks `SIEN0` and `SIEN1`.
    #[derive(Clone, Copy)]
    pub struct ScsiStatus: u16 {
        const PARITY_ERROR = 0x0001;
        const RESET = 0x0002;
        const UNEXPECTED_DISCONNECT = 0x0004;
        const GROSS_ERROR = 0x0008;
        const PHASE_MISMATCH = 0x0080;
        const SELECTION_TIMEOUT = 0x0400;
    }
}
