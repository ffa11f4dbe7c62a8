//! The ordinary interface, where random operations do not reach.

use ext2::{
    Access, Changes, Error, FormatOptions, Ino, New, Replace, SetTime, Timestamp, User, Volume,
};
use units::Bytes;

use crate::support::disk::after_power_cut;
use crate::support::*;

#[test]
fn volumes_of_awkward_sizes_are_clean_even_on_a_disk_that_held_noise() {
    for size in [
        8 << 20,
        (32 << 20) + 4096,
        (33 << 20) + 777,
        511 << 20,
        513 << 20,
        3 << 30,
    ] {
        assert_clean(&formatted(Bytes(size)));
    }
    let mut image = Image::default();
    image.write(0, &noise(1, 40 << 20));
    let disk = Disk::with_sectors(image, Bytes(4096));
    assert!(!ext2::is_volume(&*disk).unwrap());
    ext2::format(
        disk.clone(),
        &FormatOptions {
            label: "films".into(),
            ..FormatOptions::default()
        },
    )
    .unwrap();
    assert!(ext2::is_volume(&*disk).unwrap());
    let volume = Volume::mount(disk.clone(), &alone()).unwrap();
    put(&volume, "note", b"on large sectors");
    let image = unmount_clean(&disk, &volume);
    assert!(debugfs(&image, "cat note").contains("on large sectors"));
    let (status, text) = tool(
        "e2fsck",
        &["-fn", "-b", "8192", "-B", "4096"],
        formatted(Bytes::mib(40)).save().path(),
    );
    assert_eq!(status, 0, "the spare superblock: {text}");
}

#[test]
fn a_volume_that_cannot_be_made_is_refused_before_any_write() {
    let refusal = |size, options| {
        let disk = Disk::new(Image::new(size));
        disk.intercept(|request| panic!("{request:?}"));
        ext2::format(disk, &options).unwrap_err().to_string()
    };
    assert!(refusal(Bytes::mib(1), FormatOptions::default()).contains("from 8 MiB"));
    let crowded = FormatOptions {
        inodes: Some(1 << 20),
        ..FormatOptions::default()
    };
    assert!(refusal(Bytes::mib(64), crowded).contains("at most 65525 files"));
}

#[test]
fn a_file_reaches_as_far_as_its_pointers() {
    for (image, limit) in [
        (formatted(Bytes::mib(16)), Bytes::gib(2044)),
        (
            mke2fs(Bytes::mib(16), "-t ext3 -O ^large_file,^resize_inode"),
            Bytes::mib(16_448),
        ),
    ] {
        let (disk, volume) = mount(image);
        let file = create(&volume, "sparse", None);
        file.write(limit - Bytes(3), b"end").unwrap();
        for offset in [limit, Bytes(u64::MAX)] {
            assert!(
                matches!(file.write(offset, b"x"), Err(Error::FileTooLarge { limit: said }) if said == limit)
            );
            assert!(file.claim(offset..Bytes(u64::MAX)).is_err());
            assert_eq!(read(&file, offset.0, 9), b"");
        }
        assert_eq!(read(&file, limit.0 - 5, 9), b"\0\0end");
        assert!(file.stat().unwrap().allocated <= Bytes::kib(16));
        unmount_clean(&disk, &volume);
    }
}

#[test]
fn times_past_2038_and_large_ids_are_what_debugfs_reads() {
    let (disk, volume) = mount(formatted(Bytes::mib(16)));
    let at = |seconds| Timestamp {
        seconds,
        nanoseconds: 123_456_789,
    };
    let changes = Changes {
        uid: Some(100_000),
        gid: Some(200_000),
        accessed: Some(SetTime::To(at(-86_400))),
        modified: Some(SetTime::To(at(7_258_118_400))),
        ..Changes::default()
    };
    let stat = volume
        .change(create(&volume, "late", None).ino(), &changes, ROOT)
        .unwrap();
    assert_eq!(
        (stat.accessed, stat.modified),
        (at(-86_400), at(7_258_118_400))
    );
    let said = debugfs(&unmount_clean(&disk, &volume), "stat late");
    for fact in [
        "User: 100000",
        "Group: 200000",
        "Dec 31 00:00:00 1969",
        "Jan  1 00:00:00 2200",
    ] {
        assert!(said.contains(fact), "{said}");
    }
}

