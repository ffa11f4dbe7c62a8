//! Measuring a disk, and the profile that holds the result.

#![forbid(unsafe_code)]

use std::time::Duration;

use disk_model::Geometry;
use units::{Bytes, Direction};

/// What calibration found out about one disk.
#[derive(Clone, Debug, PartialEq)]
pub struct Profile {
    pub capacity: Bytes,
    /// `None` where timing shows no platters, or none that can be mapped. SATF needs it.
    pub geometry: Option<Geometry>,
    /// Reads are always among them.
    pub timings: Vec<Timing>,
}

/// The service times of requests of one size and direction, all over the disk.
#[derive(Clone, Debug, PartialEq)]
pub struct Timing {
    pub size: Bytes,
    pub direction: Direction,
    /// No less than the longest sample.
    pub worst_case: Duration,
    /// In the order in which they were measured. There is at least one.
    pub samples: Vec<Duration>,
}
