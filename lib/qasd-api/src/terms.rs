//! What a stream asks for, what it is promised, and what it gets.

use std::time::Duration;

use serde::{Deserialize, Serialize};
use units::{Bandwidth, Bytes, Direction, Quality};

/// Names a stream for as long as qasd runs.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct StreamId(pub u64);

/// What becomes of a request that its period had no time for.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum OnMiss {
    /// It is left out, and the stream stays on time.
    Gap,
    /// It is done as best effort, and the packets behind it wait.
    Late,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Demand {
    /// For people, in `drops status` and in refusals.
    pub name: String,
    pub direction: Direction,
    pub bandwidth: Bandwidth,
    pub quality: Quality,
    /// Admission chooses if this is open, and shortens one that does not fit the other streams.
    pub period: Option<Duration>,
    /// Admission chooses a power of two if this is open.
    pub request_size: Option<Bytes>,
    /// The most that admission may choose, because only so much is contiguous on the disk.
    pub largest_request: Option<Bytes>,
    /// The least size of the buffer. It always holds three periods.
    pub buffer: Bytes,
    /// If this is open, a soft stream has gaps. A hard stream can miss only when the disk breaks
    /// its worst case, and is then late.
    pub on_miss: Option<OnMiss>,
    /// The user on whose behalf a service asks, and against whose share the stream counts.
    pub user: Option<u32>,
    /// The stream was admitted before a restart, and so goes ahead of newcomers.
    pub returning: bool,
}

impl Demand {
    /// A hard stream, with all else left to admission.
    pub fn new(name: impl Into<String>, direction: Direction, bandwidth: Bandwidth) -> Self {
        Self {
            name: name.into(),
            direction,
            bandwidth,
            quality: Quality::HARD,
            period: None,
            request_size: None,
            largest_request: None,
            buffer: Bytes::ZERO,
            on_miss: None,
            user: None,
            returning: false,
        }
    }

    /// The same demand after a restart: it goes ahead of newcomers, and keeps the shape of `grant`.
    pub fn returning_with(&self, grant: &Grant) -> Self {
        Self {
            period: Some(grant.period),
            request_size: Some(grant.request_size),
            returning: true,
            ..self.clone()
        }
    }
}

/// The promise: of so many `requests` in each period, a share of `quality` is done in time.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Grant {
    pub id: StreamId,
    pub direction: Direction,
    pub requests: u32,
    pub request_size: Bytes,
    pub period: Duration,
    pub quality: Quality,
    /// The disk time that is set aside in each period.
    pub reservation: Duration,
    pub buffer: dsi::Shape,
}

impl Grant {
    /// What was asked for, rounded up to whole requests.
    pub fn bandwidth(&self) -> Bandwidth {
        Bandwidth::of(self.request_size * self.requests.into(), self.period)
    }
}

/// What a stream has had so far.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Account {
    /// Requests that have been done or missed. None is made for a packet that is not ready.
    pub due: u64,
    /// Those that were done within their period.
    pub done: u64,
    /// Those that were left out.
    pub gaps: u64,
    /// Those that the disk failed.
    pub errors: u64,
    pub bytes: Bytes,
}

impl Account {
    pub fn achieved_quality(&self) -> f64 {
        match self.due {
            0 => 1.0,
            due => self.done as f64 / due as f64,
        }
    }
}
