//! The messages, for dropsfs's use.

use std::time::Duration;

use platform::{Handle, OpenFlags, PAGE};
use qasd_api::{Account, Demand, Grant, StreamId};
use serde::{Deserialize, Serialize, de::DeserializeOwned};
use serde_bytes::ByteBuf;
use units::{Bandwidth, Bytes, Time};

use crate::rules::RulesStatus;
use crate::{Error, Recorded, Result, Status};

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

// Released programs rely on this order.
platform::protocol! {
    fn status() -> Status;
    /// This crate asks it of each file that it opens, and dropsfs knows its handles by that.
    fn identify() -> Identity;
    fn set_block_size(size: Bytes) -> ();
    fn read_by(offset: Bytes, size: usize, deadline: Time) -> ByteBuf;
    fn write_by(offset: Bytes, data: ByteBuf, deadline: Time) -> usize;
    /// Also gives the file's size. The handle then maps the stream's buffer, and not the file.
    fn play(demand: Demand) -> (Grant, Bytes);
    /// As `play`. The stream begins at `from` in the file, and `limit` counts from 0.
    fn record(demand: Demand, from: Bytes, limit: Option<Bytes>) -> Grant;
    /// Gives the time until the first period. Other streams of the caller start `with` it.
    fn start(with: Vec<StreamId>) -> Duration;
    fn stop() -> ();
    fn change(bandwidth: Bandwidth) -> Grant;
    /// For a recording, this never waits for qasd.
    fn account() -> Account;
    /// Gives the number of a playback's first packet from there.
    fn seek(offset: Bytes) -> u64;
    /// Returns once a playback's reservation is free.
    fn close() -> Account;
    fn recorded() -> Recorded;
    /// A recording takes no more. This tells how it went, if it is durable `within` the time.
    fn finish(within: Duration) -> Option<Recorded>;
    /// The handle then takes the calls of [`inodes`](crate::inodes), and no others. This gives the
    /// moment at which the session began, which is later after a restart.
    fn join_session() -> Time;
    fn rules() -> RulesStatus;
    fn ignore_rules() -> ();
}

impl Client for Handle {
    fn send<T: DeserializeOwned>(&self, call: Call) -> Result<T> {
        let room = match call {
            Call::read_by { size, .. } => PAGE + size,
            Call::rules {} => platform::message::LIMIT,
            _ => PAGE,
        };
        self.ask_with_room(&call, room)?
    }
}
