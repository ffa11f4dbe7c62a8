//! qasd as a process, through its client and its scheme.

use std::sync::Arc;
use std::time::Duration;

use dsi::ring::{Consumer, Producer};
use platform::{Errno, OpenFlags};
use qasd_api::protocol::{Client, Doorbell, QUEUE_DOORBELL, QUEUE_SUBMISSIONS};
use qasd_api::{Demand, Disk, Error, Extent, Request, Stream};
use units::{Bandwidth, Bytes, Direction};

use crate::rig::{Rig, Up};

const SIZE: usize = 16 << 20;
pub const MODELLED: &str = "[[disk]]\npath = 'disk.img'\nmodel = 'ultrastar-36z15'\n";

pub fn noise(seed: u64, size: usize) -> Vec<u8> {
    let mut bytes = vec![0; size];
    fastrand::Rng::with_seed(seed).fill(&mut bytes);
    bytes
}

pub fn start(system: &str) -> (Rig, Up, Vec<u8>) {
    let (rig, image) = (Rig::default(), noise(1, SIZE));
    rig.write("disk.img", &image);
    let up = rig.up(system);
    (rig, up, image)
}

pub fn playback(disk: &Disk, bandwidth: &str) -> Result<Stream, Error> {
    let mut demand = Demand::new("film", Direction::Read, bandwidth.parse().unwrap());
    demand.period = Some(Duration::from_millis(250));
    demand.request_size = Some(Bytes::kib(256));
    let stream = disk.stream(&demand)?;
    let size = Bytes::mib(2);
    stream.lay_out(
        &[Extent {
            offset: Bytes::ZERO,
            at: Bytes::ZERO,
            size,
        }],
        size,
        true,
    )?;
    Ok(stream)
}

#[test]
fn a_disk_reads_and_writes_like_a_file_at_any_byte() {
    // With neither a model nor a profile, it is measured and used past the page cache.
    let (rig, up, mut image) = start("[[disk]]\npath = 'disk.img'\n");
    let disk = rig
        .namespace()
        .open("disk:/0", OpenFlags::READ | OpenFlags::WRITE)
        .unwrap();
    for (at, size) in [(0, 1), (511, 2), (1000, 300_000), (SIZE - 5, 5)] {
        let data = noise(at as u64, size);
        disk.write_at(at as u64, &data).unwrap();
        image[at..at + size].copy_from_slice(&data);
    }
    assert_eq!(disk.write_at(SIZE as u64, b"x"), Err(Errno::NO_SPACE));
    disk.sync().unwrap();
    let mut back = vec![0; SIZE];
    assert_eq!(disk.read_at(7, &mut back), Ok(SIZE - 7));
    assert!(back[..SIZE - 7] == image[7..]);
    assert!(
        rig.json("status")["disks"][0]["timing"]
            .as_str()
            .unwrap()
            .contains("brief")
    );

    up.stop();
    assert!(rig.read("disk.img") == image);
    assert_eq!(disk.sync(), Err(Errno::STALE));
}

#[test]
fn a_partition_appears_when_the_table_is_written_and_keeps_its_user_inside() {
    let (rig, _up, image) = start(MODELLED);
    let namespace = rig.namespace();
    assert_eq!(
        namespace.open("disk:/0p0", OpenFlags::READ).err(),
        Some(Errno::NOT_FOUND)
    );
    let mut table = [0; 512];
    table[450] = 0x83;
    table[454..462].copy_from_slice([2048_u32, 100].map(u32::to_le_bytes).as_flattened());
    table[510..].copy_from_slice(&[0x55, 0xaa]);
    namespace
        .open("disk:/0", OpenFlags::WRITE)
        .unwrap()
        .write_at(0, &table)
        .unwrap();

    let listing = namespace
        .open("disk:/", OpenFlags::READ)
        .unwrap()
        .list()
        .unwrap();
    assert_eq!(
        listing.iter().map(|entry| &entry.name).collect::<Vec<_>>(),
        ["0", "0p0"]
    );
    let partition = Disk::open(&namespace, "/scheme/disk/0p0", Direction::Read).unwrap();
    let mut queue = partition.queue(4, Bytes::kib(64)).unwrap();
    let mut sector = [0; 512];
    queue
        .read_all(&mut [(Bytes(99 * 512), &mut sector)])
        .unwrap();
    assert_eq!(sector, image[2147 * 512..][..512]);
    let beyond = queue
        .read_all(&mut [(Bytes(100 * 512), &mut sector)])
        .unwrap_err();
    assert!(
        beyond.to_string().contains("ends at byte 51200"),
        "{beyond}"
    );
    assert_eq!(
        queue.write_all(&[(Bytes::ZERO, &sector)]),
        Err(Errno::BAD_HANDLE.into())
    );
}

