//! The answers to qasd's own protocol.

use std::time::Duration;

use platform::{Errno, message, process};
use qasd_api::protocol::{Call, Mark};
use qasd_api::{Demand, Geometry, Grant, Request, Result, StreamId};
use serde::Serialize;
use units::{Bytes, Direction};

use super::opened::Opened;
use crate::admission::Client;
use crate::queue::Queue;
use crate::stream::{Feed, Flow, Stream, pump::Pump};
use crate::{invalid, lock, unique_number};

pub fn reply<T: Serialize>(result: Result<T>) -> platform::Result<Vec<u8>> {
    message::encode(&result)
}

pub fn answer(opened: &Opened, call: Call) -> platform::Result<Vec<u8>> {
    let Opened { disk, region, .. } = opened;
    match call {
        Call::Status => Err(Errno::UNSUPPORTED),
        Call::Geometry => reply(Ok(Geometry {
            size: region.size,
            sector: region.sector,
            largest_request: disk.piece_size,
        })),
        Call::OpenQueue { depth, memory } => reply(opened.open_queue(depth, memory)),
        Call::Submit(mut requests) => reply(opened.submit(None, &mut requests)),
        Call::SubmitFor { user, mut requests } => reply(opened.submit(
            Some(user).filter(|&user| !process::is_trusted(user)),
            &mut requests,
        )),
        Call::Admit(demand) => reply(opened.admit(&demand)),
        Call::LayOut {
            extents,
            up_to,
            complete,
        } => reply(opened.with_pump(|pump, _| pump.layout.extend(&extents, up_to, complete))),
        Call::Start { with } => reply(opened.start(with)),
        Call::Stop => reply(
            opened
                .stream_id()
                .and_then(|id| disk.dispatcher.with(|engine, _| engine.stop_stream(id))),
        ),
        Call::Seek(offset) => reply(opened.with_pump(|pump, flow| seek(pump, flow.grant, offset))),
        Call::Change(bandwidth) => reply(
            opened
                .stream_id()
                .and_then(|id| disk.admission.change(id, bandwidth)),
        ),
        Call::Progress => reply(opened.with_pump(|pump, flow| Ok(pump.report(flow.account)))),
        Call::ExpectReturners => {
            opened.may(Direction::Write)?;
            disk.admission.expect_returners();
            reply(Ok(()))
        }
        Call::Join(stream) => reply(opened.join(stream)),
        Call::OpenPosts => reply(opened.open_posts(false).map(drop)),
        Call::OpenMarkedPosts => reply(opened.open_posts(true)),
        Call::Leave => {
            opened.leave();
            reply(Ok(()))
        }
    }
}

impl Opened {
    fn open_queue(&self, depth: u32, memory: Bytes) -> Result<()> {
        self.may(Direction::Read).or(self.may(Direction::Write))?;
        let mut role = lock(&self.role);
        if role.queue.is_some() || role.stream.is_some() {
            return Err(invalid("this handle is already a queue or a stream"));
        }
        role.queue = Some(Queue::open(&self.disk, depth, memory)?);
        Ok(())
    }

    fn submit(&self, user: Option<u32>, requests: &mut [Request]) -> Result<()> {
        requests
            .iter()
            .try_for_each(|request| self.may(request.direction))?;
        match &lock(&self.role).queue {
            Some(queue) => queue.submit(&self.disk, self.region, user, requests),
            _ => Err(invalid("this handle is not a queue")),
        }
    }

    fn open_posts(&self, marked: bool) -> Result<Mark> {
        self.may(Direction::Read)?;
        match &mut lock(&self.role).queue {
            Some(queue) => {
                queue.open_posts(self.region, self.may(Direction::Write).is_ok(), marked)
            }
            _ => Err(invalid("this handle is not a queue")),
        }
    }

    fn join(&self, stream: StreamId) -> Result<()> {
        let port = lock(&self.role).queue.as_ref().map(|queue| queue.id);
        let port = port.ok_or_else(|| invalid("this handle is not a queue"))?;
        (self.disk.dispatcher).with(|engine, _| engine.join(port, stream, self.pid))
    }

    fn admit(&self, demand: &Demand) -> Result<Grant> {
        self.may(demand.direction)?;
        let mut role = lock(&self.role);
        if role.stream.is_some() {
            return Err(invalid("this handle already has a stream"));
        }
        let client = Client {
            pid: self.pid,
            region: self.region,
            is_queue: role.queue.is_some(),
        };
        let id = StreamId(unique_number());
        let (grant, buffer) = self.disk.admission.admit(id, demand, client)?;
        (role.stream, role.buffer) = (Some(id), buffer);
        Ok(grant)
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

    fn stream_id(&self) -> Result<StreamId> {
        lock(&self.role)
            .stream
            .ok_or_else(|| invalid("this handle is not a stream"))
    }

    fn with_pump<T>(&self, action: impl FnOnce(&mut Pump, &Flow) -> Result<T>) -> Result<T> {
        let id = self.stream_id()?;
        self.disk
            .dispatcher
            .with(|engine, _| match engine.stream(id)? {
                Stream {
                    feed: Feed::Buffer(pump),
                    flow,
                    ..
                } => action(pump, flow),
                _ => Err(invalid("this handle's stream has no buffer")),
            })
    }
}

fn seek(pump: &mut Pump, grant: Grant, offset: Bytes) -> Result<u64> {
    let Grant {
        direction,
        request_size,
        ..
    } = grant;
    if direction == Direction::Write || !offset.is_multiple_of(request_size) {
        let text = format!("only a playback can seek, and only to a multiple of {request_size}");
        return Err(invalid(text));
    }
    Ok(pump.seek(offset))
}
