use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use dsi::ring::{self, Consumer};
use platform::{Handle, Memory, PAGE, lock};
use serde::{Deserialize, Serialize};
use units::{Bytes, Direction, Time};

use crate::disk::Address;
use crate::protocol::{Client, QUEUE_DATA};
use crate::submission::SubmissionWriter;
use crate::{Demand, Error, Geometry, Grant, Result};

/// `at`, `size` and `buffer` are whole sectors.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Request {
    /// Comes back in the completion.
    pub tag: u32,
    pub direction: Direction,
    pub at: Bytes,
    pub size: Bytes,
    /// Where the data is in the queue's memory.
    pub buffer: usize,
    /// The time from now in which it must be done. It is then done in time, or completes at once
    /// with [`Error::DeadlineRefused`].
    pub deadline: Option<Duration>,
}

impl Request {
    /// Moves no data and completes at once, which wakes whoever waits for completions.
    pub fn nothing(tag: u32) -> Self {
        Self {
            tag,
            direction: Direction::Read,
            at: Bytes::ZERO,
            size: Bytes::ZERO,
            buffer: 0,
            deadline: None,
        }
    }

    /// Makes every write durable that has completed by now, whichever queue or stream it came from.
    pub fn flush(tag: u32) -> Self {
        Self {
            direction: Direction::Write,
            ..Self::nothing(tag)
        }
    }

    pub fn is_flush(&self) -> bool {
        *self == Self::flush(self.tag)
    }
}

#[derive(Clone, Debug, PartialEq)]
pub struct Completion {
    pub tag: u32,
    pub result: Result<()>,
}

/// Requests in flight. They are served in any order, even where they overlap.
pub struct Queue {
    submitter: Submitter,
    completions: Consumer,
    /// The memory of the completions.
    ring: Arc<Memory>,
    pub(crate) address: Address,
    pub(crate) depth: u32,
    pub(crate) geometry: Geometry,
    /// When a blocking transfer last had a completion.
    pub(crate) last_heard: Option<Time>,
}

/// The sending half of a [`Queue`], for threads other than the one that takes the completions.
#[derive(Clone)]
pub struct Submitter(Arc<Shared>);

struct Shared {
    handle: Handle,
    memory: Arc<Memory>,
    in_flight: AtomicUsize,
    depth: u32,
    /// Opened on first use.
    submissions: Mutex<Option<SubmissionWriter>>,
}

impl Submitter {
    /// The disk transfers straight to and from this.
    pub fn memory(&self) -> &Arc<Memory> {
        &self.0.memory
    }

    /// See [`Queue::reserve`].
    pub fn reserve(&self, demand: &Demand) -> Result<Grant> {
        let grant = self.handle().admit(demand.clone())?;
        self.handle().join(grant.id)?;
        self.handle().start(Vec::new()).map(|_| grant)
    }

    /// Makes qasd keep the queue's memory when the queue is closed, or this process dies, for the
    /// next writer to [recover](crate::Disk::recover). It needs the right to write, and fails while
    /// too much is kept already.
    pub fn set_recoverable(&self, recoverable: bool) -> Result<()> {
        self.handle().set_recoverable(recoverable)
    }

    /// Returns as soon as the requests are queued. If one is invalid, none is.
    pub fn submit(&self, requests: &[Request]) -> Result<()> {
        self.counting(requests, || self.handle().submit(requests.to_vec()))
    }

    /// Like [`submit`](Self::submit), for a service that acts on behalf of a `user`. A request with a
    /// deadline is also refused if that user has had more than the system's `user_share`.
    pub fn submit_for(&self, user: u32, requests: &[Request]) -> Result<()> {
        self.counting(requests, || {
            self.handle().submit_for(user, requests.to_vec())
        })
    }

    /// Like [`submit`](Self::submit), but it goes through shared memory where it can, and does not
    /// wait for qasd. So an invalid request may complete with [`Errno::INVALID`](platform::Errno)
    /// while the others are served, and only waiting shows that qasd has ended. Up to the queue's
    /// depth can wait there, and are taken as completions make room.
    pub fn post(&self, requests: &[Request]) -> Result<()> {
        if requests
            .iter()
            .any(|request| request.deadline.is_some() || request.is_flush())
        {
            return self.submit(requests);
        }
        self.counting(requests, || {
            match &mut *lock(&self.0.submissions) {
                Some(submissions) => submissions,
                none => none.insert(SubmissionWriter::open(&self.0.handle, self.0.depth)?),
            }
            .push(requests)
        })
    }

