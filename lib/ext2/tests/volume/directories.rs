//! Large directories, and their indexes.

use std::collections::BTreeSet;

use ext2::{Access, Cursor, Ino, New, Replace, Volume};
use units::Bytes;

use crate::support::*;

/// Names of many lengths, with bytes above 127.
fn name(index: usize) -> String {
    format!("{index}-{}", "grüße ".repeat(index % 23))
}

/// Hard links, so that a small volume has inodes enough.
fn add_names(volume: &Volume, directory: Ino, indexes: std::ops::Range<usize>) {
    let ino = make(volume, directory, &name(indexes.start), New::FILE);
    for index in indexes.skip(1) {
        volume
            .link(ino, directory, name(index).as_bytes(), ROOT)
            .unwrap();
    }
}

#[test]
fn e2fsck_and_we_read_each_others_indexes_with_every_hash() {
    for (hash, flags) in [
        ("half_md4", 1),
        ("half_md4", 2),
        ("tea", 1),
        ("tea", 2),
        ("legacy", 1),
        ("legacy", 2),
    ] {
        let script = format!("ssv def_hash_version {hash}\nssv flags {flags}");
        let (disk, volume) = mount(edited(&mke2fs(Bytes::mib(8), "-t ext3"), &script));
        let directory = make(&volume, Ino::ROOT, "many", New::DIRECTORY);
        add_names(&volume, directory, 0..2500);
        let image = unmount_clean(&disk, &volume);
        assert!(debugfs(&image, "htree many").contains("Indirect levels: 1"));

        let (disk, volume) = mount(changed_by("e2fsck", &["-fyD"], &image));
        add_names(&volume, directory, 2500..3000);
        assert_eq!(list(&volume, directory).unwrap().len(), 3000);
        (0..3000).for_each(|index| {
            volume
                .remove(directory, name(index).as_bytes(), ROOT)
                .unwrap()
        });
        volume.remove_directory(Ino::ROOT, b"many", ROOT).unwrap();
        unmount_clean(&disk, &volume);
    }
}

#[test]
fn a_directory_holds_100_000_files() {
    let (disk, volume) = mount(formatted(Bytes::gib(1)));
    let name = |index: usize| format!("frame-{index:06}.jpg");
    let made: Vec<_> = (0..100_000)
        .map(|index| make(&volume, Ino::ROOT, &name(index), New::FILE))
        .collect();
    let (_, volume) = mount(unmount_clean(&disk, &volume));
    assert!(
        (0..100_000)
            .map(|index| find(&volume, &name(index)))
            .eq(made)
    );
    assert_eq!(list(&volume, Ino::ROOT).unwrap().len(), 100_001);
}

#[test]
fn a_listing_gives_each_name_once_while_the_directory_grows() {
    for image in [
        formatted(Bytes::mib(16)),
        mke2fs(Bytes::mib(8), "-t ext2 -O ^dir_index"),
    ] {
        let (_, volume) = mount(image);
        let ino = make(&volume, Ino::ROOT, "growing", New::DIRECTORY);
        add_names(&volume, ino, 0..20);
        let directory = volume.open(ino, Access::READ, ROOT).unwrap();
        let (mut seen, mut cursor) = (BTreeSet::new(), Cursor::START);
        while let Some(entry) = directory.list(cursor, 1).unwrap().pop() {
            assert!(seen.insert(entry.name));
            cursor = entry.next;
            if seen.len() < 15 {
                add_names(&volume, ino, 100 * seen.len()..100 * (seen.len() + 1));
            }
        }
        assert!((0..20).all(|index| seen.contains(name(index).as_bytes())));
    }
}

#[test]
fn names_with_one_hash_are_found_across_blocks() {
    // TEA ignores a flip of the top bits of two neighbouring key words. So each piece of 16 bytes
    // has four spellings, and a name of four pieces has 256.
    let twin = |spelling: usize| {
        let flips = |index: usize| index.is_multiple_of(4) && spelling >> (index / 8) & 1 == 1;
        Vec::from_iter((0..64).map(|index| b'a' | u8::from(flips(index)) << 7))
    };
    let (disk, volume) = mount(edited(
        &mke2fs(Bytes::mib(8), "-t ext3"),
        "ssv def_hash_version tea",
    ));
    let directory = make(&volume, Ino::ROOT, "alike", New::DIRECTORY);
    add_names(&volume, directory, 0..100);
    for spelling in 0..256 {
        volume
            .create(directory, &twin(spelling), New::FILE, 0o644, ROOT)
            .unwrap();
    }
    assert!((0..256).all(|spelling| volume.lookup(directory, &twin(spelling), ROOT).is_ok()));
    assert_eq!(list(&volume, directory).unwrap().len(), 356);
    let index = debugfs(&unmount_clean(&disk, &volume), "htree alike");
    assert!(
        index.matches("(**)").count() > 10,
        "debugfs marks no continued hashes"
    );
}

#[test]
fn a_directory_moves_as_deep_as_a_path_can_reach_and_no_deeper() {
    let (_, volume) = mount(formatted(Bytes::mib(32)));
    let descend = |parent| make(&volume, parent, "d", New::DIRECTORY);
    let deep = (0..2048).fold(Ino::ROOT, |parent, _| descend(parent));
    make(&volume, Ino::ROOT, "moved", New::DIRECTORY);
    let shift = |from, to| volume.rename((from, b"moved"), (to, b"moved"), Replace::No, ROOT);
    shift(Ino::ROOT, deep).unwrap();
    let refusal = shift(deep, descend(deep)).unwrap_err();
    assert!(refusal.to_string().contains("2048 levels"), "{refusal}");
    shift(deep, Ino::ROOT).unwrap();
}
