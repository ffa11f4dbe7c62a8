//! The answers to qasd's own protocol.

use std::time::Duration;

use platform::{Errno, process};
use qasd_api::protocol::{Mark, Server};
use qasd_api::{Demand, Extent, Geometry, Grant, Progress, Request, Result, Status, StreamId};
use units::{Bandwidth, Bytes, Direction};

use super::opened::Opened;
use crate::admission::Client;
use crate::queue::Queue;
use crate::stream::{Feed, Flow, Stream, pump::Pump};
use crate::{invalid, lock};

impl Server for Opened {
    type Failure = qasd_api::Error;

    /// The scheme answers this itself.
    fn status(&self) -> Result<Status> {
        Err(Errno::UNSUPPORTED.into())
    }

    fn geometry(&self) -> Result<Geometry> {
        Ok(Geometry {
            size: self.region.size,
            sector: self.region.sector,
            largest_request: self.disk.piece_size,
        })
    }

    fn open_queue(&self, depth: u32, memory: Bytes) -> Result<()> {
        self.may(Direction::Read).or(self.may(Direction::Write))?;
        let mut role = lock(&self.role);
        if role.queue.is_some() || role.stream.is_some() {
            return Err(invalid("this handle is already a queue or a stream"));
        }
        role.queue = Some(Queue::for_client(&self.disk, depth, memory)?);
        Ok(())
    }

    fn submit(&self, requests: Vec<Request>) -> Result<()> {
        self.submit_for(process::uid(), requests)
    }

    fn submit_for(&self, user: u32, mut requests: Vec<Request>) -> Result<()> {
        (requests.iter()).try_for_each(|request| self.may(request.direction))?;
        let user = Some(user).filter(|&user| !process::is_trusted(user));
        self.with_queue(|queue| queue.submit(&self.disk, self.region, user, &mut requests))
    }

    fn open_submissions(&self) -> Result<()> {
        self.open_ring(false).map(drop)
    }

    fn open_marked_submissions(&self) -> Result<Mark> {
        self.open_ring(true)
    }

    fn join(&self, stream: StreamId) -> Result<()> {
        let port = self.with_queue(|queue| Ok(queue.id))?;
        (self.disk.dispatcher).with(|engine, _| engine.join(port, stream, self.pid))
    }

    fn set_recoverable(&self, recoverable: bool) -> Result<()> {
        self.may(Direction::Write)?;
        self.with_queue(|queue| {
            if recoverable && !queue.is_recoverable {
                self.disk.retained.check_room()?;
            }
            queue.is_recoverable = recoverable;
            Ok(())
        })
    }

    fn recover(&self) -> Result<Vec<Bytes>> {
        self.may(Direction::Write)?;
        self.disk.writers.wait_until_drained(self.region);
        let retained = self.disk.retained.of(self.region);
        Ok(retained.iter().map(|it| Bytes(it.size() as u64)).collect())
    }

    fn discard_recovered(&self) -> Result<()> {
        self.may(Direction::Write)?;
        self.disk.retained.discard(self.region);
        Ok(())
    }

    fn admit(&self, demand: Demand) -> Result<Grant> {
        self.open_stream(&demand, false)
    }

    fn reserve(&self, demand: Demand) -> Result<Grant> {
        let grant = self.open_stream(&demand, true)?;
        self.start(Vec::new()).map(|_| grant)
    }

    fn lay_out(&self, extents: Vec<Extent>, up_to: Bytes, complete: bool) -> Result<()> {
        self.with_pump(|pump, _| pump.layout.extend(&extents, up_to, complete))
    }

    fn start(&self, mut group: Vec<StreamId>) -> Result<Duration> {
        group.push(self.stream_id()?);
        group.sort();
        group.dedup();
        self.disk.dispatcher.with(|engine, now| {
            let is_ours = |&id: &StreamId| engine.stream(id).is_ok_and(|it| it.pid == self.pid);
            if !group.iter().all(is_ours) {
                return Err(invalid(
                    "only one process's streams on one disk can start together",
                ));
            }
            Ok(engine.start_streams(now, &group)? - now)
        })
    }

    fn stop(&self) -> Result<()> {
        let id = self.stream_id()?;
        (self.disk.dispatcher).with(|engine, _| engine.stop_stream(id))
    }

    fn seek(&self, offset: Bytes) -> Result<u64> {
        self.with_pump(|pump, flow| {
            let size = flow.grant.request_size;
            if flow.grant.direction == Direction::Write || !offset.is_multiple_of(size) {
                let text = format!("only a playback can seek, and only to a multiple of {size}");
                return Err(invalid(text));
            }
            Ok(pump.seek(offset))
        })
    }

    fn change(&self, bandwidth: Bandwidth) -> Result<Grant> {
        self.disk.admission.change(self.stream_id()?, bandwidth)
    }

    fn progress(&self) -> Result<Progress> {
        self.with_pump(|pump, flow| Ok(pump.report(flow.account)))
    }

    fn leave(&self) -> Result<()> {
        self.drain();
        Ok(())
    }

    fn expect_returners(&self) -> Result<()> {
        self.may(Direction::Write)?;
        self.disk.admission.expect_returners();
        Ok(())
    }
}

impl Opened {
    fn open_ring(&self, marked: bool) -> Result<Mark> {
        self.may(Direction::Read)?;
        let may_write = self.may(Direction::Write).is_ok();
        self.with_queue(|queue| queue.open_submissions(self.region, may_write, marked))
    }

    fn open_stream(&self, demand: &Demand, for_queues: bool) -> Result<Grant> {
        self.may(demand.direction)?;
        let mut role = lock(&self.role);
        if role.stream.is_some() {
            return Err(invalid("this handle already has a stream"));
        }
        let client = Client {
            pid: self.pid,
            region: self.region,
            for_queues: for_queues || role.queue.is_some(),
        };
        let id = StreamId(self.disk.ids.next());
        let (grant, buffer) = self.disk.admission.admit(id, demand, client)?;
        (role.stream, role.buffer) = (Some(id), buffer);
        Ok(grant)
    }

    fn stream_id(&self) -> Result<StreamId> {
        (lock(&self.role).stream).ok_or_else(|| invalid("this handle is not a stream"))
    }

    fn with_queue<T>(&self, action: impl FnOnce(&mut Queue) -> Result<T>) -> Result<T> {
        match &mut lock(&self.role).queue {
            Some(queue) => action(queue),
            None => Err(invalid("this handle is not a queue")),
        }
    }

    fn with_pump<T>(&self, action: impl FnOnce(&mut Pump, &Flow) -> Result<T>) -> Result<T> {
        let id = self.stream_id()?;
        self.disk.dispatcher.with(|engine, _| {
            let Stream { feed, flow, .. } = engine.stream(id)?;
            match feed {
                Feed::Buffer(pump) => action(pump, flow),
                Feed::Queues => Err(invalid("this handle's stream has no buffer")),
            }
        })
    }
}
