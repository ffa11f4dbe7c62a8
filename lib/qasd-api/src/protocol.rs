//! The messages, for qasd's use. Each is answered with a `Result` of the type that it names.

use std::time::Duration;

use platform::{Errno, Handle};
use serde::{Deserialize, Serialize, de::DeserializeOwned};
use units::{Bandwidth, Bytes};

pub use crate::post::{Bell, Inbox, Mark, Marks};
use crate::{Completion, Demand, Error, Extent, Request, Result, StreamId};

/// A handle becomes a queue or a stream by its first such call, and stays one.
#[derive(Debug, Serialize, Deserialize)]
pub enum Call {
    /// `Status`. It needs no open disk.
    Status,
    /// `Geometry`
    Geometry,
    /// `()`. The completions can then be mapped at 0, and the data at [`QUEUE_DATA`].
    OpenQueue { depth: u32, memory: Bytes },
    /// `()`. Either all are taken or none.
    Submit(Vec<Request>),
    /// `Grant`. The buffer can then be mapped. On a queue, the stream has none.
    Admit(Demand),
    /// `()`
    LayOut {
        extents: Vec<Extent>,
        up_to: Bytes,
        complete: bool,
    },
    /// `Duration`: the time until the first period. Other streams of the caller start with it.
    Start { with: Vec<StreamId> },
    /// `()`
    Stop,
    /// `u64`: the number of the first packet from there.
    Seek(Bytes),
    /// `Grant`
    Change(Bandwidth),
    /// `Progress`
    Progress,
    /// `()`, once no request of the stream is left. The handle is then a plain one again.
    Leave,
    /// `()`
    ExpectReturners,
    /// `()`. The queue is served by this stream, which was admitted on a queue.
    Join(StreamId),
    /// `()`. The queue's [`Inbox`] can then be mapped at [`QUEUE_POSTS`], and a [`Bell`] at [`QUEUE_BELL`].
    OpenPosts,
    /// `()`. As `Submit`, on behalf of a user.
    SubmitFor { user: u32, requests: Vec<Request> },
    /// `Mark`. As `OpenPosts`, for a client that leaves this mark on the bell with each post.
    OpenMarkedPosts,
}

pub const QUEUE_POSTS: u64 = 1 << 28;
pub const QUEUE_BELL: u64 = 1 << 29;
pub const QUEUE_DATA: u64 = 1 << 30;

/// The most ranges of lost data that one `Progress` lists.
pub const LOSSES_PER_REPORT: usize = 2048;

/// How long a client sleeps on shared memory before it asks whether qasd is still there.
pub(crate) const PATIENCE: Duration = Duration::from_millis(100);

const DEADLINE_REFUSED: u32 = u32::MAX;

impl Completion {
    #[doc(hidden)]
    pub fn encode(&self) -> dsi::ring::Entry {
        let code = match &self.result {
            Ok(()) => 0,
            Err(Error::DeadlineRefused) => DEADLINE_REFUSED,
            Err(error) => error.errno().0.cast_unsigned(),
        };
        [self.tag, code]
    }

    #[doc(hidden)]
    pub fn decode([tag, code]: dsi::ring::Entry) -> Self {
        let result = match code {
            0 => Ok(()),
            DEADLINE_REFUSED => Err(Error::DeadlineRefused),
            errno => Err(Errno(errno.cast_signed()).into()),
        };
        Self { tag, result }
    }
}

pub(crate) fn ask<T: DeserializeOwned>(handle: &Handle, call: &Call) -> Result<T> {
    let room = match call {
        Call::Status => platform::message::LIMIT,
        Call::Progress => 24 * LOSSES_PER_REPORT,
        _ => platform::PAGE,
    };
    handle.ask_with_room(call, room)?
}
