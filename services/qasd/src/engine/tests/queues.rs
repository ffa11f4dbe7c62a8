//! Queues: large requests, reservations, and submission rings.

use qasd_api::protocol::SubmissionReader;

use super::*;

#[test]
fn a_large_request_goes_in_pieces_and_a_hard_stream_loses_nothing_to_it() {
    let mut rig = Rig::new();
    let mut receiver = Receiver::new(rig.stream(Direction::Read, 1.0, OnMiss::Gap));
    rig.lay_out(&[[0, 8192, 8192]], Bytes::mib(8)).unwrap();
    let (shared, mut done) = rig.queue(64);
    let flood: Vec<_> = (0..64)
        .map(|tag| request(tag, Direction::Read, Bytes::mib(8), None))
        .collect();
    rig.engine.submit(rig.now, PORT, None, &flood).unwrap();
    assert!(rig.engine.submit(rig.now, PORT, None, &flood[..1]).is_err());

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
    rig.engine.submit(rig.now, PORT, None, &flood).unwrap();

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
fn a_reserved_queue_gets_its_requests_in_each_period_and_loses_none_that_it_misses() {
    for (slowness, kept) in [(Duration::ZERO, true), (PERIOD / 7, false)] {
        let mut rig = Rig::new();
        rig.slowness = slowness;
        let (shared, mut done) = rig.queue(100);
        rig.start(Feed::Queues, Direction::Read, 1.0, OnMiss::Gap);
        rig.engine.join(PORT, ID, 0).unwrap();
        let whole = request(0, Direction::Read, Bytes::mib(8), None);
        rig.engine
            .submit(rig.now, PORT, None, &[whole; 100])
            .unwrap();
        rig.run_for(PERIOD * 10 - PERIOD / 2);
        let account = rig.account();
        assert!(
            account.due >= 40 && (account.done == account.due) == kept,
            "{account:?}"
        );

        rig.run_for(PERIOD * 100);
        let done = completions(&mut done);
        assert!(!done.is_empty() && done.iter().all(|it| it.result.is_ok()));
        let mut read = vec![0; 8 << 20];
        shared.data.whole().copy_to(&mut read);
        assert!(read == rig.disk[..8 << 20]);
    }
}

#[test]
fn queues_share_one_reservation_and_lose_no_request_when_it_leaves() {
    let mut rig = Rig::new();
    let (_, mut first) = rig.queue(100);
    let (other, shared) = (PortId(77), Shared::new(100, PACKET).unwrap());
    let mut second = Consumer::new(shared.completions.clone(), 100);
    let port = Port::new(other, &shared, PACKET);
    rig.engine.add_port(other, port).unwrap();
    rig.slowness = PERIOD / 7;
    rig.start(Feed::Queues, Direction::Read, 1.0, OnMiss::Late);
    assert!(rig.engine.join(other, ID, 1234).is_err());
    for (port, count) in [(PORT, 8), (other, 100)] {
        rig.engine.join(port, ID, 0).unwrap();
        let requests = vec![request(0, Direction::Read, PACKET, None); count];
        rig.engine.submit(rig.now, port, None, &requests).unwrap();
    }
    rig.run_for(PERIOD * 3 / 2);
    assert_eq!(rig.account().due, 10, "the first queue alone has too few");

    rig.retire();
    rig.run_for(PERIOD);
    rig.engine.remove_stream(rig.now, ID).unwrap();
    rig.run_for(PERIOD * 30);
    let succeeded = |ring| {
        completions(ring)
            .iter()
            .filter(|it| it.result.is_ok())
            .count()
    };
    assert_eq!([&mut first, &mut second].map(succeeded), [8, 100]);
    assert!(rig.engine.port(other).unwrap().is_idle());
}

#[test]
fn in_a_crowd_the_requests_of_a_client_with_a_buffer_wait_only_for_their_period() {
    for is_buffered in [false, true] {
        let mut rig = Rig::new();
        let (_, mut done) = rig.queue(4);
        rig.slowness = PERIOD / 100;
        rig.start(Feed::Queues, Direction::Read, 1.0, OnMiss::Late);
        rig.engine.stream(ID).unwrap().is_buffered = is_buffered;
        rig.engine.join(PORT, ID, 0).unwrap();
        let read = request(0, Direction::Read, PACKET, None);
        let crowd = [(); 2 * port::WINDOW].map(|()| Shared::new(1, PACKET).unwrap());
        for (id, shared) in (1000..).map(PortId).zip(&crowd) {
            rig.engine
                .add_port(id, Port::new(id, shared, PACKET))
                .unwrap();
            rig.engine.submit(rig.now, id, None, &[read]).unwrap();
        }
        rig.engine.submit(rig.now, PORT, None, &[read; 4]).unwrap();
        rig.run_for(PERIOD * 3);
        assert_eq!(completions(&mut done).len(), 4);
        assert_eq!(rig.account().done, if is_buffered { 4 } else { 0 });
    }
}

#[test]
fn what_a_soft_stream_has_missed_in_a_crowd_is_taken_by_its_next_periods() {
    let mut rig = Rig::new();
    let (_, mut done) = rig.queue(10);
    rig.slowness = PERIOD / 4;
    rig.start(Feed::Queues, Direction::Read, 0.5, OnMiss::Late);
    rig.engine.stream(ID).unwrap().is_buffered = true;
    rig.engine.join(PORT, ID, 0).unwrap();
    let read = request(0, Direction::Read, PACKET, None);
    let (crowd, shared) = (PortId(77), Shared::new(1000, PACKET).unwrap());
    let port = Port::new(crowd, &shared, PACKET);
    rig.engine.add_port(crowd, port).unwrap();
    (rig.engine.submit(rig.now, crowd, None, &[read; 1000])).unwrap();
    rig.engine.submit(rig.now, PORT, None, &[read; 10]).unwrap();
    rig.run_for(PERIOD * 2);
    rig.slowness = Duration::ZERO;
    rig.run_for(PERIOD * 10);

    // The slow period has missed most. None has had to go through best effort.
    let account = rig.account();
    assert!(account.due > 10 && account.done == 10, "{account:?}");
    assert_eq!(
        (completions(&mut done).len(), account.bytes),
        (10, PACKET * 10)
    );
}

#[test]
fn a_corrupt_submission_ring_allocates_nothing_and_writes_nowhere() {
    let (mut rig, mut random) = (Rig::new(), fastrand::Rng::with_seed(8));
    let (before, (_shared, mut done)) = (rig.disk.clone(), rig.queue(64));
    let memory = Arc::new(Memory::new(SubmissionReader::size_for(64)).unwrap());
    let (ring, region) = (SubmissionReader::new(memory.clone(), 64), REGION);
    let submissions = Submissions {
        ring,
        region,
        may_write: false,
    };
    rig.engine
        .open_submissions(PORT, submissions, None)
        .unwrap();
    for word in memory.words() {
        word.store([0, 0, 4096, random.u32(..)][random.usize(..4)], Relaxed);
    }
    // The ring's first word is its client's position.
    for position in [u32::MAX, 100, 7, 3 * 64] {
        memory.words()[0].store(position, Relaxed);
        let allocations = allocation_counter::measure(|| {
            rig.engine.take_submissions(rig.now, rig.now, &Marks::ALL)
        });
        assert_eq!(allocations.count_total, 0);
        rig.run_for(PERIOD * 10);
    }
    assert!(completions(&mut done).len() == 64 && rig.disk == before);
}

#[test]
fn short_requests_in_a_row_fill_the_requests_of_a_reservation() {
    let (mut rig, size) = (Rig::new(), PACKET.0 / 4);
    let (shared, mut done) = rig.queue(64);
    rig.slowness = PERIOD / 7;
    rig.start(Feed::Queues, Direction::Read, 1.0, OnMiss::Late);
    rig.engine.join(PORT, ID, 0).unwrap();
    let short = |tag: u32| Request {
        at: Bytes(size * u64::from(tag)),
        size: Bytes(size),
        buffer: size as usize * tag as usize,
        ..Request::nothing(tag)
    };
    let requests: Vec<_> = (0..44).map(short).collect();
    rig.engine.submit(rig.now, PORT, None, &requests).unwrap();
    rig.run_for(PERIOD * 10);

    // Four have gone as best effort. The disk is too slow for the rest, so some have been late.
    let account = rig.account();
    assert!((account.due, account.bytes) == (10, PACKET * 10) && account.done < 10);
    let done = completions(&mut done);
    assert!(done.len() == 44 && done.iter().all(|it| it.result.is_ok()));
    let mut read = vec![0; 44 * size as usize];
    shared.data.whole().copy_to(&mut read);
    assert!(rig.disk.starts_with(&read));
}

#[test]
fn what_no_period_will_take_is_not_held_back_by_a_crowd() {
    let read = request(0, Direction::Read, PACKET, None);
    for (waiting, stream_leaves) in [(Request::flush(0), false), (read, true)] {
        let mut rig = Rig::new();
        let (_, mut done) = rig.queue(1);
        rig.start(Feed::Queues, Direction::Read, 1.0, OnMiss::Late);
        rig.engine.stream(ID).unwrap().is_buffered = true;
        rig.engine.join(PORT, ID, 0).unwrap();
        let (crowd, shared) = (PortId(77), Shared::new(100, PACKET).unwrap());
        let port = Port::new(crowd, &shared, PACKET);
        rig.engine.add_port(crowd, port).unwrap();
        rig.engine
            .submit(rig.now, crowd, None, &[read; 100])
            .unwrap();
        rig.engine.submit(rig.now, PORT, None, &[waiting]).unwrap();
        if stream_leaves {
            rig.retire();
            rig.engine.remove_stream(rig.now, ID).unwrap();
        }
        rig.run_for(PERIOD * 10);
        assert_eq!(completions(&mut done).len(), 1, "{waiting:?}");
    }
}

#[test]
fn a_client_that_has_gone_costs_the_disk_its_writes_and_none_of_its_reads() {
    let mut rig = Rig::new();
    let _queue = rig.queue(64);
    let requests = [Direction::Read, Direction::Write].map(|it| request(0, it, PACKET, None));
    (rig.engine.submit(rig.now, PORT, None, &requests.repeat(20))).unwrap();
    rig.engine.abandon_port(PORT);
    rig.run_for(PERIOD);
    assert!(rig.engine.port(PORT).unwrap().is_idle());
    let counted = rig.engine.statistics.status().best_effort.requests;
    assert_eq!((rig.transfers, counted), (20, 20));
}
