//! The 53C8xx chip and SCSI disks, without an operating system or an allocator.
//!
//! An [`Adapter`] runs commands on the chip, one for each target at a time, and reaches it through
//! a [`Bus`]. A [`Disk`] knows which commands to send and what to do when they fail, and sends them
//! through a [`Transport`]. Between the two stands whatever can wait for an interrupt.
//!
//! This crate must never wait without a limit, and never let the chip touch a command's memory
//! after it has given that command's outcome.

#![no_std]
#![forbid(unsafe_code)]

mod adapter;
mod assembler;
mod bus;
mod chip;
mod program;
mod registers;
mod scsi;
mod transport;

pub use adapter::Adapter;
pub use bus::{Address, Bus, CONTROL_SIZE, Register, Segment};
pub use chip::{Model, Target};
pub use program::MOST_SEGMENTS;
pub use scsi::{Disk, Error, Identity, Sense};
pub use transport::{Command, Data, Direction, Fault, Reply, Transport};