#[test]
fn a_file_that_is_removed_while_open_lives_until_it_is_closed_or_the_power_fails() {
    let (disk, volume) = mount(formatted(Bytes::mib(16)));
    let empty = volume.usage();
    let files = ["a", "b", "c"].map(|name| {
        let file = put(&volume, name, &noise(1, 500_000));
        volume.remove(Ino::ROOT, name.as_bytes(), ROOT).unwrap();
        file
    });
    volume.sync().unwrap();
    let cut = disk.image();
    for index in [1, 0, 2] {
        assert!(read(&files[index], 0, 500_000) == noise(1, 500_000));
        assert!(matches!(
            volume.link(files[index].ino(), Ino::ROOT, b"back", ROOT),
            Err(Error::NotFound)
        ));
    }
    drop(files);
    volume.sync().unwrap();
    assert_eq!(volume.usage(), empty);
    assert_eq!(mount(cut.clone()).1.usage(), empty);
    assert_clean(&changed_by("e2fsck", &["-p"], &cut));
}

#[test]
fn an_unnamed_file_leaves_nothing_behind_or_takes_a_name_in_one_step() {
    let (disk, volume) = mount(formatted(Bytes::mib(16)));
    put(&volume, "old", &noise(1, 500_000));
    let before = volume.usage();
    let [dropped, kept, other] = [2, 3, 4].map(|seed| {
        let file = volume.create_unnamed(Ino::ROOT, 0o600, ROOT).unwrap();
        file.append(&noise(seed, 500_000)).unwrap();
        file
    });
    volume.sync().unwrap();
    assert_eq!(mount(disk.image()).1.usage(), before);
    assert_clean(&changed_by("e2fsck", &["-p"], &disk.image()));

    let name = |name: &str, user| volume.give_name(&kept, (Ino::ROOT, name.as_bytes()), user);
    let stranger = &User::new(1000, 1000);
    assert!(matches!(
        volume.create_unnamed(Ino::ROOT, 0, stranger),
        Err(Error::PermissionDenied)
    ));
    assert!(matches!(name("old", stranger), Err(Error::NotPermitted(_))));
    for directory in [".", "..", "lost+found"] {
        assert!(matches!(name(directory, ROOT), Err(Error::IsDirectory)));
    }
    name("old", ROOT).unwrap();
    assert!(matches!(name("again", ROOT), Err(Error::Invalid(_))));
    drop((dropped, kept, other));
    volume.sync().unwrap();
    assert_eq!(volume.usage(), before);
    let (_, volume) = mount(unmount_clean(&disk, &volume));
    assert!(read(&open(&volume, "old"), 0, 600_000) == noise(3, 500_000));
}

#[test]
fn a_long_truncation_is_all_or_nothing() {
    // So many blocks that it takes several transactions. A sync comes with each of its reads.
    let (disk, volume) = mount(mke2fs(Bytes::mib(32), "-t ext3"));
    let file = create(&volume, "sparse", None);
    for index in 0..600 {
        file.write(Bytes::kib(256) * index, b"data").unwrap();
    }
    let (size, _) = file.append(&vec![1; 20 << 20]).unwrap();
    let whole = model::bytes_of(&file);
    let (disk, volume) = mount(unmount_clean(&disk, &volume));
    let image = disk.image();
    let (volume, mut random) = (std::sync::Arc::new(volume), fastrand::Rng::with_seed(1));
    let syncer = std::sync::Arc::downgrade(&volume);
    disk.start_recording();
    disk.intercept(move |request| {
        if let (disk::Request::Read { .. }, Some(volume)) = (request, syncer.upgrade()) {
            volume.sync().unwrap();
        }
        Ok(())
    });
    volume
        .open(file.ino(), Access::WRITE, ROOT)
        .unwrap()
        .truncate(Bytes(2))
        .unwrap();
    let (events, mut unfinished) = (disk.stop_recording(), 0);
    for cut in (0..events.len()).step_by(events.len() / 10) {
        let image = after_power_cut(image.clone(), &events[..cut], &mut random);
        let (_, log) = tool("e2fsck", &["-p"], image.save().path());

        unfinished += usize::from(log.contains("Truncating orphaned inode"));
        let (disk, volume) = mount(image);
        let file = open(&volume, "sparse");
        let found = read(&file, 0, 1 << 20);
        assert!(
            found == b"da"
                || (file.stat().unwrap().size == size && found == whole.read(0, 1 << 20))
        );
        unmount_clean(&disk, &volume);
    }
    assert!(unfinished > 0, "no cut fell into the truncation");
}

