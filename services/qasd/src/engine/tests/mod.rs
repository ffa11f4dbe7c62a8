//! The engine on virtual time, with a disk in memory that has the Ultrastar's timing.

mod deadlines;
mod queues;
mod streams;

use std::ops::Range;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use disk_model::{Drive, Estimator, Model};
use dsi::ring::Consumer;
use dsi::{Buffer, Content, Packet, Receiver, Sender, Shape};
use qasd_api::{Account, Completion, Demand, Extent, OnMiss, Progress};
use units::{Bandwidth, Direction, Quality};

use super::*;
use crate::port::Shared;
use crate::region::Region;
use crate::stream::pump::Pump;

const PACKET: Bytes = Bytes::kib(64);
const PERIOD: Duration = Duration::from_secs(1);
const REGION: Region = Region {
    start: Bytes::ZERO,
    size: Bytes::mib(16),
    sector: Bytes(512),
};
const SHAPE: Shape = Shape {
    packets: 30,
    packet_size: PACKET.0 as u32,
};
const ID: StreamId = StreamId(1);
const PORT: PortId = PortId(2);

struct Rig {
    engine: Engine,
    timing: qas::Disk,
    drive: Drive,
    disk: Vec<u8>,
    now: Time,
    transfers: u64,
    /// Added to every service time.
    slowness: Duration,
    bad: Range<Bytes>,
}

impl Rig {
    fn new() -> Self {
        let model: Model = "ultrastar-36z15".parse().unwrap();
        let timing = qas::Disk::of_model(model);
        let estimator = Estimator::new(&model.geometry_for(REGION.size));
        let mut disk = vec![0; REGION.size.as_usize()];
        fastrand::Rng::with_seed(1).fill(&mut disk);
        Self {
            engine: Engine::new(das::Settings::default(), &timing, Some(estimator), 0.5),
            drive: Drive::with_capacity(model, REGION.size, 1),
            timing,
            disk,
            now: Time::ZERO,
            transfers: 0,
            slowness: Duration::ZERO,
            bad: Bytes::ZERO..Bytes::ZERO,
        }
    }

    /// Starts a stream of ten packets a period, with a buffer of thirty.
    fn stream(&mut self, direction: Direction, quality: f64, on_miss: OnMiss) -> Buffer {
        let buffer = Buffer::new(SHAPE).unwrap();
        let feed = Feed::Buffer(Box::new(Pump::new(buffer.clone(), REGION, direction)));
        self.start(feed, direction, quality, on_miss);
        buffer
    }

    fn start(&mut self, feed: Feed, direction: Direction, quality: f64, on_miss: OnMiss) {
        let mut demand = Demand::new("test", direction, Bandwidth::per_second(PACKET * 10));
        demand.quality = Quality::new(quality).unwrap();
        (demand.request_size, demand.period) = (Some(PACKET), Some(PERIOD));
        demand.on_miss = Some(on_miss);
        let wanted = crate::admission::translate(&demand, REGION.sector).unwrap();
        let admitted = &qas::Admission::new(&self.timing)
            .admit(&[wanted])
            .unwrap()
            .streams[0];
        let grant = crate::admission::grant(ID, admitted, SHAPE);
        let slot = self.engine.scheduler.add(admitted.terms).unwrap();
        self.engine
            .add_stream(Stream::new(&demand, grant, slot, feed, 0));
        self.engine.start_streams(self.now, &[ID]).unwrap();
    }

    fn retire(&mut self) {
        let slot = self.engine.stream(ID).unwrap().slot;
        self.engine.scheduler.remove(slot).unwrap();
        self.engine.retire_stream(ID);
    }

    fn pump(&mut self) -> &mut Pump {
        match &mut self.engine.stream(ID).unwrap().feed {
            Feed::Buffer(pump) => pump,
            Feed::Queues => panic!("the stream serves a queue"),
        }
    }

    fn account(&mut self) -> Account {
        self.engine.stream(ID).unwrap().flow.account
    }

    /// Each extent is an offset, a position and a size, in KiB.
    fn lay_out(&mut self, extents: &[[u64; 3]], size: Bytes) -> Result<()> {
        let extent = |kib: &[u64; 3]| {
            let [offset, at, size] = kib.map(Bytes::kib);
            Extent { offset, at, size }
        };
        let extents: Vec<_> = extents.iter().map(extent).collect();
        self.pump().layout.extend(&extents, size, true)
    }

