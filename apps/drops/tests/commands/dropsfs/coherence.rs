//! One file, changed in several ways at once.

use std::sync::Barrier;
use std::thread;
use std::time::Duration;

use dropsfs_api::File;
use platform::{OpenFlags, PAGE, clock};
use units::Bytes;

use super::{System, TODAY, debugfs_reads};

fn open(system: &System) -> File {
    let flags = OpenFlags::READ | OpenFlags::WRITE;
    system.dropsfs.open_with("dropsfs:/f", flags, 0).unwrap()
}

#[test]
fn writes_with_a_deadline_to_different_bytes_of_one_block_are_all_kept() {
    const WRITERS: usize = 4;
    const BLOCKS: usize = 8;
    let system = System::new("16MiB", TODAY);
    // The later blocks lie beyond the end, and have yet to be allocated.
    let mut expected = system.put("f", BLOCKS / 2 * PAGE);
    let place = |block, writer| block * PAGE + writer * 100;
    let mark = |writer| [writer as u8 + 1; 100];
    let together = Barrier::new(WRITERS);
    let write = |writer| {
        let file = open(&system);
        Vec::from_iter((0..BLOCKS).map(|block| {
            together.wait();
            let deadline = clock::now() + Duration::from_secs(30);
            file.write_by(deadline, Bytes(place(block, writer) as u64), &mark(writer))
        }))
    };
    thread::scope(|scope| {
        for writer in 0..WRITERS {
            scope.spawn(move || assert_eq!(write(writer), vec![Ok(100); BLOCKS]));
        }
    });

    expected.resize(place(BLOCKS - 1, WRITERS), 0);
    for block in 0..BLOCKS {
        for writer in 0..WRITERS {
            expected[place(block, writer)..][..100].copy_from_slice(&mark(writer));
        }
    }
    assert!(system.content("f") == expected);
    assert!(debugfs_reads(&system.stop(), "f") == expected);
}

/// Maps a file, has `change` alter it, and stores the first content again through the map.
fn restore_through_a_map(change: impl FnOnce(&File, Bytes)) {
    let system = System::new("16MiB", TODAY);
    let (old, file) = (system.put("f", 3 * PAGE), open(&system));
    let map = file.handle().map(0, old.len()).unwrap();
    change(&open(&system), Bytes::of(&old));
    let mut seen = vec![0; old.len()];
    map.whole().copy_to(&mut seen);
    assert!(seen != old && seen == system.content("f"));

    map.whole().copy_from(&old);
    file.sync().unwrap();
    assert!(system.content("f") == old);
    assert!(debugfs_reads(&system.stop(), "f") == old);
}

#[test]
fn a_store_through_a_map_that_undoes_a_write_is_kept() {
    restore_through_a_map(|file, _| file.write_at(Bytes(4000), &[7; 200]).unwrap());
}

#[test]
fn a_store_through_a_map_that_undoes_a_truncation_is_kept() {
    restore_through_a_map(|file, size| {
        file.set_size(Bytes(100)).unwrap();
        file.set_size(size).unwrap();
    });
}
