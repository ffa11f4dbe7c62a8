//! The messages, for dropsfs's use. Each is answered with a `Result` of the type that it names.

use std::time::Duration;

use platform::{Handle, OpenFlags, PAGE};
use qasd_api::{Demand, Grant, StreamId};
use serde::{Deserialize, Serialize, de::DeserializeOwned};
use units::{Bandwidth, Bytes, Time};

use crate::Result;

/// The periods that a client can be ahead of the disk, unless it asks for a larger buffer.
pub const BUFFERED_PERIODS: u32 = 3;

/// How often a stream's client asks dropsfs how it goes, and dropsfs asks qasd. Each question wakes two
/// threads, but a restart has to be noticed long before the buffer runs out.
pub fn asking_interval(grant: &Grant) -> Duration {
    (grant.period / 4).clamp(Duration::from_millis(100), Duration::from_millis(250))
}

/// Opening a directory with these makes a file without a name. Renaming it gives it one.
pub const DRAFT: OpenFlags = (OpenFlags::READ.union(OpenFlags::WRITE))
    .union(OpenFlags::DIRECTORY.union(OpenFlags::EXCLUSIVE));

/// Tells a file from every other that has had its name or its inode.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Identity {
    pub inode: u32,
    pub generation: u32,
}

#[derive(Debug, Serialize, Deserialize)]
pub enum Call {
    /// `Status`
    Status,
    /// `Identity`
    Identify,
    /// `()`
    SetBlockSize(Bytes),
    /// `Vec<u8>`
    ReadBy {
        offset: Bytes,
        size: usize,
        deadline: Time,
    },
    /// `usize`
    WriteBy {
        offset: Bytes,
        #[serde(with = "serde_bytes")]
        data: Vec<u8>,
        deadline: Time,
    },
    /// `(Grant, Bytes)`, with the file's size. The handle then maps the buffer, and not the file.
    Play(Demand),
    /// `Grant`, as for `Play`. The stream begins at `from` in the file, and `limit` counts from 0.
    Record {
        demand: Demand,
        from: Bytes,
        limit: Option<Bytes>,
    },
    /// `Duration`: the time until the first period. Other streams of the caller start with it.
    Start { with: Vec<StreamId> },
    /// `()`
    Stop,
    /// `Grant`
    Change(Bandwidth),
    /// `Account`. For a recording, this never waits for qasd.
    Account,
    /// `u64`: the number of a playback's first packet from there.
    Seek(Bytes),
    /// `Account`, once a playback's reservation is free.
    Close,
    /// `Recorded`
    Recorded,
    /// `Option<Recorded>`: a recording takes no more, and is durable if that takes no longer.
    Finish { within: Duration },
    /// `Time`: the epoch. The handle then takes the requests of [`relay`](crate::relay), and no others.
    Relay,
}

pub(crate) fn ask<T: DeserializeOwned>(handle: &Handle, call: &Call) -> Result<T> {
    let data = match call {
        Call::ReadBy { size, .. } => *size,
        _ => 0,
    };
    handle.ask_with_room(call, PAGE + data)?
}
