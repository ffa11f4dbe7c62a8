use std::sync::Arc;
use std::time::Duration;

use dsi::ring::{self, Consumer};
use platform::{Handle, Memory, PAGE};
use serde::{Deserialize, Serialize};
use units::{Bytes, Direction};

use crate::protocol::{Call, PATIENCE, QUEUE_DATA, ask};
use crate::{Error, Geometry, Result};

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

#[derive(Clone, Debug, PartialEq)]
pub struct Completion {
    pub tag: u32,
    pub result: Result<()>,
}

/// Requests in flight. They are served in any order, even where they overlap.
pub struct Queue {
    handle: Handle,
    completions: Consumer,
    memory: Memory,
    in_flight: usize,
    pub(crate) depth: usize,
    pub(crate) geometry: Geometry,
}

impl Queue {
    pub(crate) fn open(
        handle: Handle,
        depth: u32,
        memory: Bytes,
        geometry: Geometry,
    ) -> Result<Self> {
        ask::<()>(&handle, &Call::OpenQueue { depth, memory })?;
        let completions = Arc::new(handle.map(0, ring::size_for(depth))?);
        Ok(Self {
            completions: Consumer::new(completions, depth),
            memory: handle.map(QUEUE_DATA, memory.as_usize().next_multiple_of(PAGE))?,
            in_flight: 0,
            depth: depth as usize,
            geometry,
            handle,
        })
    }

    /// The disk transfers straight to and from this.
    pub fn memory(&self) -> &Memory {
        &self.memory
    }

    pub fn in_flight(&self) -> usize {
        self.in_flight
    }

    /// Returns as soon as the requests are queued. If one is invalid, none is.
    pub fn submit(&mut self, requests: &[Request]) -> Result<()> {
        ask::<()>(&self.handle, &Call::Submit(requests.to_vec()))?;
        self.in_flight += requests.len();
        Ok(())
    }

    /// The next completion, if there is one.
    pub fn poll(&mut self) -> Result<Option<Completion>> {
        if self.completions.ready()? == 0 {
            return Ok(None);
        }
        let completion = Completion::decode(self.completions.peek(0)?);
        self.completions.pop(1)?;
        self.in_flight = self.in_flight.saturating_sub(1);
        Ok(Some(completion))
    }

    /// Sleeps until a request completes.
    pub fn wait(&mut self) -> Result<Completion> {
        loop {
            if let Some(completion) = self.poll()? {
                return Ok(completion);
            }
            if self.in_flight == 0 {
                return Err(Error::Invalid("no request is in flight to wait for".into()));
            }
            if self.completions.wait(1, PATIENCE)? == 0 {
                self.handle.stat()?;
            }
        }
    }
}
