//! A queue's life, as a handle sees it.

use std::sync::Arc;

use platform::{Errno, Mapping, Memory, Permit, process};
use qasd_api::protocol::{Mark, QUEUE_DATA, QUEUE_DOORBELL, QUEUE_SUBMISSIONS, SubmissionReader};
use qasd_api::{Error, Request, Result};
use units::Bytes;

use crate::disk::Disk;
use crate::dispatcher::Dispatcher;
use crate::port::{self, Port, PortId, Shared, Submissions};
use crate::region::Region;

/// Dropping it waits until the disk will not touch its memory again.
pub struct Queue {
    dispatcher: Arc<Dispatcher>,
    pub id: PortId,
    pub shared: Shared,
    /// Whether its data memory is to outlive it.
    pub is_recoverable: bool,
    submissions: Option<Arc<Memory>>,
    _permit: Permit,
}

impl Queue {
    pub fn for_client(disk: &Disk, depth: u32, memory: Bytes) -> Result<Self> {
        let permit = disk.client_queues.try_take(process::uid(), 1);
        Self::open(disk, depth, memory, permit.ok_or(Errno::TOO_MANY_HANDLES)?)
    }

    /// For one of qasd's own requests. If there are too many, it waits for its turn.
    pub fn internal(disk: &Disk, memory: Bytes) -> Result<Self> {
        Self::open(disk, 1, memory, disk.internal_queues.take(process::uid()))
    }

    fn open(disk: &Disk, depth: u32, memory: Bytes, _permit: Permit) -> Result<Self> {
        let (id, shared) = (PortId(disk.ids.next()), Shared::new(depth, memory)?);
        let port = Port::new(id, &shared, disk.piece_size);
        disk.dispatcher
            .with(|engine, _| engine.add_port(id, port))?;
        let dispatcher = disk.dispatcher.clone();
        Ok(Self {
            dispatcher,
            id,
            shared,
            is_recoverable: false,
            submissions: None,
            _permit,
        })
    }

    /// Checks a client's requests, whose positions count from the start of `region`.
    pub fn submit(
        &self,
        disk: &Disk,
        region: Region,
        user: Option<u32>,
        requests: &mut [Request],
    ) -> Result<()> {
        for request in &mut *requests {
            if request.is_flush() && disk.flush_beside_model()? {
                *request = Request::nothing(request.tag);
            }
            if request.is_flush() || *request == Request::nothing(request.tag) {
                continue;
            }
            request.at = region.locate(request.at, request.size)?;
            if !port::fits(request, &self.shared.data, region.sector) {
                let text = "a request's data must be whole sectors of the queue's memory";
                return Err(Error::Invalid(text.into()));
            }
        }
        self.submit_unchecked(user, requests)
    }

    pub fn submit_unchecked(&self, user: Option<u32>, requests: &[Request]) -> Result<()> {
        self.dispatcher
            .with(|engine, now| engine.submit(now, self.id, user, requests))
    }

    /// Opens a submission ring for requests in `region`. A client that is not `marked` sets no mark
    /// on the doorbell.
    pub fn open_submissions(
        &mut self,
        region: Region,
        may_write: bool,
        marked: bool,
    ) -> Result<Mark> {
        let mark = Mark(self.id.0);
        if self.submissions.is_some() {
            return Ok(mark);
        }
        let memory = Arc::new(Memory::new(SubmissionReader::size_for(self.shared.depth))?);
        let ring = SubmissionReader::new(
            Arc::clone(self.submissions.insert(memory)),
            self.shared.depth,
        );
        let submissions = Submissions {
            ring,
            region,
            may_write,
        };
        self.dispatcher.with(|engine, _| {
            engine.open_submissions(self.id, submissions, marked.then_some(mark))
        })?;
        Ok(mark)
    }

    pub fn lend(&self, offset: u64) -> platform::Result<Mapping> {
        match offset {
            0 => Ok(Mapping::of(&self.shared.completions)),
            QUEUE_DATA => Ok(Mapping::of(&self.shared.data)),
            QUEUE_SUBMISSIONS => self
                .submissions
                .as_ref()
                .map(Mapping::of)
                .ok_or(Errno::INVALID),
            QUEUE_DOORBELL => Ok(Mapping::of(&self.dispatcher.doorbell.0)),
            _ => Err(Errno::INVALID),
        }
    }
}

impl Drop for Queue {
    fn drop(&mut self) {
        let (dispatcher, id) = (&self.dispatcher, self.id);
        dispatcher.with(|engine, _| engine.abandon_port(id));
        dispatcher.wait_until(|engine| engine.port(id).map_or(true, |port| port.is_idle()));
        drop(dispatcher.with(|engine, _| engine.remove_port(id)));
    }
}