#[test]
fn batches_larger_than_a_queue_arrive_whole() {
    let (rig, _up, _) = start("[[disk]]\npath = 'disk.img'\nmodel = 'hdd-7200'\n");
    let disk = Disk::open(&rig.namespace(), "disk:/0", Direction::Write).unwrap();
    let mut queue = disk.queue(7, Bytes::kib(200)).unwrap();
    let mut random = fastrand::Rng::with_seed(3);
    let written: Vec<_> = (0..24)
        .map(|seed| noise(seed, 512 * random.usize(1..600)))
        .collect();
    let places = (0..).map(|index| Bytes::kib(512) * index);
    queue
        .write_all(
            &places
                .clone()
                .zip(written.iter().map(Vec::as_slice))
                .collect::<Vec<_>>(),
        )
        .unwrap();
    let mut read: Vec<_> = written.iter().map(|data| vec![0; data.len()]).collect();
    queue
        .read_all(
            &mut places
                .zip(read.iter_mut().map(Vec::as_mut_slice))
                .collect::<Vec<_>>(),
        )
        .unwrap();
    assert!(read == written);
}

#[test]
fn a_stream_plays_and_status_shows_its_account() {
    let (rig, _up, image) = start(MODELLED);
    let disk = Disk::open(&rig.namespace(), "disk:/0", Direction::Read).unwrap();
    let stream = playback(&disk, "3 MiB/s").unwrap();
    let mut packets = dsi::Receiver::new(stream.buffer().clone());
    stream.start().unwrap();
    while packets.wait(8, Duration::from_secs(60)).unwrap() < 8 {}
    assert!(packets.window(8).unwrap() == &image[..2 << 20]);

    let status = rig.json("status");
    assert_eq!(status["services"][0]["name"], "qasd");
    assert_eq!(status["services"][0]["generation"], 1);
    assert_eq!(status["streams"][0]["requests"], 3);
    assert_eq!(status["streams"][0]["due"], 8);
    assert!(rig.ok("status").contains("3 × 256 KiB in 250 ms"));
}

#[test]
fn what_a_refusal_offers_is_admitted_and_a_leaver_makes_room() {
    let (rig, _up, _) = start(MODELLED);
    let disk = Disk::open(&rig.namespace(), "disk:/0", Direction::Read).unwrap();
    let Err(Error::Refused(refusal)) = playback(&disk, "500 MiB/s") else {
        panic!("no Ultrastar is that fast");
    };
    let most = format!("{} B/s", refusal.bandwidth.unwrap().0);
    let first = playback(&disk, &most).unwrap();
    assert!(matches!(playback(&disk, "1 MiB/s"), Err(Error::Refused(_))));

    let slower = first.change(Bandwidth::per_second(Bytes::mib(1))).unwrap();
    assert_eq!(slower.requests, 1);
    let second = playback(&disk, "1 MiB/s").unwrap();
    assert!(matches!(
        first.change(refusal.bandwidth.unwrap()),
        Err(Error::Refused(_))
    ));
    assert_eq!(first.grant(), slower);
    [first, second]
        .iter()
        .for_each(|stream| stream.leave().unwrap());
    assert!(playback(&disk, &most).is_ok());
}

#[test]
fn a_share_for_deadlines_is_kept_from_streams() {
    let (rig, _up, _) = start(&format!("{MODELLED}deadline_share = 0.5\n"));
    assert!(rig.json("status")["disks"][0]["reserved"].as_f64().unwrap() > 0.4);
    let disk = Disk::open(&rig.namespace(), "disk:/0", Direction::Read).unwrap();
    let _streams: Vec<_> = std::iter::from_fn(|| playback(&disk, "1 MiB/s").ok()).collect();
    let mut queue = disk.queue(1, Bytes::kib(64)).unwrap();
    for (allowed, result) in [(1, Err(Error::DeadlineRefused)), (500, Ok(()))] {
        let (direction, at, size) = (Direction::Read, Bytes::ZERO, Bytes::kib(64));
        let deadline = Some(Duration::from_millis(allowed));
        queue
            .submit(&[Request {
                tag: 9,
                direction,
                at,
                size,
                buffer: 0,
                deadline,
            }])
            .unwrap();
        assert_eq!(queue.wait().unwrap().result, result);
    }
}

