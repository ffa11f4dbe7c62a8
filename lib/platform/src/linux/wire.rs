//! Scheme calls on a stream socket.
//!
//! A frame is two 32-bit lengths, a head and a body. The head is an [`Operation`] on the way to
//! the service and a `Result` on the way back. The body is data that needs no encoding.

use std::io::{IoSlice, IoSliceMut, Read};
use std::mem::MaybeUninit;
use std::ops::Range;
use std::os::fd::{BorrowedFd, OwnedFd};
use std::os::unix::net::UnixStream;

use rustix::event::{PollFd, PollFlags, poll};
use rustix::io::retry_on_intr;
use rustix::net::{
    RecvAncillaryBuffer, RecvAncillaryMessage, RecvFlags, SendAncillaryBuffer,
    SendAncillaryMessage, SendFlags, recvmsg, sendmsg,
};
use serde::{Deserialize, Serialize};

use crate::{Errno, OpenFlags, Result, Timestamp, message};

/// A connection begins with `Open` or `Remove`. The others act on what was opened.
#[derive(Serialize, Deserialize)]
pub enum Operation {
    Open(String, OpenFlags, u16),
    Remove { path: String, directory: bool },
    Stat,
    Read { offset: u64, size: usize },
    Write { offset: u64 },
    Sync,
    Call { room: usize },
    Map { offset: u64, size: usize },
    List { from: u64 },
    Space,
    SetSize(u64),
    SetMode(u16),
    SetOwner(Option<u32>, Option<u32>),
    SetTimes(Option<Timestamp>, Option<Timestamp>),
    Rename(String),
    Link(String),
}

/// One read takes in so much, which is all of most frames.
const INBOX: usize = 1024;

/// One end of a connection.
pub trait Wire: Send {
    fn send(&self, head: &[u8], body: &[u8], file: Option<BorrowedFd<'_>>) -> Result<()>;

    fn receive(&mut self) -> Result<Incoming>;

    /// Takes the body of the frame that was received last.
    fn fill(&mut self, buffer: &mut [u8]) -> Result<()>;

    /// Whether there is nothing to receive yet, and may be in a moment.
    fn is_worth_spinning(&self) -> bool;
}

pub struct Socket {
    socket: UnixStream,
    inbox: [u8; INBOX],
    unread: Range<usize>,
}

/// A frame whose body is yet to be [taken](Wire::fill), so that it can go where it belongs.
pub struct Incoming {
    pub head: Vec<u8>,
    pub body_size: usize,
    pub file: Option<OwnedFd>,
}

impl Socket {
    pub fn wire(socket: UnixStream) -> Box<dyn Wire> {
        Box::new(Self {
            socket,
            inbox: [0; INBOX],
            unread: 0..0,
        })
    }

    /// Takes the start of a frame into the inbox, and returns the file that has come with it.
    fn await_frame(&mut self) -> rustix::io::Result<Option<OwnedFd>> {
        // A thread that sleeps in `recvmsg` is also woken when the other end reads what it has sent.
        retry_on_intr(|| poll(&mut [PollFd::new(&self.socket, PollFlags::IN)], None))?;
        let mut space = [MaybeUninit::uninit(); rustix::cmsg_space!(ScmRights(1))];
        let mut control = RecvAncillaryBuffer::new(&mut space);
        let arrived = retry_on_intr(|| {
            let mut parts = [IoSliceMut::new(&mut self.inbox)];
            recvmsg(
                &self.socket,
                &mut parts,
                &mut control,
                RecvFlags::CMSG_CLOEXEC,
            )
        })?;
        self.unread = 0..arrived.bytes;
        Ok(control.drain().find_map(|message| match message {
            RecvAncillaryMessage::ScmRights(mut files) => files.next(),
            _ => None,
        }))
    }
}

impl Wire for Socket {
    fn send(&self, head: &[u8], body: &[u8], file: Option<BorrowedFd<'_>>) -> Result<()> {
        let lengths = [head, body].map(|part| (part.len() as u32).to_le_bytes());
        let mut parts = [lengths.as_flattened(), head, body].map(IoSlice::new);
        let mut parts = &mut parts[..];
        let mut space = [MaybeUninit::uninit(); rustix::cmsg_space!(ScmRights(1))];
        let mut control = SendAncillaryBuffer::new(&mut space);
        if file.is_some() {
            control.push(SendAncillaryMessage::ScmRights(file.as_slice()));
        }
        while !parts.is_empty() {
            let sent =
                retry_on_intr(|| sendmsg(&self.socket, parts, &mut control, SendFlags::NOSIGNAL));
            IoSlice::advance_slices(&mut parts, sent.map_err(|_| Errno::STALE)?);
            control.clear();
        }
        Ok(())
    }

    fn receive(&mut self) -> Result<Incoming> {
        let file = match self.unread.is_empty() {
            true => self.await_frame().map_err(|_| Errno::STALE)?,
            false => None,
        };
        let mut lengths = [[0; 4]; 2];
        self.fill(lengths.as_flattened_mut())?;
        let [head_size, body_size] = lengths.map(|length| u32::from_le_bytes(length) as usize);
        if head_size.max(body_size) > message::LIMIT {
            return Err(Errno::MESSAGE_SIZE);
        }
        let mut head = vec![0; head_size];
        self.fill(&mut head)?;
        Ok(Incoming {
            head,
            body_size,
            file,
        })
    }

    fn is_worth_spinning(&self) -> bool {
        let socket = &mut [PollFd::new(&self.socket, PollFlags::IN)];
        self.unread.is_empty() && poll(socket, Some(&Default::default())) == Ok(0)
    }

    fn fill(&mut self, buffer: &mut [u8]) -> Result<()> {
        let early = &self.inbox[self.unread.clone()];
        self.unread.start += early.len().min(buffer.len());
        (early.chain(&self.socket).read_exact(buffer)).map_err(|_| Errno::STALE)
    }
}
