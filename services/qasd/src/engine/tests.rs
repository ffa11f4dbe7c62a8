//! The engine on virtual time, with a disk in memory that has the Ultrastar's timing.

mod queues;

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
            engine: Engine::new(das::Settings::default(), &timing, Some(estimator)),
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
fn a_playback_that_is_ended_in_the_middle_of_a_period_is_sent_no_gaps() {
    let mut rig = Rig::new();
    let mut receiver = Receiver::new(rig.stream(Direction::Read, 1.0, OnMiss::Late));
    rig.lay_out(&[[0, 0, 8192]], Bytes::mib(8)).unwrap();
    rig.slowness = PERIOD / 20;
    rig.run_for(PERIOD / 5);
    let sent = receiver.ready();
    rig.engine.retire_stream(ID);
    rig.run_for(PERIOD);
    assert!(rig.transfers < 10 && rig.engine.stream(ID).is_ok());
    assert_eq!(receiver.ready(), sent);
}

#[test]
fn a_full_buffer_makes_no_request() {
    let mut rig = Rig::new();
    let mut receiver = Receiver::new(rig.stream(Direction::Read, 1.0, OnMiss::Gap));
    rig.lay_out(&[[0, 0, 8192]], Bytes::mib(8)).unwrap();
    rig.run_for(PERIOD * 60);
    assert_eq!((rig.transfers, receiver.ready()), (30, Ok(30)));

    receiver.release(4).unwrap();
    rig.run_for(PERIOD * 60);
    let account = rig.account();
    assert_eq!((rig.transfers, account.due, account.done), (34, 34, 34));
}

#[test]
fn an_empty_buffer_makes_no_request() {
    let mut rig = Rig::new();
    let mut sender = Sender::new(rig.stream(Direction::Write, 1.0, OnMiss::Gap));
    rig.lay_out(&[[0, 0, 8192]], Bytes::mib(8)).unwrap();
    rig.run_for(PERIOD * 60);
    assert_eq!(rig.transfers, 0);

    sender.send(Packet::data(PACKET.0 as u32)).unwrap();
    rig.run_for(PERIOD * 60);
    assert_eq!(rig.transfers, 1);
}

#[test]
fn holes_play_as_zeros_and_never_as_what_the_buffer_held() {
    let mut rig = Rig::new();
    let buffer = rig.stream(Direction::Read, 1.0, OnMiss::Gap);
    buffer.data().whole().copy_from(&rig.disk);
    rig.lay_out(
        &[[0, 1024, 72], [200, 0, 8], [256, 512, 4]],
        Bytes(256 * 1024 + 100),
    )
    .unwrap();
    let (bytes, contents) = rig.play(&mut Receiver::new(buffer));

    let disk = |at: usize, size| &rig.disk[at << 10..][..size];
    let zeros = |kib: usize| vec![0; kib << 10];
    let parts = [
        disk(1024, 72 << 10),
        &zeros(128),
        disk(0, 8 << 10),
        &zeros(48),
        disk(512, 100),
    ];
    assert!(bytes == parts.concat());
    assert_eq!((contents[2], rig.transfers), (Content::Zeros, 4));
}

#[test]
fn a_seek_takes_effect_at_the_packet_that_it_names_also_after_the_end() {
    let mut rig = Rig::new();
    let mut receiver = Receiver::new(rig.stream(Direction::Read, 1.0, OnMiss::Gap));
    rig.lay_out(&[[0, 0, 1024]], Bytes::mib(1)).unwrap();
    rig.play(&mut receiver);
    assert_eq!(rig.pump().seek(PACKET * 14), 16);
    assert!(rig.play(&mut receiver).0 == rig.disk[14 << 16..16 << 16]);
    rig.pump().seek(Bytes(u64::MAX).round_down(PACKET));
    assert!(rig.play(&mut receiver).0.is_empty());
}

