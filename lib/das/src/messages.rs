//! What the scheduler and its caller tell each other.

use std::time::Duration;

use serde::{Deserialize, Serialize};
use units::{Bytes, Direction, Time};

/// A stream of one scheduler. It is never valid again once the stream is removed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct StreamId {
    pub(crate) index: u32,
    pub(crate) generation: u32,
}

/// Any number that the caller likes. Best effort is shared out evenly between these.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct ClientId(pub u64);

/// Requests are reordered freely, even where they overlap.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Request<T> {
    /// The caller's own, and always handed back.
    pub token: T,
    pub position: Bytes,
    /// Zero for a request that has no place on the disk, such as a flush.
    pub size: Bytes,
    pub direction: Direction,
}

/// What the caller has to do next.
#[derive(Debug, PartialEq, Eq)]
pub enum Step<T> {
    /// A period of `stream` begins: submit up to `requests` of it before the next `Run` or `Idle`.
    /// Only those that are submitted become due.
    Period {
        stream: StreamId,
        requests: u32,
        ends: Time,
    },
    /// Start this on the disk, and report when it is complete.
    Run(Request<T>),
    /// This will never run.
    Drop(Request<T>, Loss),
    /// Nothing, until then or until something is submitted, started or completed.
    Idle { until: Time },
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Loss {
    /// A soft stream's period has ended.
    Skipped,
    /// A hard stream's period has ended, so the disk has broken its worst case.
    Missed,
    /// Its stream was removed, or its client has withdrawn it.
    Cancelled,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Owner {
    Stream(StreamId),
    Deadline,
    BestEffort(ClientId),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Outcome {
    /// Best effort always is.
    InTime,
    /// It ended after its period or deadline, and does not count as done.
    Late,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Completion {
    pub owner: Owner,
    pub outcome: Outcome,
    pub took: Duration,
    /// The worst case, if the request took longer.
    pub overran: Option<Duration>,
}

/// A stream's requests in the periods that are over.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Account {
    pub due: u64,
    /// In time.
    pub done: u64,
    pub disk_time: Duration,
}

impl Account {
    /// 1 while nothing was due.
    pub fn achieved_quality(&self) -> f64 {
        match self.due {
            0 => 1.0,
            due => self.done as f64 / due as f64,
        }
    }
}

/// Requests that took longer than their worst case. Hard guarantees hold while there are none.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Overruns {
    pub count: u64,
    pub longest: Duration,
}

/// A request that was not queued, handed back.
#[derive(Debug, PartialEq, Eq)]
pub struct Rejected<T> {
    pub request: Request<T>,
    pub reason: Rejection,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, thiserror::Error)]
pub enum Rejection {
    #[error("the stream can take no more requests until its next period")]
    NotDue,
    #[error("too many requests are waiting")]
    QueueFull,
    #[error("the disk cannot be sure to meet that deadline; try a later one")]
    Deadline,
    #[error("only the scheduler `drops` can guarantee a deadline")]
    NoGuarantees,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum StreamError {
    #[error("there is no such stream")]
    Unknown,
    #[error("the stream's period does not fit those of the others; admit the streams together")]
    Period,
    #[error("a stream keeps its period and its quality; open a new one instead")]
    Changed,
}
