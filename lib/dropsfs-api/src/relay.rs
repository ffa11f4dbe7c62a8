//! The volume by inode number, for a trusted process that relays another kernel's file operations.
//!
//! That kernel has checked every permission. All the [`Connection`]s of a process share its open
//! files and its lanes, so it needs only as many handles as it has calls in progress.
//!
//! A *lane* is one of qasd's queues, whose memory the relay maps. Pieces of any file move between
//! that memory and the disk without a copy. A lane may have a reservation, which therefore belongs to
//! no one file.

use std::time::Duration;

use platform::{Handle, Memory, Namespace, OpenFlags, PAGE, Stat, Timestamp};
use qasd_api::Demand;
use serde::{Deserialize, Serialize, de::DeserializeOwned};
use units::{Bytes, Direction, Time};

pub use crate::protocol::Identity;
use crate::{Result, protocol};
pub use serde_bytes::ByteBuf;

/// The most that one [`Call::Read`] or [`Call::Write`] moves.
pub const LONGEST_TRANSFER: usize = 512 << 10;
/// The most entries in one answer to [`Call::List`].
pub const LONGEST_LISTING: usize = 128;
/// [`Call::Collect`] answers within this time, unless the volume's metadata keep it waiting.
pub const PATIENCE: Duration = Duration::from_millis(200);

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Attributes {
    pub identity: Identity,
    /// The type bits of a POSIX mode.
    pub format: u16,
    pub device: u32,
    pub stat: Stat,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Entry {
    pub name: ByteBuf,
    pub inode: u32,
    pub format: u16,
    /// Where the listing goes on after this entry.
    pub next: u64,
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Name<'a> {
    pub directory: Identity,
    #[serde(with = "serde_bytes")]
    pub name: &'a [u8],
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Owner {
    pub uid: u32,
    pub gid: u32,
}

/// All that it takes to open a file. Every call on the file has it, so a restart needs no recovery.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Opening {
    /// Chosen by the relay, and never used twice.
    pub number: u64,
    pub file: Identity,
    pub user: Owner,
    pub writable: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub enum SetTime {
    Now,
    To(Timestamp),
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Changes {
    pub size: Option<Bytes>,
    pub mode: Option<u16>,
    /// Clears the set-user and set-group bits, as a truncation by an ordinary user does.
    pub drops_privileges: bool,
    pub uid: Option<u32>,
    pub gid: Option<u32>,
    pub accessed: Option<SetTime>,
    pub modified: Option<SetTime>,
}

/// `size` bytes from `offset` in a file, which lie at `buffer` in a lane's memory. Both positions are
/// equally far into a page.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Piece {
    pub file: Opening,
    pub offset: Bytes,
    pub size: usize,
    pub buffer: usize,
}

/// Each is answered with the type that it names.
#[derive(Debug, Serialize, Deserialize)]
pub enum Call<'a> {
    /// `(Status, Space)`
    Usage,
    /// `()`, once all changes so far are durable.
    Sync,
    /// `Attributes`
    Root,
    /// `Attributes`
    Stat(Identity),
    /// `Attributes`
    Lookup(#[serde(borrow)] Name<'a>),
    /// `Attributes`
    Change(Identity, Changes),
    /// `ByteBuf`
    ReadLink(Identity),
    /// `[Attributes; 2]`: its own and its directory's. `mode` has the type bits. A file is opened under
    /// `number`, if there is one.
    Create {
        name: Name<'a>,
        owner: Owner,
        mode: u16,
        device: u32,
        target: &'a [u8],
        number: Option<u64>,
    },
    /// `Attributes`
    Link(Identity, Name<'a>),
    /// `()`
    Remove { name: Name<'a>, is_directory: bool },
    /// `()`
    Rename {
        from: Name<'a>,
        to: Name<'a>,
        replace: bool,
    },
    /// `Attributes`. The file outlives its names until it is closed.
    Open(Opening),
    /// `Vec<Entry>`, from 0 or from an entry's `next`.
    List(Opening, u64),
    /// `ByteBuf`
    Read(Opening, Bytes, usize),
    /// `usize`
    Write(Opening, Bytes, #[serde(with = "serde_bytes")] &'a [u8]),
    /// `()`. Writes all the data at the file's start, and then makes the changes, if there are any.
    Fill(Opening, #[serde(with = "serde_bytes")] &'a [u8], Changes),
    /// `()`, if the stream would be admitted now. Nothing stays reserved.
    Probe(Demand),
    /// `u64`: the lane's number. Its memory is at most 64 MiB.
    OpenLane(Direction, Bytes),
    /// `Grant`
    Reserve(u64, Demand),
    /// `()`, once the pieces are on their way. They take effect in this order.
    Submit(u64, Vec<Piece>),
    /// `Vec<Result<usize>>`: how much was moved of each of the oldest pieces that have ended.
    Collect(u64),
    /// `()`
    CloseLane(u64),
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Request<'a> {
    /// The numbers of openings that have ended. They travel along, which saves a call for each file.
    pub closed: Vec<u64>,
    #[serde(borrow)]
    pub call: Call<'a>,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Reply<T> {
    pub outcome: Result<T>,
    /// The space that any user could still fill.
    pub available: Bytes,
}

pub struct Connection {
    handle: Handle,
    /// Later for a dropsfs that has been restarted, and so has forgotten what was not durable.
    pub epoch: Time,
}

impl Connection {
    /// Waits for a dropsfs that is being restarted.
    pub fn open(namespace: &Namespace) -> Result<Self> {
        let handle = namespace.reopen(&format!("{}:/", crate::SCHEME), OpenFlags::empty())?;
        let epoch = protocol::ask(&handle, &protocol::Call::Relay)?;
        Ok(Self { handle, epoch })
    }

    pub fn ask<T: DeserializeOwned>(&self, request: &Request<'_>) -> platform::Result<Reply<T>> {
        let data = match request.call {
            Call::Read(_, _, size) => size,
            Call::List(..) | Call::Collect(_) => 16 * PAGE,
            Call::ReadLink(_) => PAGE,
            _ => 0,
        };
        self.handle.ask_with_room(request, PAGE + data)
    }

    pub fn map_lane(&self, lane: u64, size: Bytes) -> platform::Result<Memory> {
        self.handle.map(lane * PAGE as u64, size.as_usize())
    }
}
