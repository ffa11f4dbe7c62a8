//! What one client does costs the others nothing.

#![cfg(target_os = "linux")]

use std::fs::{self, Permissions};
use std::os::unix::fs::PermissionsExt;
use std::sync::atomic::{AtomicBool, AtomicU32, Ordering::Relaxed};
use std::sync::mpsc;
use std::thread;
use std::time::Duration;

use dropsfs_api::protocol::Call;
use dropsfs_api::{Demand, Error, File};
use platform::{Errno, OpenFlags, clock, process};
use rustix::process::Uid;
use units::{Bandwidth, Bytes, Direction, Time};

use super::{System, TODAY, beside, until};
use crate::qasd::noise;
use crate::rig::signal;

impl System {
    /// Opens a file as another user, which only root can do.
    fn open_as(&self, uid: u32, path: &str) -> File {
        for folder in ["", "run"] {
            fs::set_permissions(self.path(folder), Permissions::from_mode(0o755)).unwrap();
        }
        let open = || {
            rustix::thread::set_thread_uid(Uid::from_raw(uid)).unwrap();
            self.dropsfs.open(path).unwrap()
        };
        thread::scope(|scope| scope.spawn(open).join().unwrap())
    }
}

#[test]
fn a_file_that_is_replaced_again_and_again_can_always_be_opened() {
    let system = System::new("16MiB", TODAY);
    let fs = &system.dropsfs;
    fs.create("dropsfs:/current").unwrap();
    let replace = |number, is_over: &AtomicBool| {
        let next = format!("dropsfs:/{number}");
        while !is_over.load(Relaxed) {
            fs.create(&next).unwrap();
            fs.rename(&next, "dropsfs:/current").unwrap();
        }
    };
    beside(4, replace, || {
        (0..2000).for_each(|_| drop(fs.open("dropsfs:/current").unwrap()));
    });
    system.stop();
}

#[test]
fn a_handle_does_not_reach_into_a_directory_that_came_after_its_own() {
    let system = System::new("16MiB", TODAY);
    system.ok("mkdir dropsfs:/mine");
    let flags = OpenFlags::CREATE | OpenFlags::WRITE | OpenFlags::SYMLINK;
    let link = system
        .namespace()
        .open("dropsfs:/mine/link", flags)
        .unwrap();
    system.ok("rm dropsfs:/mine");
    system.ok("mkdir dropsfs:/theirs");
    assert_eq!(link.write_at(0, b"target"), Err(Errno::NOT_FOUND));
    assert_eq!(system.ok("ls dropsfs:/theirs"), "");
    system.stop();
}

#[test]
fn the_volume_goes_on_while_qasd_has_no_queue_to_spare() {
    let system = System::new("32MiB", TODAY);
    let disk = qasd_api::Disk::open(&system.namespace(), "disk:/0", Direction::Read).unwrap();
    let _all = Vec::from_iter(std::iter::from_fn(|| disk.queue(1, Bytes::kib(4)).ok()));
    let write = |seed: u64| {
        let file = system.dropsfs.create(&format!("dropsfs:/{seed}")).unwrap();
        file.write_at(Bytes::ZERO, &noise(seed, 600_000)).unwrap();
        file.sync().unwrap();
    };
    thread::scope(|scope| (0..8).for_each(|seed| drop(scope.spawn(move || write(seed)))));
    assert!((0..8).all(|seed| system.content(&seed.to_string()) == noise(seed, 600_000)));
    system.stop();
}

#[test]
fn a_user_with_many_deadlines_is_refused_at_once_and_leaves_room_for_others() {
    if process::uid() != 0 {
        return println!("SKIPPED: only root can act as another user");
    }
    let system = System::new("16MiB", TODAY);
    system.put("f", 4096);
    let greedy = Vec::from_iter((0..40).map(|_| system.open_as(1234, "dropsfs:/f")));
    let (modest, [qasd, _]) = (system.open_as(1235, "dropsfs:/f"), system.pids());
    let deadline = clock::now() + Duration::from_secs(60);
    let read = |file: &File| file.read_by(deadline, Bytes::ZERO, &mut [0; 4096]);

    // While qasd stands still, only what dropsfs refuses itself is answered.
    signal("STOP", qasd);
    let (sender, outcomes) = mpsc::channel();
    let next = |_| outcomes.recv_timeout(Duration::from_secs(3)).ok();
    thread::scope(|scope| {
        for file in &greedy {
            scope.spawn(|| sender.send(read(file)).unwrap());
        }
        let refused = Vec::from_iter((0..24).map_while(next));
        let other = scope.spawn(|| read(&modest));
        signal("CONT", qasd);
        assert_eq!(refused, vec![Err(Error::DeadlineRefused); 24]);
        assert_eq!(other.join().unwrap(), Ok(4096));
    });
    assert_eq!(Vec::from_iter(outcomes.try_iter()), vec![Ok(4096); 16]);
    system.stop();
}

