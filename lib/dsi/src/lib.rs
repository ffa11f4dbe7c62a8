//! The stream buffer: packets that go from one process to another without a copy.
//!
//! A [`Buffer`] is two areas of shared memory (Reuther 2006, 4.3.1 and 5.3.2). The data area is a
//! ring of equal packets, each the size of one disk request. The descriptor area says how many
//! have been sent and released, how full each is, and which are gaps. A [`Sender`] fills packets
//! in order and a [`Receiver`] releases them in order. Either can sleep until the other has moved.
//!
//! Neither end trusts the other. Whatever is read from shared memory is checked, and no end ever
//! blocks unless it asks to, so the worst that a client can do is to spoil its own stream.

mod buffer;
mod ends;
pub mod ring;

pub use buffer::{Buffer, Shape};
pub use ends::{Content, Packet, Receiver, Sender};

pub type Result<T> = std::result::Result<T, Error>;

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Error {
    #[error("the other end has written nonsense into the shared buffer")]
    Corrupt,
    #[error("the other end has closed the shared buffer")]
    Closed,
    #[error("the shared buffer has no such packet ready or free")]
    OutOfTurn,
}