#[test]
fn on_a_failing_disk_packets_keep_their_order_and_each_loss_is_marked() {
    for on_miss in [OnMiss::Gap, OnMiss::Late] {
        let mut rig = Rig::new();
        (rig.slowness, rig.bad) = (PERIOD / 7, PACKET * 5..PACKET * 25);
        let mut receiver = Receiver::new(rig.stream(Direction::Read, 0.9, on_miss));
        rig.lay_out(&[[0, 0, 8192]], Bytes::mib(8)).unwrap();
        let (bytes, contents) = rig.play(&mut receiver);

        assert_eq!(contents.len(), 128);
        for ((got, disk), content) in bytes
            .chunks(1 << 16)
            .zip(rig.disk.chunks(1 << 16))
            .zip(&contents)
        {
            assert!(
                got == if *content == Content::Data {
                    disk
                } else {
                    &[0; 1 << 16]
                }
            );
        }
        let count = |wanted| {
            contents
                .iter()
                .filter(|&&content| content == wanted)
                .count() as u64
        };
        let account = rig.account();
        assert_eq!(
            (account.gaps, account.errors),
            (count(Content::Gap), count(Content::Failed))
        );
        assert_eq!(account.gaps > 0, on_miss == OnMiss::Gap);
        assert!(account.errors > 0 && account.due == 128 && account.done < 100);
        assert!(rig.engine.statistics.status().overruns > 0);
    }
}

#[test]
fn a_recording_is_on_the_disk_wherever_no_loss_is_reported() {
    let mut rig = Rig::new();
    rig.slowness = PERIOD / 7;
    let mut sender = Sender::new(rig.stream(Direction::Write, 0.9, OnMiss::Gap));
    rig.lay_out(&[[0, 0, 8192]], Bytes::mib(8)).unwrap();
    let data = vec![7; (100 << 16) + 1000];
    let mut expected = rig.disk.clone();
    let progress = rig.record(&mut sender, &data);
    assert!(progress.settled == Bytes::of(&data) && !progress.lost.is_empty());
    let before = expected.clone();
    expected[..data.len()].fill(7);
    expected[data.len()..(100 << 16) + 4096].fill(0);
    for lost in &progress.lost {
        let lost = lost.start.as_usize()..lost.end.round_up(PACKET).as_usize();
        expected[lost.clone()].copy_from_slice(&before[lost]);
    }
    assert!(rig.disk == expected);
    assert_eq!(rig.pump().report(Account::default()).lost, []);
}

#[test]
fn a_recording_that_outgrows_its_layout_ends_there() {
    let mut rig = Rig::new();
    let mut sender = Sender::new(rig.stream(Direction::Write, 1.0, OnMiss::Late));
    rig.lay_out(&[[0, 0, 100]], Bytes::kib(100)).unwrap();
    let beyond = rig.disk[100 << 10..].to_vec();
    assert_eq!(
        rig.record(&mut sender, &[7; 5 << 16]).settled,
        Bytes::kib(100)
    );
    assert!(rig.disk[100 << 10..] == beyond);
    assert_eq!(sender.wait(30, Duration::ZERO), Err(dsi::Error::Closed));
}

#[test]
fn a_layout_is_refused_unless_each_packet_is_one_request_on_the_disk() {
    let cases: [(_, &[[u64; 3]], _); 5] = [
        (Direction::Read, &[[0, 0, 32], [32, 512, 96]], "not one run"),
        (Direction::Read, &[[64, 0, 64], [0, 512, 64]], "in order"),
        (
            Direction::Read,
            &[[0, 16 * 1024 - 64, 128]],
            "the disk ends",
        ),
        (Direction::Write, &[[64, 0, 64]], "hole"),
        (Direction::Write, &[[0, 0, 64]], "hole"),
    ];
    for (direction, extents, cause) in cases {
        let mut rig = Rig::new();
        rig.stream(direction, 1.0, OnMiss::Gap);
        let error = rig.lay_out(extents, PACKET * 2).unwrap_err().to_string();
        assert!(error.contains(cause), "{error}");
        assert_eq!(rig.lay_out(&[[0, 0, 32], [32, 32, 96]], PACKET * 2), Ok(()));
    }
}

#[test]
fn a_client_that_scribbles_on_its_descriptors_writes_only_to_its_own_extents() {
    let mut random = fastrand::Rng::with_seed(2);
    for _ in 0..20 {
        let mut rig = Rig::new();
        let buffer = rig.stream(Direction::Write, 1.0, OnMiss::Late);
        rig.lay_out(&[[0, 1024, 1024]], Bytes::mib(1)).unwrap();
        let (before, descriptors) = (rig.disk.clone(), buffer.lend(0).unwrap().memory);
        let mut sender = Sender::new(buffer);
        for _ in 0..20 {
            _ = sender.send(Packet::data(PACKET.0 as u32));
            let value = random.u32(..) >> random.u32(..32);
            descriptors.words()[random.usize(..92)].store(value, Relaxed);
            rig.run_for(PERIOD);
        }
        assert!(
            rig.disk[..1 << 20] == before[..1 << 20] && rig.disk[2 << 20..] == before[2 << 20..]
        );
    }
}

