//! An admitted stream.

mod flow;
mod layout;
pub mod pump;

use dsi::Content;
use qasd_api::{Demand, Grant, OnMiss};
use units::Bytes;

use crate::engine::Job;
pub use flow::{Ending, Flow, LATE_WINDOW};
use pump::Pump;

/// What one of a period's requests is used for.
pub enum Claim {
    Transfer(das::Request<Job>),
    /// A packet that needs no disk. It counts all the same, which bounds the work of a period.
    Hole,
}

/// Where a stream's requests come from, and its results go.
pub trait Source {
    /// The next request, if one is ready.
    fn claim(&mut self, grant: &Grant) -> Option<Claim>;

    /// Says what became of the request with this number.
    fn settle(&mut self, number: u64, size: Bytes, content: Content);
}

pub enum Feed {
    Buffer(Box<Pump>),
    /// Those that have joined the stream.
    Queues,
}

pub struct Stream {
    pub name: String,
    /// Its name with the scheduler.
    pub slot: das::StreamId,
    pub running: bool,
    /// The process that may start it together with another.
    pub pid: u32,
    pub feed: Feed,
    /// Its client has a buffer, so a request of its queues waits for a period while best effort is congested.
    pub is_buffered: bool,
    pub flow: Flow,
}

impl Stream {
    pub fn new(demand: &Demand, grant: Grant, slot: das::StreamId, feed: Feed, pid: u32) -> Self {
        let on_miss = match (&feed, demand.on_miss) {
            (Feed::Buffer(_), Some(chosen)) => chosen,
            (Feed::Buffer(_), None) if !demand.quality.is_hard() => OnMiss::Gap,
            _ => OnMiss::Late,
        };
        let mut flow = Flow::new(grant, on_miss);
        // Its misses are many, and a client that waits for them in order would leave its periods unused.
        flow.retries = matches!(feed, Feed::Queues) && !demand.quality.is_hard();
        Self {
            name: demand.name.clone(),
            slot,
            running: false,
            is_buffered: demand.buffer > Bytes::ZERO,
            pid,
            feed,
            flow,
        }
    }

    /// For a stream that is leaving.
    pub fn give_up(&mut self) {
        self.running = false;
        self.flow.give_up();
        if let Feed::Buffer(pump) = &mut self.feed {
            pump.close();
        }
    }
}
