//! The calls, and the layout of a handle's shared memory.

use std::time::Duration;

use platform::{Errno, Handle};
use serde::de::DeserializeOwned;
use units::{Bandwidth, Bytes};

pub use crate::submission::{Doorbell, Mark, Marks, SubmissionReader};
use crate::{
    Completion, Demand, Error, Extent, Geometry, Grant, Progress, Request, Result, Status, StreamId,
};

// A handle becomes a queue or a stream by its first such call, and stays one until it leaves.
platform::protocol! {
    /// Needs no open disk.
    fn status() -> Status;
    fn geometry() -> Geometry;
    /// The completions can then be mapped at 0, and the data at [`QUEUE_DATA`].
    fn open_queue(depth: u32, memory: Bytes) -> ();
    /// Takes all or none.
    fn submit(requests: Vec<Request>) -> ();
    /// The buffer can then be mapped. On a queue, the stream has none.
    fn admit(demand: Demand) -> Grant;
    fn lay_out(extents: Vec<Extent>, up_to: Bytes, complete: bool) -> ();
    /// Returns the time until the first period. Other streams of the caller start `with` it.
    fn start(with: Vec<StreamId>) -> Duration;
    fn stop() -> ();
    /// Returns the number of the first packet from there.
    fn seek(offset: Bytes) -> u64;
    fn change(bandwidth: Bandwidth) -> Grant;
    fn progress() -> Progress;
    /// Returns once no request of the stream is left. The handle is then a plain one again.
    fn leave() -> ();
    fn expect_returners() -> ();
    /// Lets a stream without a buffer serve this queue.
    fn join(stream: StreamId) -> ();
    /// The submission ring can then be mapped at [`QUEUE_SUBMISSIONS`], and a [`Doorbell`] at
    /// [`QUEUE_DOORBELL`].
    fn open_submissions() -> ();
    /// As `submit`, on behalf of a user.
    fn submit_for(user: u32, requests: Vec<Request>) -> ();
    /// As `open_submissions`, for a client that sets this mark whenever it rings the doorbell.
    fn open_marked_submissions() -> Mark;
    /// Admits and starts a stream without a buffer, for queues to `join`.
    fn reserve(demand: Demand) -> Grant;
    fn set_recoverable(recoverable: bool) -> ();
    /// The size of each memory that is kept for this region. See [`RECOVERED_STRIDE`].
    fn recover() -> Vec<Bytes>;
    fn discard_recovered() -> ();
}

impl Client for Handle {
    fn send<T: DeserializeOwned>(&self, call: Call) -> Result<T> {
        let room = match call {
            Call::status {} => platform::message::LIMIT,
            Call::progress {} => 24 * LOSSES_PER_REPORT,
            Call::recover {} => 2 * platform::PAGE,
            _ => platform::PAGE,
        };
        self.ask_with_room(&call, room)?
    }
}

pub const QUEUE_SUBMISSIONS: u64 = 1 << 28;
pub const QUEUE_DOORBELL: u64 = 1 << 29;
pub const QUEUE_DATA: u64 = 1 << 30;
/// A plain handle maps the first recovered memory at 0, and each further one so much later.
pub const RECOVERED_STRIDE: u64 = 1 << 30;

/// The most ranges of lost data that one `Progress` lists.
pub const LOSSES_PER_REPORT: usize = 2048;

/// How long a client sleeps on shared memory before it asks whether qasd is still there.
pub(crate) const LIVENESS_INTERVAL: Duration = Duration::from_millis(100);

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
