//! A disk that stalls or fails troubles only those who need it.

use std::io;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::sync::{Arc, Mutex, mpsc};
use std::thread;
use std::time::Duration;

use ext2::{Error, Ino, MountOptions, Volume};
use units::Bytes;

use crate::support::disk::Request;
use crate::support::*;

/// Runs `slow` until its first request that `stalls`, and `meanwhile` while that request hangs.
fn while_stalled(
    disk: &Disk,
    stalls: impl Fn(Request) -> bool + Send + Sync + 'static,
    slow: impl FnOnce() + Send,
    meanwhile: impl FnOnce(),
) {
    let ((stalled, has_stalled), (release, released)) = (mpsc::channel(), mpsc::channel::<()>());
    let released = Mutex::new(Some(released));
    disk.intercept(move |request| {
        let released = released.lock().unwrap().take_if(|_| stalls(request));
        if let Some(released) = released {
            stalled.send(()).unwrap();
            let outcome = released.recv_timeout(Duration::from_secs(120));
            assert_eq!(
                outcome,
                Err(mpsc::RecvTimeoutError::Disconnected),
                "the others waited"
            );
        }
        Ok(())
    });
    thread::scope(|scope| {
        scope.spawn(slow);
        has_stalled.recv().unwrap();
        meanwhile();
        drop(release);
    });
}

fn is_read(request: Request) -> bool {
    matches!(request, Request::Read { .. })
}

/// A volume with the files `a` and `b`, of which nothing is cached.
fn two_files() -> (Arc<Disk>, Volume) {
    let (disk, volume) = mount(formatted(Bytes::mib(32)));
    put(&volume, "a", &noise(1, 40_000));
    put(&volume, "b", &noise(2, 40_000));
    volume.unmount().unwrap();
    mount(disk.image())
}

#[test]
fn nobody_waits_for_another_clients_read() {
    let (disk, volume) = two_files();
    let a = open(&volume, "a");
    let slow = || assert!(read(&a, 0, 40_000) == noise(1, 40_000));
    while_stalled(&disk, is_read, slow, || {
        assert!(read(&open(&volume, "b"), 0, 40_000) == noise(2, 40_000));
        put(&volume, "c", &noise(3, 40_000));
        volume.sync().unwrap();
    });
    unmount_clean(&disk, &volume);
}

#[test]
fn work_goes_on_while_a_commit_hangs() {
    for stalls in [
        |request| matches!(request, Request::Write { .. }),
        |request| request == Request::Flush,
    ] {
        let (disk, volume) = two_files();
        let file = put(&volume, "c", &noise(3, 40_000));
        while_stalled(
            &disk,
            stalls,
            || volume.sync().unwrap(),
            || {
                file.write(Bytes::ZERO, &noise(4, 50_000)).unwrap();
                volume.remove(Ino::ROOT, b"a", ROOT).unwrap();
                let recording = create(&volume, "d", Some(Bytes::kib(64)));
                let claim = recording.claim(Bytes::ZERO..Bytes::mib(1)).unwrap();
                record(&disk, &claim, Bytes::ZERO, &noise(5, 65_536)).unwrap();
                open(&volume, "b").extents(..).unwrap();
            },
        );
        let (_, volume) = mount(unmount_clean(&disk, &volume));
        assert!(read(&open(&volume, "c"), 0, 60_000) == noise(4, 50_000));
    }
}

#[test]
fn a_slow_read_does_not_bring_old_data_back() {
    let (disk, volume) = two_files();
    let a = volume
        .open(
            find(&volume, "a"),
            ext2::Access::READ | ext2::Access::WRITE,
            ROOT,
        )
        .unwrap();
    while_stalled(
        &disk,
        is_read,
        || drop(read(&a, 0, 8192)),
        || {
            a.write(Bytes::ZERO, &noise(7, 4096)).unwrap();
            let claim = a.claim(Bytes(4096)..Bytes(8192)).unwrap();
            record(&disk, &claim, Bytes(4096), &noise(8, 4096)).unwrap();
        },
    );
    assert!(read(&a, 0, 8192) == [noise(7, 4096), noise(8, 4096)].concat());
}

#[test]
fn a_failed_write_stops_the_volume_and_loses_nothing_synced() {
    let (disk, volume) = two_files();
    let late = put(&volume, "late", b"not durable");
    disk.intercept(|request| match request {
        Request::Write { .. } => Err(io::Error::other("no answer")),
        _ => Ok(()),
    });
    assert_eq!(
        volume.sync().unwrap_err().to_string(),
        "the disk failed: no answer"
    );

    // That the disk answers again does not make the lost write good.
    disk.intercept(|_| Ok(()));
    assert!(matches!(volume.sync(), Err(Error::Io(_))));
    assert!(matches!(
        late.write(Bytes::ZERO, b"x"),
        Err(Error::ReadOnly(_))
    ));
    assert_eq!(read(&late, 0, 99), b"not durable");
    assert!(volume.unmount().is_err());

    let (disk, volume) = mount(disk.image());
    assert!(read(&open(&volume, "a"), 0, 40_000) == noise(1, 40_000));
    unmount_clean(&disk, &volume);
}