#[test]
fn a_user_with_many_readers_leaves_another_a_share_of_the_disk() {
    if process::uid() != 0 {
        return println!("SKIPPED: only root can act as another user");
    }
    let system = System::new("64MiB", TODAY);
    system.put("f", 32 << 20);
    let user = |number| if number == 0 { 1235 } else { 1234 };
    let files = Vec::from_iter((0..200).map(|number| system.open_as(user(number), "dropsfs:/f")));
    let reads = [(); 2].map(|()| AtomicU32::new(0));
    let read = |number: u64, is_over: &AtomicBool| {
        let mut random = fastrand::Rng::with_seed(number);
        while !is_over.load(Relaxed) {
            let at = Bytes::kib(4) * random.u64(..8192);
            files[number as usize].read_at(at, &mut [0; 4096]).unwrap();
            reads[usize::from(number > 0)].fetch_add(1, Relaxed);
        }
    };
    let [modest, greedy] = beside(200, read, || {
        until(|| (reads[1].load(Relaxed) > 200).then_some(()));
        reads.iter().for_each(|count| count.store(0, Relaxed));
        until(|| (reads[1].load(Relaxed) > 1000).then_some(()));
        reads.each_ref().map(|count| count.load(Relaxed))
    });
    assert!(modest * 50 > greedy, "{modest} reads against {greedy}");
    system.stop();
}

/// Mostly the `usual` number, and otherwise one at some edge.
fn perhaps_absurd(random: &mut fastrand::Rng, usual: u64) -> u64 {
    let edges = [
        0,
        1,
        4095,
        4096,
        1 << 32,
        1 << 62,
        (1 << 63) - 1,
        1 << 63,
        !4095,
        !0,
    ];
    let edge = edges[random.usize(..edges.len())];
    if random.u8(..4) == 0 { edge } else { usual }
}

#[test]
fn no_number_in_a_call_brings_a_service_down() {
    let system = System::new("32MiB", TODAY);
    let (pids, mut random) = (system.pids(), fastrand::Rng::with_seed(1));
    let mut streams = 0;
    for round in 0..200 {
        let mut any = |usual| perhaps_absurd(&mut random, usual);
        let file = system.dropsfs.draft("dropsfs:/", 0o600).unwrap();
        let (handle, direction) = (
            file.handle(),
            [Direction::Read, Direction::Write][round % 2],
        );
        let mut demand = Demand::new("absurd", direction, Bandwidth(any(1 << 16)));
        demand.period = Some(Duration::from_nanos(any(250_000_000)));
        demand.request_size = Some(Bytes(any(1 << 16))).filter(|_| round % 3 == 0);
        demand.largest_request = Some(Bytes(any(1 << 20)));
        demand.buffer = Bytes(any(0));
        let admission = match direction {
            Direction::Read => Call::play { demand },
            Direction::Write => Call::record {
                demand,
                from: Bytes(any(0)),
                limit: Some(Bytes(any(1 << 16))).filter(|_| round % 5 > 1),
            },
        };
        let deadline = Time::from_nanos(any(u64::MAX));
        let calls = [
            admission,
            Call::change {
                bandwidth: Bandwidth(any(1 << 16)),
            },
            Call::seek {
                offset: Bytes(any(0)),
            },
            Call::write_by {
                offset: Bytes(any(1)),
                data: vec![1; 5000].into(),
                deadline,
            },
            Call::read_by {
                offset: Bytes(any(1)),
                size: any(100) as usize,
                deadline,
            },
            Call::set_block_size {
                size: Bytes(any(4096)),
            },
            Call::finish {
                within: Duration::from_secs(any(0)),
            },
        ];
        for (index, call) in calls.iter().enumerate() {
            // Only the start of the answer is decoded: whether it is an error.
            let outcome = handle.ask_with_room::<Result<(), ()>>(call, 1 << 16);
            assert!(outcome.is_ok(), "{call:?}: {outcome:?}");
            streams += u32::from(index == 0 && outcome == Ok(Ok(())));
        }
        _ = handle.read_at(any(0), &mut [0; 9000]);
        _ = handle.write_at(any(0), &[1; 9000]);
        _ = handle.set_size(any(0));
        _ = handle.map(any(0), any(4096) as usize);
    }
    assert!(streams > 40 && system.pids() == pids, "{streams} streams");
    system.stop();
}