    pub(crate) fn handle(&self) -> &Handle {
        &self.0.handle
    }

    fn counting(&self, requests: &[Request], send: impl FnOnce() -> Result<()>) -> Result<()> {
        self.0.in_flight.fetch_add(requests.len(), SeqCst);
        send().inspect_err(|_| _ = self.0.in_flight.fetch_sub(requests.len(), SeqCst))
    }
}

impl Queue {
    pub(crate) fn open(address: &Address, depth: u32, memory: Bytes) -> Result<Self> {
        address.with_new_handle(|handle| {
            handle.open_queue(depth, memory)?;
            let ring = Arc::new(handle.map(0, ring::size_for(depth))?);
            Ok(Self {
                completions: Consumer::new(Arc::clone(&ring), depth),
                ring,
                address: address.clone(),
                depth,
                last_heard: None,
                geometry: handle.geometry()?,
                submitter: Submitter(Arc::new(Shared {
                    memory: Arc::new(
                        handle.map(QUEUE_DATA, memory.as_usize().next_multiple_of(PAGE))?,
                    ),
                    in_flight: AtomicUsize::new(0),
                    depth,
                    submissions: Mutex::default(),
                    handle,
                })),
            })
        })
    }

    /// Gives the queue a reservation for the rest of its life. See also [`Reservation`](crate::Reservation).
    ///
    /// As each period begins, up to the grant's `requests` of those that wait become the stream's,
    /// each of at most the grant's request size. The others go on as best effort, and so does
    /// whatever a soft stream misses. To get the whole bandwidth, keep a period's worth waiting, in
    /// requests no smaller than the grant's. If the queue writes at all, ask for a write stream.
    ///
    /// If the demand names a buffer, requests do not go on as best effort while that is congested. So each
    /// is done within its turn of periods, however long best effort takes.
    pub fn reserve(&self, demand: &Demand) -> Result<Grant> {
        self.submitter.reserve(demand)
    }

    /// Shares the reservation of another of this process's queues on the same disk, for as long as
    /// that one lives. Each period takes the requests that have waited longest in any of them.
    pub fn share(&self, grant: &Grant) -> Result<()> {
        self.submitter.handle().join(grant.id)
    }

    pub fn submitter(&self) -> Submitter {
        self.submitter.clone()
    }

    /// See [`Submitter::memory`].
    pub fn memory(&self) -> &Memory {
        self.submitter.memory()
    }

    /// See [`Submitter::submit`].
    pub fn submit(&mut self, requests: &[Request]) -> Result<()> {
        self.submitter.submit(requests)
    }

    pub fn in_flight(&self) -> usize {
        self.submitter.0.in_flight.load(SeqCst)
    }

    /// The next completion, if there is one.
    pub fn poll(&mut self) -> Result<Option<Completion>> {
        if self.completions.ready()? == 0 {
            return Ok(None);
        }
        let completion = Completion::decode(self.completions.peek(0)?);
        self.completions.pop(1)?;
        let shared = &self.submitter.0;
        // Requests beyond the depth wait in the submission ring for this room.
        if shared.in_flight.fetch_sub(1, SeqCst) > self.depth as usize
            && let Some(submissions) = &*lock(&shared.submissions)
        {
            submissions.notify();
        }
        Ok(Some(completion))
    }

    /// Sleeps until a request completes.
    pub fn wait(&mut self) -> Result<Completion> {
        let (ring, sleepers) = (Arc::clone(&self.ring), Arc::clone(&self.address.sleepers));
        while self.in_flight() > 0 {
            if let Some(completion) = sleepers.sleep_on(&ring, |limit| self.wait_for(limit))? {
                return Ok(completion);
            }
        }
        Err(Error::Invalid("no request is in flight to wait for".into()))
    }

    /// Sleeps for at most `limit`. If nothing completes, it makes sure that qasd is still there.
    pub fn wait_for(&mut self, limit: Duration) -> Result<Option<Completion>> {
        if self.completions.wait(1, limit)? == 0 {
            self.submitter.0.handle.stat()?;
        }
        self.poll()
    }
}