#[test]
fn a_bad_sector_fails_only_the_reads_that_need_it() {
    let (disk, volume) = two_files();
    let a = open(&volume, "a");
    let bad = a.extents(..).unwrap().as_slice()[0].disk.unwrap() + Bytes(8192);
    disk.intercept(move |request| match request {
        Request::Read { offset, length } if (offset..offset + length).contains(&bad) => {
            Err(io::Error::other("unreadable"))
        }
        _ => Ok(()),
    });
    assert!(matches!(
        a.read(Bytes::ZERO, &mut [0; 40_000]),
        Err(Error::Io(_))
    ));
    assert!(read(&a, 12_288, 40_000) == noise(1, 40_000)[12_288..]);
    put(&volume, "c", b"still writable");
    unmount_clean(&disk, &volume);
}

#[test]
fn a_change_is_committed_and_put_in_place_without_a_sync() {
    let disk = Disk::new(formatted(Bytes::mib(16)));
    let options = MountOptions {
        commit_interval: Duration::from_millis(10),
        ..MountOptions::default()
    };
    let volume = Volume::mount(disk.clone(), &options).unwrap();
    put(&volume, "note", b"nobody synced this");
    // debugfs does not look into the journal.
    let is_in_place = || {
        tool("debugfs", &["-R", "cat note"], disk.image().save().path())
            .1
            .contains("nobody")
    };
    assert!((0..3000).any(|_| is_in_place() || {
        thread::sleep(Duration::from_millis(20));
        false
    }));
}

#[test]
fn small_writes_reach_the_disk_merged_and_a_writer_cannot_run_far_ahead() {
    let (disk, volume) = mount(formatted(Bytes::mib(64)));
    let counts = Arc::new([AtomicU64::new(0), AtomicU64::new(0)]);
    let [requests, written] = &*counts;
    let counts = counts.clone();
    disk.intercept(move |request| {
        if let Request::Write { length, .. } = request {
            counts[0].fetch_add(1, SeqCst);
            counts[1].fetch_add(length.0, SeqCst);
        }
        Ok(())
    });
    let file = create(&volume, "log", None);
    for _ in 0..8192 {
        let (end, _) = file.append(&[1; 4096]).unwrap();
        assert!(end <= Bytes(written.load(SeqCst)) + Bytes::mib(8));
    }
    assert!(requests.load(SeqCst) < 40, "{requests:?} requests");
}

#[test]
fn many_threads_share_a_small_cache() {
    let disk = Disk::new(formatted(Bytes::mib(96)));
    let options = MountOptions {
        cache: Bytes::mib(1),
        commit_interval: Duration::from_millis(2),
        ..MountOptions::default()
    };
    let volume = &Volume::mount(disk.clone(), &options).unwrap();
    disk.intercept(|_| {
        thread::sleep(Duration::from_micros(fastrand::u64(..100)));
        Ok(())
    });
    let (shared, done) = (&create(volume, "shared", None), &AtomicBool::new(false));
    let work = |worker: u8| {
        for round in 0..25 {
            let (name, data) = (
                format!("{worker}-{}", round % 5),
                noise(round, 20_000 * round as usize),
            );
            _ = volume.remove(Ino::ROOT, name.as_bytes(), ROOT);
            let file = put(volume, &name, &data);
            shared.append(&[worker; 1000]).unwrap();
            file.truncate(Bytes(15_000 * round)).unwrap();
            assert!(read(&file, 0, data.len()) == data[..15_000 * round as usize]);
        }
    };
    thread::scope(|scope| {
        scope.spawn(|| {
            while !done.load(SeqCst) {
                list(volume, Ino::ROOT).unwrap();
                volume.sync().unwrap();
            }
        });
        let workers: Vec<_> = (0..6)
            .map(|worker| scope.spawn(move || work(worker)))
            .collect();
        let outcomes: Vec<_> = workers.into_iter().map(|worker| worker.join()).collect();
        done.store(true, SeqCst);
        assert!(outcomes.iter().all(Result::is_ok));
    });
    let appended = read(shared, 0, 200_000);
    assert_eq!(appended.len(), 150_000);
    assert!(appended.chunks(1000).all(|piece| piece == [piece[0]; 1000]));
    unmount_clean(&disk, volume);
}
