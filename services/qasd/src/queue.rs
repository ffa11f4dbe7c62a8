//! A queue's life, as a handle sees it.

use std::sync::Arc;

use platform::{Errno, Mapping};
use qasd_api::protocol::QUEUE_DATA;
use qasd_api::{Error, Request, Result};
use units::Bytes;

use crate::disk::Disk;
use crate::dispatcher::Dispatcher;
use crate::port::{Port, PortId, Shared};
use crate::region::Region;

/// Dropping it waits for those of its requests that the scheduler already has.
pub struct Queue {
    dispatcher: Arc<Dispatcher>,
    pub id: PortId,
    pub shared: Shared,
}

impl Queue {
    pub fn open(disk: &Disk, depth: u32, memory: Bytes) -> Result<Self> {
        let (id, shared) = (PortId(crate::unique_number()), Shared::new(depth, memory)?);
        let port = Port::new(id, &shared, disk.piece_size);
        disk.dispatcher
            .with(|engine, _| engine.add_port(id, port))?;
        let dispatcher = disk.dispatcher.clone();
        Ok(Self {
            dispatcher,
            id,
            shared,
        })
    }

    /// Checks a client's requests, whose positions count from the start of `region`.
    pub fn submit(&self, disk: &Disk, region: Region, requests: &mut [Request]) -> Result<()> {
        for request in &mut *requests {
            if request.is_flush() && disk.flush_beside_model()? {
                *request = Request::nothing(request.tag);
            }
            if request.is_flush() || *request == Request::nothing(request.tag) {
                continue;
            }
            request.at = region.locate(request.at, request.size)?;
            let end = request.buffer.checked_add(request.size.as_usize());
            let aligned = request.buffer.is_multiple_of(region.sector.as_usize());
            if !aligned || end.is_none_or(|end| end > self.shared.data.size()) {
                let text = "a request's data must be whole sectors of the queue's memory";
                return Err(Error::Invalid(text.into()));
            }
        }
        self.submit_unchecked(requests)
    }

    pub fn submit_unchecked(&self, requests: &[Request]) -> Result<()> {
        self.dispatcher
            .with(|engine, now| engine.submit(now, self.id, requests))
    }

    pub fn lend(&self, offset: u64) -> platform::Result<Mapping> {
        match offset {
            0 => Ok(Mapping::of(&self.shared.completions)),
            QUEUE_DATA => Ok(Mapping::of(&self.shared.data)),
            _ => Err(Errno::INVALID),
        }
    }
}

impl Drop for Queue {
    fn drop(&mut self) {
        let (dispatcher, id) = (&self.dispatcher, self.id);
        dispatcher.with(|engine, _| engine.port(id).map(Port::abandon_backlog));
        dispatcher.wait_until(|engine| engine.port(id).is_none_or(|port| port.is_idle()));
        drop(dispatcher.with(|engine, _| engine.remove_port(id)));
    }
}