    fn queue(&mut self, depth: u32) -> (Shared, Consumer) {
        let shared = Shared::new(depth, Bytes::mib(8)).unwrap();
        self.engine
            .add_port(PORT, Port::new(PORT, &shared, PACKET))
            .unwrap();
        let completions = Consumer::new(shared.completions.clone(), depth);
        (shared, completions)
    }

    fn run_for(&mut self, time: Duration) {
        let end = self.now + time;
        while self.now < end {
            match self.engine.next(self.now) {
                Next::Idle { until } => self.now = until.min(end),
                Next::Run(request) => {
                    let result = self.transfer(&request);
                    self.engine.complete(self.now, request, result);
                }
            }
        }
    }

    fn transfer(&mut self, request: &das::Request<Job>) -> platform::Result<()> {
        let das::Request {
            token,
            position,
            size,
            direction,
        } = request;
        self.now += self.drive.serve(self.now, *position, *size, *direction) + self.slowness;
        self.transfers += 1;
        if self.bad.contains(position) {
            return Err(Errno::IO);
        }
        let memory = token
            .memory
            .span(token.start..token.start + size.as_usize())
            .unwrap();
        let disk = &mut self.disk[position.as_usize()..][..size.as_usize()];
        match direction {
            Direction::Read => memory.copy_from(disk),
            Direction::Write => memory.copy_to(disk),
        }
        Ok(())
    }

    /// Takes all that comes, up to the end mark: the bytes, and each packet's content.
    fn play(&mut self, receiver: &mut Receiver) -> (Vec<u8>, Vec<Content>) {
        let (mut bytes, mut contents) = (Vec::new(), Vec::new());
        while self.now < Time::ZERO + PERIOD * 1000 {
            self.run_for(PERIOD / 4);
            while receiver.ready().unwrap() > 0 {
                let packet = receiver.packet(0).unwrap();
                bytes.extend(receiver.window(1).unwrap());
                contents.push(packet.content);
                receiver.release(1).unwrap();
                if packet.end {
                    return (bytes, contents);
                }
            }
        }
        panic!("the stream has not ended");
    }

    /// Returns the last report, with all losses.
    fn record(&mut self, sender: &mut Sender, data: &[u8]) -> Progress {
        let mut chunks = data.chunks(PACKET.as_usize()).peekable();
        let mut progress = Progress::default();
        while !progress.ended {
            while sender.room().unwrap() > 0
                && let Some(chunk) = chunks.next()
            {
                let window = sender.window(1).unwrap();
                window.fill(0xff);
                window[..chunk.len()].copy_from_slice(chunk);
                let end = chunks.peek().is_none();
                sender
                    .send(Packet {
                        end,
                        ..Packet::data(chunk.len() as u32)
                    })
                    .unwrap();
            }
            self.run_for(PERIOD / 4);
            let earlier = progress.lost;
            progress = self.pump().report(Account::default());
            progress.lost.extend(earlier);
        }
        progress
    }
}

fn request(tag: u32, direction: Direction, size: Bytes, deadline: Option<Duration>) -> Request {
    Request {
        tag,
        direction,
        at: Bytes::ZERO,
        size,
        buffer: 0,
        deadline,
    }
}

fn completions(consumer: &mut Consumer) -> Vec<Completion> {
    let ready = consumer.ready().unwrap();
    let all = (0..ready)
        .map(|ahead| Completion::decode(consumer.peek(ahead).unwrap()))
        .collect();
    consumer.pop(ready).unwrap();
    all
}

#[test]
fn dispatch_allocates_nothing() {
    let mut rig = Rig::new();
    rig.slowness = PERIOD / 7;
    let mut receiver = Receiver::new(rig.stream(Direction::Read, 0.9, OnMiss::Late));
    rig.lay_out(&[[0, 8192, 8192]], Bytes::mib(8)).unwrap();
    let _queue = rig.queue(1);
    rig.engine
        .submit(
            rig.now,
            PORT,
            None,
            &[request(0, Direction::Read, Bytes::mib(8), None)],
        )
        .unwrap();

    let allocations = allocation_counter::measure(|| {
        for _ in 0..100 {
            rig.run_for(PERIOD);
            let ready = receiver.ready().unwrap();
            receiver.release(ready).unwrap();
        }
    });
    assert_eq!((allocations.count_total, rig.transfers), (0, 256));
}
