//! The inode protocol: the volume by inode number, for a trusted process that relays another kernel's
//! file operations. That kernel has checked every permission.
//!
//! All connections of a process are one session, so it needs only as many as it has calls in progress.
//! The session holds its open files, and a lookup count for each inode as FUSE defines it: each call
//! that [names](Client::lookup) an inode adds one, and the inode outlives its names until all are
//! [forgotten](Released).

use std::ops::Range;

use platform::{Errno, Space, Stat, Timestamp};
use serde::{Deserialize, Serialize};
use units::{Bytes, Time};

pub use crate::protocol::Identity;
pub use platform::Caller;
pub use serde_bytes::ByteBuf;

/// The most entries in one listing.
pub const LONGEST_LISTING: usize = 128;
pub const LARGEST_TRANSFER: usize = 1 << 20;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Error {
    /// dropsfs has ended. The call may or may not have been done.
    Restart,
    /// The file was opened with an earlier generation of dropsfs. It is to be opened again.
    UnknownOpening,
    /// The inode has been deleted, or a restart has undone its creation.
    Deleted,
    Failed(Errno),
}

impl From<Errno> for Error {
    fn from(errno: Errno) -> Self {
        match errno {
            Errno::STALE => Self::Restart,
            errno => Self::Failed(errno),
        }
    }
}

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

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Name {
    pub directory: Identity,
    pub name: ByteBuf,
}

/// What to create.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct New {
    /// With the type bits.
    pub mode: u16,
    pub device: u32,
    pub target: ByteBuf,
}

/// How a file is opened.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Opening {
    /// Chosen by the client, and never used for another.
    pub number: u64,
    /// Its `pid` may be that of any of its threads.
    pub caller: Caller,
    pub reads: bool,
    pub writes: bool,
    /// From the volume's root. The rules go by it.
    pub path: String,
    /// It was open before a restart, and so its reservation goes ahead of newcomers.
    pub is_returning: bool,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Opened {
    pub attributes: Attributes,
    pub has_rule: bool,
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

#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct WriteFlags {
    /// It goes to the file's end, whatever its offset.
    pub appends: bool,
    /// The writer may not leave the set-user and set-group bits.
    pub drops_privileges: bool,
}

/// Where dropsfs keeps a change until it is durable.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum Kept {
    /// A restart loses it.
    Cache,
    /// The next generation [recovers](Client::recovered) it, as a rule.
    Buffer,
}

/// All changes that were accepted before these moments are durable, by where they were [`Kept`].
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Durable {
    pub cache: Time,
    pub buffer: Time,
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Usage {
    pub space: Space,
    pub inodes: u32,
    pub free_inodes: u32,
}

/// A `range` of the file that a reader is likely to want next. It stays `at` its place in a buffer until the
/// opening's next read. The client maps that buffer's `size` at the opening's number, in pages.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Lent {
    pub range: Range<Bytes>,
    pub at: usize,
    pub size: usize,
    /// Tells one buffer from the next.
    pub memory: Time,
}

/// What the client has done with. It travels with the next call, which saves calls for each file.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Released {
    pub openings: Vec<u64>,
    /// Inodes, each with the lookups that are forgotten.
    pub lookups: Vec<(u32, u64)>,
}

// A message is a `Released` and a `Call`. The data of reads and writes is at the start of the
// connection's `platform::CallBuffer`, which the client gets by mapping `LARGEST_TRANSFER` at offset 0.
platform::protocol! {
    fn root() -> Attributes;
    /// Waits for the deletions that are under way.
    fn usage() -> Usage;
    fn durable() -> Durable;
    /// The files whose buffered writes have all outlived the last restart.
    fn recovered() -> Vec<Identity>;
    /// Restores the lookup counts of an earlier generation.
    fn hold(lookups: Vec<(u32, u64)>) -> ();

    fn stat(file: Identity) -> Attributes;
    fn change(file: Identity, changes: Changes) -> Attributes;
    fn read_link(link: Identity) -> ByteBuf;
    /// This counts as a lookup, and so do `make`, `create` and `link`.
    fn lookup(name: Name) -> Attributes;
    /// Also describes the directory.
    fn make(name: Name, new: New, caller: Caller) -> (Attributes, Attributes);
    /// As `make` and `open`. If a rule refuses the file, it is not made.
    fn create(name: Name, mode: u16, opening: Opening) -> (Opened, Attributes);
    fn link(file: Identity, name: Name) -> Attributes;
    fn remove(name: Name, is_directory: bool) -> ();
    /// Says what it has moved.
    fn rename(from: Name, to: Name, replaces: bool) -> Identity;

    fn open(file: Identity, opening: Opening) -> Opened;
    /// From 0, or from an entry's `next`.
    fn list(opening: u64, from: u64) -> Vec<Entry>;
    fn read(opening: u64, offset: Bytes, size: usize) -> (usize, Option<Lent>);
    /// It writes less than all only if the rest would give an error.
    fn write(opening: u64, offset: Bytes, size: usize, flags: WriteFlags) -> (usize, Kept);
    /// Process `pid` has closed a descriptor. This fails if a write has failed since the opening.
    fn flush(opening: u64, pid: u32) -> ();
    /// Makes the file durable, and all changes that were kept in the cache.
    fn sync(opening: u64) -> ();
}
