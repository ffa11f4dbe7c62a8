//! What a client asks for (Reuther 2006, Eq. 3.7).

use std::time::Duration;

use disk_model::Layout;
use serde::{Deserialize, Serialize};
use units::{Bandwidth, Bytes, Direction, Quality};

use crate::Disk;

/// A stream that wants to be admitted.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Demand {
    pub name: String,
    pub rate: Rate,
    pub request_size: RequestSize,
    /// The longest period that the client can live with, if it cares.
    pub period: Option<Duration>,
    pub quality: Quality,
    pub direction: Direction,
    /// How the requests lie on the disk. Only a drive model's times depend on it.
    pub layout: Layout,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Rate {
    Bandwidth(Bandwidth),
    /// So many in each period.
    Requests(u32),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum RequestSize {
    Exactly(Bytes),
    /// Any power of two up to this, such as a file's block size (Reuther 2006, Eq. 3.5).
    AtMost(Bytes),
}

impl Default for RequestSize {
    fn default() -> Self {
        Self::AtMost(Bytes::mib(4))
    }
}

impl Demand {
    /// A hard read stream that may lie anywhere, and leaves its request size and period open.
    pub fn new(name: impl Into<String>, rate: Rate) -> Self {
        Self {
            name: name.into(),
            rate,
            request_size: RequestSize::default(),
            period: None,
            quality: Quality::HARD,
            direction: Direction::Read,
            layout: Layout::Random,
        }
    }

    /// A [`share`](Self::share) of about `part` of the disk's time, in the shortest period that holds
    /// a request. It is never less than one request in four seconds.
    pub fn part_of(disk: &Disk, part: f64) -> Self {
        let requests = |period: Duration| {
            period
                .mul_f64(part)
                .div_duration_f64(disk.best_effort_worst_case()) as u32
        };
        let mut period = Duration::from_millis(125);
        while requests(period) == 0 && period < Duration::from_secs(4) {
            period *= 2;
        }
        Self::share("deadline_share", disk, requests(period).max(1), period)
    }

    /// A share of `disk` for requests with their own deadline (Reuther 2006, 3.1.2): a hard stream
    /// that reserves enough for so many of them in each period, whatever their kind.
    pub fn share(name: impl Into<String>, disk: &Disk, requests: u32, period: Duration) -> Self {
        let size = disk.best_effort_limit();
        let needed = disk.best_effort_worst_case().as_nanos() * u128::from(requests);
        let each = disk.service_times(size, Direction::Read).worst_case();
        let count = u32::try_from(needed.div_ceil(each.as_nanos())).unwrap_or(u32::MAX);
        Self {
            request_size: RequestSize::Exactly(size),
            period: Some(period),
            ..Self::new(name, Rate::Requests(count))
        }
    }
}