#[test]
fn no_message_ends_the_service() {
    let (rig, up, _) = start(MODELLED);
    let mut random = fastrand::Rng::with_seed(4);
    for _ in 0..30 {
        let disk = rig.namespace().open("disk:/0", OpenFlags::READ).unwrap();
        for _ in 0..100 {
            // A real call's number, and then small and huge numbers for its fields.
            let fields: [u64; 24] = std::array::from_fn(|_| match random.u8(..8) {
                0 => u64::MAX,
                1 => 1 << random.u32(..64),
                _ => random.u64(..3),
            });
            let answer = disk.ask::<()>(&(random.u8(1..21), fields));
            assert_ne!(answer, Err(Errno::STALE));
        }
    }
    up.stop();
}

#[test]
fn no_extreme_figure_overflows_in_the_service() {
    let (rig, up, _) = start(&format!("{MODELLED}deadline_share = 0.1\n"));
    let mut random = fastrand::Rng::with_seed(5);
    let mut number = |usual: u64| match random.u8(..12) {
        0 => u64::MAX,
        1 => u64::MAX << random.u32(9..22),
        2 => 1 << random.u32(..64),
        3 => 0,
        _ => usual,
    };
    let (size, mut admitted) = (64 << 10, 0);
    for round in 0..200 {
        let flags = OpenFlags::READ | OpenFlags::WRITE;
        let handle = rig.namespace().open("disk:/0", flags).unwrap();
        let direction = [Direction::Read, Direction::Write][round % 2];
        let mut demand = Demand::new("odd", direction, Bandwidth(number(1 << 20)));
        demand.period = Some(Duration::from_nanos(number(125_000_000)));
        demand.request_size = (round % 3 > 0).then(|| Bytes(number(size)));
        demand.largest_request = Some(Bytes(number(size)));
        demand.buffer = Bytes(number(size));
        demand.user = (round % 5 == 0).then_some(54321);
        if round % 4 < 2 {
            _ = handle.open_queue(number(8) as u32, Bytes(number(size)));
        }
        admitted += u32::from(handle.admit(demand).is_ok());
        for _ in 0..8 {
            let [offset, at, size] = [0, 0, size].map(|usual| Bytes(number(usual)));
            let request = Request {
                direction,
                at,
                size,
                buffer: number(0) as usize,
                deadline: Some(Duration::from_secs(number(1))),
                ..Request::nothing(0)
            };
            let up_to = Bytes(number(size.0));
            _ = handle.submit_for(54321, vec![request]);
            _ = handle.lay_out(vec![Extent { offset, at, size }], up_to, round % 7 < 3);
            _ = handle.seek(Bytes(number(0)));
            _ = handle.start(Vec::new());
            _ = handle.read_at(number(0), &mut [0; 3]);
            _ = handle.map(number(0), number(4096) as usize);
        }
        _ = handle.change(Bandwidth(number(1 << 20)));
        assert_eq!(handle.leave(), Ok(()), "round {round}");
    }
    assert!(admitted > 50, "{admitted}");
    up.stop();
}

#[test]
fn one_user_gets_no_more_than_the_share_that_the_system_allows() {
    for (setting, least, most) in [("", 0.3, 0.5), ("user_share = '100%'", 0.7, 1.0)] {
        let (rig, _up, _) = start(&format!("{MODELLED}{setting}"));
        let disk = Disk::open(&rig.namespace(), "disk:/0", Direction::Read).unwrap();
        let mut demand = Demand::new("film", Direction::Read, "1 MiB/s".parse().unwrap());
        demand.user = Some(54321);
        let _streams: Vec<_> = std::iter::from_fn(|| disk.stream(&demand).ok()).collect();
        let reserved = rig.json("status")["disks"][0]["reserved"].as_f64().unwrap();
        assert!((least..=most).contains(&reserved), "{reserved}");

        let refusal = disk.stream(&demand).err().unwrap().to_string();
        demand.user = Some(12345);
        let by_share = (refusal.contains("user_share"), disk.stream(&demand).is_ok());
        assert_eq!(
            by_share,
            (setting.is_empty(), setting.is_empty()),
            "{refusal}"
        );
    }
}

