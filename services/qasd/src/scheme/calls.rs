//! The answers to qasd's own protocol.

use std::time::Duration;

use platform::{Errno, message};
use qasd_api::protocol::Call;
use qasd_api::{Demand, Geometry, Grant, Request, Result, StreamId};
use serde::Serialize;
use units::{Bytes, Direction};

use super::opened::{Opened, Role};
use crate::queue::Queue;
use crate::stream::Stream;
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
        Call::Submit(mut requests) => reply(opened.submit(&mut requests)),
        Call::Admit(demand) => reply(opened.admit(&demand)),
        Call::LayOut {
            extents,
            up_to,
            complete,
        } => {
            reply(opened.with_stream(|stream| stream.pump.layout.extend(&extents, up_to, complete)))
        }
        Call::Start { with } => reply(opened.start(with)),
        Call::Stop => reply(
            opened
                .stream_id()
                .and_then(|id| disk.dispatcher.with(|engine, _| engine.stop_stream(id))),
        ),
        Call::Seek(offset) => reply(opened.with_stream(|stream| seek(stream, offset))),
        Call::Change(bandwidth) => reply(
            opened
                .stream_id()
                .and_then(|id| disk.admission.change(id, bandwidth)),
        ),
        Call::Progress => reply(opened.with_stream(|stream| Ok(stream.progress()))),
        Call::Leave => {
            opened.leave();
            reply(Ok(()))
        }
    }
}

impl Opened {
    fn open_queue(&self, depth: u32, memory: Bytes) -> Result<()> {
        self.may(Direction::Read).or(self.may(Direction::Write))?;
        self.take_role(|| Ok((Role::Queue(Queue::open(&self.disk, depth, memory)?), ())))
    }

    fn submit(&self, requests: &mut [Request]) -> Result<()> {
        requests
            .iter()
            .try_for_each(|request| self.may(request.direction))?;
        match &*lock(&self.role) {
            Role::Queue(queue) => queue.submit(self.region, requests),
            _ => Err(invalid("this handle is not a queue")),
        }
    }

    fn admit(&self, demand: &Demand) -> Result<Grant> {
        self.may(demand.direction)?;
        self.take_role(|| {
            let id = StreamId(unique_number());
            let (grant, buffer) = self
                .disk
                .admission
                .admit(id, demand, self.region, self.pid)?;
            Ok((Role::Stream(id, buffer), grant))
        })
    }

    fn take_role<T>(&self, make: impl FnOnce() -> Result<(Role, T)>) -> Result<T> {
        let mut role = lock(&self.role);
        let Role::Plain = *role else {
            return Err(invalid("this handle is already a queue or a stream"));
        };
        let answer;
        (*role, answer) = make()?;
        Ok(answer)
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
        match *lock(&self.role) {
            Role::Stream(id, _) => Ok(id),
            _ => Err(invalid("this handle is not a stream")),
        }
    }

    fn with_stream<T>(&self, action: impl FnOnce(&mut Stream) -> Result<T>) -> Result<T> {
        let id = self.stream_id()?;
        self.disk
            .dispatcher
            .with(|engine, _| action(engine.stream(id)?))
    }
}

fn seek(stream: &mut Stream, offset: Bytes) -> Result<u64> {
    let Grant {
        direction,
        request_size,
        ..
    } = stream.grant;
    if direction == Direction::Write || !offset.is_multiple_of(request_size) {
        let text = format!("only a playback can seek, and only to a multiple of {request_size}");
        return Err(invalid(text));
    }
    Ok(stream.pump.seek(offset))
}
