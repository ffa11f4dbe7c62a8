//! Playbacks and recordings, and their layouts.

use super::*;

#[test]
fn a_playback_that_is_ended_in_the_middle_of_a_period_is_sent_no_gaps() {
    let mut rig = Rig::new();
    let mut receiver = Receiver::new(rig.stream(Direction::Read, 1.0, OnMiss::Late));
    rig.lay_out(&[[0, 0, 8192]], Bytes::mib(8)).unwrap();
    rig.slowness = PERIOD / 20;
    rig.run_for(PERIOD / 5);
    let sent = receiver.ready();
    rig.retire();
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
fn a_layout_is_refused_unless_it_is_in_order_and_on_the_disk() {
    let cases: [(_, &[[u64; 3]], _); 4] = [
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

/// Each of the first two packets has a break, and the third has two.
const FRAGMENTS: [[u64; 3]; 5] = [
    [0, 1000, 4],
    [4, 2000, 100],
    [104, 3000, 40],
    [144, 4000, 8],
    [152, 5000, 1000],
];

impl Rig {
    fn fragments(&self) -> Vec<u8> {
        let run =
            |[_, at, size]: [u64; 3]| &self.disk[(at as usize) << 10..][..(size as usize) << 10];
        FRAGMENTS.map(run).concat()
    }
}

#[test]
fn a_break_in_a_packet_costs_one_more_request() {
    let mut rig = Rig::new();
    let mut receiver = Receiver::new(rig.stream(Direction::Read, 1.0, OnMiss::Gap));
    rig.lay_out(&FRAGMENTS, PACKET * 18).unwrap();
    let allocations = allocation_counter::measure(|| rig.run_for(PERIOD / 2));
    assert_eq!((allocations.count_total, receiver.ready()), (0, Ok(6)));
    assert!(rig.play(&mut receiver).0 == rig.fragments());
    assert_eq!(rig.transfers, 18 + 4);

    let mut rig = Rig::new();
    let mut sender = Sender::new(rig.stream(Direction::Write, 1.0, OnMiss::Gap));
    rig.lay_out(&FRAGMENTS, PACKET * 18).unwrap();
    let data = rig.disk[..18 << 16].to_vec();
    assert_eq!(rig.record(&mut sender, &data).lost, []);
    assert!(rig.fragments() == data && rig.transfers == 18 + 4);
}

#[test]
fn a_packet_of_many_runs_and_holes_spans_periods() {
    let mut rig = Rig::new();
    let buffer = rig.stream(Direction::Read, 1.0, OnMiss::Gap);
    buffer.data().whole().copy_from(&rig.disk);
    let runs: Vec<_> = (0..16).map(|run| [4 * run + 1, 100 * run, 2]).collect();
    rig.lay_out(&runs, PACKET).unwrap();
    let mut receiver = Receiver::new(buffer);
    rig.run_for(PERIOD / 2);
    assert_eq!((rig.transfers, receiver.ready()), (10, Ok(0)));

    let run = |run: usize| {
        [
            &[0; 1024],
            &rig.disk[(100 * run) << 10..][..2048],
            &[0; 1024],
        ]
        .concat()
    };
    let expected: Vec<_> = (0..16).flat_map(run).collect();
    assert!(rig.play(&mut receiver).0 == expected);
}

#[test]
fn a_packet_is_lost_with_any_of_its_runs() {
    let mut rig = Rig::new();
    rig.bad = Bytes::kib(4000)..Bytes::kib(4008);
    let mut sender = Sender::new(rig.stream(Direction::Write, 1.0, OnMiss::Late));
    rig.lay_out(&FRAGMENTS, PACKET * 18).unwrap();
    let lost = rig.record(&mut sender, &[7; 18 << 16]).lost;
    assert_eq!(lost, Vec::from_iter(Some(PACKET * 2..PACKET * 3)));
}