#[test]
fn a_full_volume_says_so_and_takes_data_again_after_a_removal() {
    let (disk, volume) = mount(formatted(Bytes::mib(8)));
    let file = create(&volume, "greedy", None);
    fill(&file);
    assert!(volume.usage().free <= Bytes::kib(4));
    let full = std::iter::successors(Some(0), |index| Some(index + 1)).find_map(|index: u32| {
        volume
            .create(Ino::ROOT, index.to_string().as_bytes(), New::FILE, 0, ROOT)
            .err()
    });
    assert_eq!(full.unwrap().errno(), model::NO_SPACE);

    let size = file.stat().unwrap().size.as_usize();
    volume
        .rename(
            (Ino::ROOT, b"0"),
            (Ino::ROOT, b"greedy"),
            Replace::Yes,
            ROOT,
        )
        .unwrap();
    drop(file);
    put(&volume, "0", &noise(1, size - 8192));
    unmount_clean(&disk, &volume);
}

#[test]
fn running_out_of_inodes_is_no_space_too() {
    let (disk, volume) = mount(formatted(Bytes::mib(8)));
    for index in 0..volume.usage().free_inodes {
        create(&volume, &index.to_string(), None);
    }
    assert!(matches!(
        volume.create(Ino::ROOT, b"more", New::FILE, 0, ROOT),
        Err(Error::NoInodes)
    ));
    unmount_clean(&disk, &volume);
}

#[test]
fn bad_names_and_numbers_are_refused() {
    let (disk, volume) = mount(formatted(Bytes::mib(8)));
    let errno = |name: &[u8]| {
        volume
            .create(Ino::ROOT, name, New::FILE, 0, ROOT)
            .unwrap_err()
            .errno()
    };
    assert_eq!(
        [&b""[..], b"a/b", b"a\0", b".", b"..", &[b'x'; 256]].map(errno),
        [22, 22, 22, 17, 17, 36]
    );
    for ino in [0, 1, 8, 12, u32::MAX].map(Ino) {
        assert!(matches!(volume.stat(ino), Err(Error::NotFound)));
    }
    let [a, b] = ["a", "b"].map(|name| make(&volume, Ino::ROOT, name, New::DIRECTORY));
    assert!(matches!(
        volume.remove_directory(a, b".", ROOT),
        Err(Error::Invalid(_))
    ));
    let onto_b = volume.rename((Ino::ROOT, b"a"), (Ino::ROOT, b"b"), Replace::No, ROOT);
    assert!(matches!(onto_b, Err(Error::Exists)));

    let still_open = volume.open(b, Access::READ, ROOT).unwrap();
    volume.remove_directory(Ino::ROOT, b"b", ROOT).unwrap();
    assert!(matches!(
        volume.create(b, b"late", New::FILE, 0, ROOT),
        Err(Error::NotFound)
    ));
    assert_eq!(still_open.list(ext2::Cursor::START, 9).unwrap(), []);
    unmount_clean(&disk, &volume);
}

#[test]
fn holding_a_free_number_makes_no_file_and_no_damage() {
    let (disk, volume) = mount(formatted(Bytes::mib(16)));
    let held = volume.hold(Ino(100));
    assert!(matches!(volume.stat(Ino(100)), Err(Error::NotFound)));
    drop(held);
    unmount_clean(&disk, &volume);
}