#[test]
fn a_large_request_goes_in_pieces_and_a_hard_stream_loses_nothing_to_it() {
    let mut rig = Rig::new();
    let mut receiver = Receiver::new(rig.stream(Direction::Read, 1.0, OnMiss::Gap));
    rig.lay_out(&[[0, 8192, 8192]], Bytes::mib(8)).unwrap();
    let (shared, mut done) = rig.queue(64);
    let flood: Vec<_> = (0..64)
        .map(|tag| request(tag, Direction::Read, Bytes::mib(8), None))
        .collect();
    rig.engine.submit(rig.now, PORT, &flood).unwrap();
    assert!(rig.engine.submit(rig.now, PORT, &flood[..1]).is_err());

    assert!(rig.play(&mut receiver).0 == rig.disk[8 << 20..]);
    let done = completions(&mut done);
    assert!(done.len() > 10 && done.iter().all(|it| it.result.is_ok()));
    let mut read = vec![0; 8 << 20];
    shared.data.whole().copy_to(&mut read);
    assert!(read == rig.disk[..8 << 20]);
}

#[test]
fn the_pieces_of_a_write_are_joined_in_slack_and_a_hard_stream_loses_nothing() {
    let mut rig = Rig::new();
    let mut receiver = Receiver::new(rig.stream(Direction::Read, 1.0, OnMiss::Gap));
    rig.lay_out(&[[0, 8192, 8192]], Bytes::mib(8)).unwrap();
    let (shared, mut done) = rig.queue(64);
    let (size, data) = (Bytes::mib(8) - Bytes(512), rig.disk[8 << 20..].to_vec());
    shared.data.whole().copy_from(&data);
    let flood: Vec<_> = (0..32)
        .map(|tag| request(tag, Direction::Write, size, None))
        .collect();
    rig.engine.submit(rig.now, PORT, &flood).unwrap();

    assert!(rig.play(&mut receiver).0 == data);
    rig.run_for(Duration::from_secs(20));
    assert_eq!(
        completions(&mut done)
            .iter()
            .filter(|it| it.result.is_ok())
            .count(),
        32
    );
    assert!(rig.disk[..size.as_usize()] == data[..size.as_usize()]);
    assert!(rig.engine.port(PORT).unwrap().is_idle());
    assert_eq!(rig.engine.scheduler.overruns().count, 0);
    assert!(rig.transfers < 32 * 128 / 4, "{} transfers", rig.transfers);
}

#[test]
fn a_request_with_a_deadline_is_done_in_time_or_not_begun() {
    let mut rig = Rig::new();
    let (_shared, mut done) = rig.queue(2);
    let four_pieces = |tag, deadline| request(tag, Direction::Write, PACKET * 4, Some(deadline));
    let worst_case = rig.timing.best_effort_worst_case();
    rig.engine
        .submit(rig.now, PORT, &[four_pieces(0, worst_case * 3)])
        .unwrap();
    rig.run_for(PERIOD);
    let refused = Completion {
        tag: 0,
        result: Err(Error::DeadlineRefused),
    };
    assert_eq!((completions(&mut done), rig.transfers), (vec![refused], 0));

    rig.engine
        .submit(rig.now, PORT, &[four_pieces(1, worst_case * 5)])
        .unwrap();
    rig.run_for(worst_case * 4);
    assert_eq!(
        completions(&mut done),
        [Completion {
            tag: 1,
            result: Ok(())
        }]
    );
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

#[test]
fn holes_come_at_the_streams_rate_so_that_a_period_costs_the_dispatcher_no_more_than_its_terms() {
    let mut rig = Rig::new();
    let mut receiver = Receiver::new(rig.stream(Direction::Read, 1.0, OnMiss::Gap));
    rig.lay_out(&[[192, 0, 64]], Bytes::gib(1)).unwrap();
    rig.run_for(PERIOD / 2);
    assert_eq!((rig.transfers, receiver.ready()), (1, Ok(10)));
}

#[test]
fn a_recording_that_fills_its_limit_leaves_no_old_data_in_its_last_block() {
    let mut rig = Rig::new();
    let mut sender = Sender::new(rig.stream(Direction::Write, 1.0, OnMiss::Late));
    rig.lay_out(&[[0, 0, 64]], Bytes(1000)).unwrap();
    let mut expected = rig.disk.clone();
    expected[..1000].fill(7);
    expected[1000..4096].fill(0);
    rig.record(&mut sender, &[7; 1000]);
    assert!(rig.disk == expected);
}
