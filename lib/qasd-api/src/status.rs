//! What qasd tells of itself. Counts run from its start.

use std::time::Duration;

use platform::process::About;
use serde::{Deserialize, Serialize};
use units::{Bytes, Direction, Time};

use crate::{Account, Grant, StreamId};

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Status {
    pub service: About,
    pub disks: Vec<DiskStatus>,
    pub streams: Vec<StreamStatus>,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct DiskStatus {
    /// Such as `disk:/0`.
    pub name: String,
    /// The file, device or scheme behind it.
    pub device: String,
    pub size: Bytes,
    pub sector: Bytes,
    pub partitions: Vec<Partition>,
    /// Where admission's service times come from, in words.
    pub timing: String,
    pub scheduler: String,
    pub policy: String,
    /// Whether the drive's write cache is on, if that is known.
    pub write_cache: Option<bool>,
    /// The share of the disk's time that streams have reserved.
    pub reserved: f64,
    /// The disk's clock, on which `recent` is told. It starts at zero.
    pub now: Time,
    pub busy: Duration,
    pub requests: u64,
    pub bytes: Bytes,
    pub errors: u64,
    /// Requests that took longer than their worst case. Hard guarantees hold while there is none.
    pub overruns: u64,
    /// The most by which one did.
    pub worst_overrun: Duration,
    pub best_effort: BestEffort,
    /// How many requests took up to each time, and longer than the one before. Classes that are
    /// empty and follow no full one are left out.
    pub service_times: Vec<(Duration, u64)>,
    /// The latest requests, oldest first.
    pub recent: Vec<Decision>,
    /// What puts the guarantees in doubt, in words.
    pub warnings: Vec<String>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Partition {
    /// Such as `disk:/0p0`.
    pub name: String,
    pub start: Bytes,
    pub size: Bytes,
}

/// The times run from a request's arrival to its completion.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct BestEffort {
    pub requests: u64,
    pub bytes: Bytes,
    pub p50: Duration,
    pub p99: Duration,
    pub max: Duration,
}

/// Who had the disk, and when.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Decision {
    pub start: Time,
    pub took: Duration,
    pub served: Served,
    pub direction: Direction,
    pub at: Bytes,
    /// Zero for a flush.
    pub size: Bytes,
    pub overran: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Served {
    Stream(StreamId),
    Deadline,
    BestEffort,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct StreamStatus {
    pub name: String,
    /// Such as `disk:/0`.
    pub disk: String,
    pub running: bool,
    pub grant: Grant,
    pub account: Account,
}