#[test]
fn one_users_odd_period_costs_another_nothing() {
    let (rig, _up, _) = start(MODELLED);
    let disk = Disk::open(&rig.namespace(), "disk:/0", Direction::Read).unwrap();
    let stream = |user, period: Option<&str>| {
        let mut demand = Demand::new("film", Direction::Read, "64 KiB/s".parse().unwrap());
        demand.period = period.map(|period| units::parse_duration(period).unwrap());
        (demand.user, demand.quality) = (Some(user), "90%".parse().unwrap());
        disk.stream(&demand).unwrap()
    };
    let odd = ["599.999999999s", "210ms", "3.57s"].map(|period| stream(54321, Some(period)));
    let others = [None, Some("2s")].map(|period| stream(12345, period));
    let periods = odd.iter().chain(&others).map(|it| it.grant().period);
    assert_eq!(
        periods.map(|it| it.as_millis()).collect::<Vec<_>>(),
        [8000, 200, 2000, 1000, 2000]
    );
}

#[test]
fn a_posted_request_is_checked_like_a_submitted_one_and_fails_alone() {
    let (rig, up, image) = start(MODELLED);
    let disk = Disk::open(&rig.namespace(), "disk:/0", Direction::Read).unwrap();
    let mut queue = disk.queue(8, Bytes::kib(8)).unwrap();
    let (at, size) = (Bytes::mib(1), Bytes::kib(8));
    let good = Request {
        at,
        size,
        ..Request::nothing(0)
    };
    let bad = Request { tag: 1, ..good };
    let requests = [
        Request {
            direction: Direction::Write,
            ..bad
        },
        Request {
            at: Bytes::gib(4),
            ..bad
        },
        Request {
            at: Bytes(1),
            ..bad
        },
        Request {
            size: Bytes::gib(4) + size,
            ..bad
        },
        Request { buffer: 512, ..bad },
        Request::nothing(0),
        good,
    ];
    queue.submitter().post(&requests).unwrap();
    for _ in requests {
        let done = queue.wait().unwrap();
        assert_eq!(
            done.result.err(),
            (done.tag == 1).then_some(Errno::INVALID.into())
        );
    }
    let mut read = [0; 8192];
    queue.memory().whole().copy_to(&mut read);
    assert!(image[at.as_usize()..].starts_with(&read));
    up.stop();
    assert!(rig.read("disk.img") == image);
}

#[test]
fn a_client_that_leaves_no_mark_on_the_doorbell_has_its_submissions_served() {
    let (rig, _up, _) = start(MODELLED);
    let handle = rig.namespace().open("disk:/0", OpenFlags::READ).unwrap();
    let (depth, memory) = (1, Bytes::kib(4));
    handle.open_queue(depth, memory).unwrap();
    handle.open_submissions().unwrap();
    let page = |offset| Arc::new(handle.map(offset, platform::PAGE).unwrap());
    let (mut submissions, mut done) = (
        Producer::new(page(QUEUE_SUBMISSIONS), 3),
        Consumer::new(page(0), 1),
    );
    for entry in [[9, 0], [4096, 0], [0, 0]] {
        submissions.push(entry).unwrap();
    }
    Doorbell(page(QUEUE_DOORBELL)).ring();
    assert!((0..60).any(|_| done.wait(1, Duration::from_secs(1)) == Ok(1)));
    assert_eq!(done.peek(0), Ok([9, 0]));
}

#[test]
fn writes_to_different_bytes_of_one_sector_do_not_undo_each_other() {
    let (rig, up, _) = start(MODELLED);
    std::thread::scope(|scope| {
        for at in 0..16 {
            let disk = rig.namespace().open("disk:/0", OpenFlags::WRITE).unwrap();
            scope.spawn(move || disk.write_at(at, &[7]).unwrap());
        }
    });
    up.stop();
    assert_eq!(rig.read("disk.img")[..16], [7; 16]);
}

#[test]
fn a_tiny_quality_buys_no_flood_of_requests_and_is_never_suggested() {
    let (rig, _up, _) = start(MODELLED);
    let disk = Disk::open(&rig.namespace(), "disk:/0", Direction::Read).unwrap();
    let mut demand = Demand::new("flood", Direction::Read, "100 MiB/s".parse().unwrap());
    demand.request_size = Some(Bytes::kib(4));
    demand.period = Some(Duration::from_millis(500));
    let Err(Error::Refused(refusal)) = disk.stream(&demand) else {
        panic!("no Ultrastar is that fast");
    };
    assert_eq!(refusal.quality, None);

    demand.quality = "0.1%".parse().unwrap();
    let error = disk.stream(&demand).map(drop).unwrap_err().to_string();
    assert!(error.contains("at least 5%"), "{error}");
}

