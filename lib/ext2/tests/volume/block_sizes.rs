//! Allocation groups, and a block size for each file.

use ext2::{Access, Changes, File, Ino, New};
use units::Bytes;

use crate::support::*;

fn every_size() -> impl Iterator<Item = Bytes> {
    (0..=10).map(|order| Bytes::kib(4 << order))
}

#[test]
fn a_small_volume_serves_every_block_size_at_once() {
    let size = Bytes::mib(64);
    // The last has only four allocation groups.
    for image in [
        formatted(size),
        mke2fs(size, "-t ext3"),
        mke2fs(size, "-t ext3 -b 4096"),
    ] {
        let (disk, volume) = mount(image);
        let files: Vec<_> = every_size()
            .map(|size| create(&volume, &size.to_string(), Some(size)))
            .collect();
        for round in 0..30 {
            for file in &files {
                assert_eq!(file.append(&noise(round, 70_001)).unwrap().1, 70_001);
            }
        }
        files.iter().for_each(assert_contiguous);
        unmount_clean(&disk, &volume);
    }
}

#[test]
fn debugfs_finds_one_run_across_the_bounds_of_indirect_blocks() {
    let (disk, volume) = mount(formatted(Bytes::mib(64)));
    let file = create(&volume, "film", Some(Bytes::mib(4)));
    file.write(Bytes::ZERO, &noise(1, 12 << 20)).unwrap();
    let image = unmount_clean(&disk, &volume);
    let place = |block: u64| -> u64 {
        let answer = debugfs(&image, &format!("bmap film {block}"));
        answer.lines().next().unwrap().parse().unwrap()
    };
    for block in [11, 12, 1035, 1036, 2059, 2060] {
        assert_eq!(place(block) % 1024, block % 1024);
        assert_eq!(place(block) / 1024, place(block / 1024 * 1024) / 1024);
    }
}

#[test]
fn a_group_takes_its_size_on_first_use_and_gives_it_up_when_empty() {
    let (disk, volume) = mount(formatted(Bytes::mib(64)));
    assert_eq!(volume.allocation_groups(), []);
    create(&volume, "film", Some(Bytes::mib(1)))
        .append(b"first")
        .unwrap();
    create(&volume, "song", Some(Bytes::kib(32)))
        .append(b"second")
        .unwrap();
    let groups = volume.allocation_groups();
    assert!(
        groups
            .iter()
            .map(|group| group.block_size)
            .eq([Bytes::mib(1), Bytes::kib(32)])
    );

    let checked = changed_by("e2fsck", &["-fyD"], &unmount_clean(&disk, &volume));
    let (_, volume) = mount(checked);
    assert_eq!(volume.allocation_groups(), groups);
    volume.remove(Ino::ROOT, b"film", ROOT).unwrap();
    assert_eq!(volume.allocation_groups(), groups[1..]);
}

#[test]
fn a_begun_block_is_kept_for_its_file_across_a_remount_and_a_truncation() {
    let (disk, volume) = mount(formatted(Bytes::mib(64)));
    create(&volume, "film", Some(Bytes::mib(1)))
        .append(&noise(1, 1_200_000))
        .unwrap();
    let (disk, volume) = mount(unmount_clean(&disk, &volume));
    let film = volume
        .open(find(&volume, "film"), Access::READ | Access::WRITE, ROOT)
        .unwrap();
    for round in 0..2 {
        for size in [4, 64, 1024].map(Bytes::kib) {
            create(&volume, &format!("{round} {size}"), Some(size))
                .append(&noise(2, 3 << 20))
                .unwrap();
        }
        film.append(&noise(3, 2 << 20)).unwrap();
        assert_contiguous(&film);
        film.truncate(Bytes::kib(1536)).unwrap();
    }
    unmount_clean(&disk, &volume);
}

#[test]
fn an_aged_volume_takes_every_write_and_nine_files_in_ten_have_all_their_blocks_whole() {
    let (disk, volume) = mount(formatted(Bytes::mib(96)));
    let mut random = fastrand::Rng::with_seed(5);
    let mut files: Vec<(String, File)> = Vec::new();
    let mut broken = 0;
    for round in 0..900 {
        let (name, size) = (
            round.to_string(),
            Bytes::kib([4, 4, 16, 64, 256, 1024][random.usize(..6)]),
        );
        files.push((name.clone(), create(&volume, &name, Some(size))));
        // The newest files grow side by side, and the volume stays nearly full.
        for (_, file) in files.iter().rev().take(3) {
            file.append(&vec![1; random.usize(1..400_000)]).unwrap();
        }
        while volume.usage().free < Bytes::mib(24) {
            let (name, file) = files.remove(random.usize(..files.len()));
            broken += usize::from(!is_contiguous(&file));
            drop(file);
            volume.remove(Ino::ROOT, name.as_bytes(), ROOT).unwrap();
            volume.sync().unwrap();
        }
    }
    broken += files.iter().filter(|(_, it)| !is_contiguous(it)).count();
    assert!(broken <= 90, "{broken} files of 900 have a block in pieces");
    unmount_clean(&disk, &volume);
}

#[test]
fn a_directory_hands_its_block_size_down() {
    // The second has no room for attributes in its inodes.
    for image in [
        formatted(Bytes::mib(16)),
        mke2fs(Bytes::mib(16), "-t ext3 -I 128"),
    ] {
        let (disk, volume) = mount(image);
        let films = make(
            &volume,
            Ino::ROOT,
            "films",
            New::Directory {
                block_size: Some(Bytes::kib(256)),
            },
        );
        let old = make(&volume, films, "old", New::DIRECTORY);
        make(&volume, old, "film", New::FILE);
        make(
            &volume,
            old,
            "notes",
            New::File {
                block_size: Some(Bytes::kib(4)),
            },
        );
        let changes = Changes {
            block_size: Some(Bytes::mib(1)),
            ..Changes::default()
        };
        volume.change(old, &changes, ROOT).unwrap();
        make(&volume, old, "later", New::FILE);

        let image = unmount_clean(&disk, &volume);
        assert!(
            debugfs(&image, "ea_list films").contains(r#"user.drops.block_size (9) = "v1:262144""#)
        );
        let (_, volume) = mount(image);
        let size = |name| volume.lookup(old, name, ROOT).unwrap().block_size;
        assert_eq!(
            [&b"film"[..], b"notes", b"later"].map(size),
            [256, 4, 1024].map(Bytes::kib)
        );
    }
}

#[test]
fn an_impossible_block_size_is_refused_with_those_that_work() {
    let (_, volume) = mount(formatted(Bytes::mib(16)));
    for size in [Bytes::ZERO, Bytes::kib(2), Bytes::kib(48), Bytes::mib(8)] {
        let error = volume
            .create_open(Ino::ROOT, b"film", Some(size), 0o644, ROOT)
            .unwrap_err();
        assert!(
            error
                .to_string()
                .ends_with("a power of two from 4 KiB to 4 MiB"),
            "{error}"
        );
    }
    let changes = Changes {
        block_size: Some(Bytes::mib(1)),
        ..Changes::default()
    };
    let error = volume
        .change(put(&volume, "film", b"data").ino(), &changes, ROOT)
        .unwrap_err();
    assert!(error.to_string().ends_with("copy the file"), "{error}");
}