#[test]
fn a_reservation_changes_its_rate_and_is_free_once_dropped() {
    let (rig, _up, image) = start(MODELLED);
    let disk = Disk::open(&rig.namespace(), "disk:/0", Direction::Read).unwrap();
    let mut demand = Demand::new("film", Direction::Read, "256 KiB/s".parse().unwrap());
    demand.request_size = Some(Bytes::kib(256));
    let mut queue = disk.queue(64, Bytes::mib(4)).unwrap();
    for _ in 0..2 {
        let reservation = disk.reserve(&demand).unwrap();
        (0..2).for_each(|_| reservation.serve(&queue.submitter()).unwrap());
        let faster = reservation.change("2 MiB/s".parse().unwrap()).unwrap();
        let refused = reservation.change("500 MiB/s".parse().unwrap());
        assert!(matches!(refused, Err(Error::Refused(_))));
        assert_eq!((faster.requests, reservation.grant()), (8, Ok(faster)));
        let mut read = vec![0; 4 << 20];
        queue.read_all(&mut [(Bytes::ZERO, &mut read)]).unwrap();
        assert!(image.starts_with(&read));

        drop(reservation);
        assert_eq!(qasd_api::status(&rig.namespace()).unwrap().streams, []);
        assert_eq!(queue.share(&faster), Err(Errno::NOT_FOUND.into()));
    }
}

#[test]
fn the_memory_of_a_recoverable_queue_is_kept_for_the_next_writer() {
    let (rig, _up, _) = start(MODELLED);
    let open = |access| Disk::open(&rig.namespace(), "disk:/0", access).unwrap();
    let (writer, reader) = (open(Direction::Write), open(Direction::Read));
    for (fill, recoverable) in [(1, false), (2, true)] {
        let queue = writer.queue(1, Bytes::mib(65)).unwrap().submitter();
        queue.memory().whole().copy_from(&[fill; 8]);
        queue.set_recoverable(true).unwrap();
        queue.set_recoverable(recoverable).unwrap();
    }
    // qasd notices a close a moment later.
    let recover = || writer.recover().unwrap();
    let recovered = std::iter::repeat_with(recover).find(|all| !all.is_empty());
    let [memory] = &recovered.unwrap()[..] else {
        panic!("one queue was recoverable");
    };
    let mut start = [0; 8];
    memory.whole().copy_to(&mut start);
    assert_eq!((start, memory.size()), ([2; 8], 65 << 20));

    let denied = Err(Errno::BAD_HANDLE.into());
    let queue = reader.queue(1, Bytes::kib(4)).unwrap().submitter();
    assert_eq!(queue.set_recoverable(true), denied);
    assert_eq!(reader.recover().map(drop), denied);
    assert_eq!(reader.discard_recovered(), denied);
    writer.discard_recovered().unwrap();
    assert!(recover().is_empty());
}

#[test]
fn plain_handles_work_while_clients_hold_every_queue() {
    let (rig, _up, _) = start("[[disk]]\npath = 'disk.img'\n");
    let disk = Disk::open(&rig.namespace(), "disk:/0", Direction::Write).unwrap();
    let queue = || {
        let handle = rig.namespace().open("disk:/0", OpenFlags::READ).unwrap();
        handle.open_queue(1, Bytes::kib(4)).ok().map(|()| handle)
    };
    let queues: Vec<_> = std::iter::from_fn(queue).collect();
    assert_eq!(queues.len(), 512);

    let mut read = [0; 4];
    disk.write_at(Bytes(7), b"kept").unwrap();
    disk.flush().unwrap();
    disk.read_at(Bytes(7), &mut read).unwrap();
    assert_eq!(&read, b"kept");
    let partition = rig.namespace().open("disk:/0p0", OpenFlags::READ);
    assert_eq!(partition.err(), Some(Errno::NOT_FOUND));
}

#[test]
fn submissions_beyond_a_queues_depth_are_taken_as_room_appears() {
    let (rig, _up, _) = start(MODELLED);
    let disk = Disk::open(&rig.namespace(), "disk:/0", Direction::Read).unwrap();
    let mut queue = disk.queue(4, Bytes::kib(4)).unwrap();
    let read = Request {
        size: Bytes::kib(4),
        ..Request::nothing(0)
    };
    while queue.in_flight() < 8 {
        _ = queue.submitter().post(&[read; 4]);
        // qasd is to see these while it has no room.
        std::thread::sleep(Duration::from_millis(100));
    }
    for _ in 0..8 {
        let done = (0..30).find_map(|_| queue.wait_for(Duration::from_secs(1)).unwrap());
        assert_eq!(done.unwrap().result, Ok(()));
    }
}
