//! Who may do what.

use ext2::{Access, Changes, Ino, New, Replace, SetTime, Timestamp, User, Volume};
use units::Bytes;

use crate::support::*;

const OWNER: &User = &User::new(1000, 1000);
const OTHER: &User = &User::new(1001, 1001);
const DENIED: i32 = 13;
const NOT_PERMITTED: i32 = 1;

fn errno<T>(outcome: ext2::Result<T>) -> i32 {
    outcome.map_or_else(|error| error.errno(), |_| 0)
}

/// A volume, and a directory on it that root and group 50 own.
fn directory_with(mode: u16) -> (Volume, Ino) {
    let (_, volume) = mount(formatted(Bytes::mib(8)));
    let directory = make(&volume, Ino::ROOT, "shared", New::DIRECTORY);
    let changes = Changes {
        mode: Some(mode),
        gid: Some(50),
        ..Changes::default()
    };
    volume.change(directory, &changes, ROOT).unwrap();
    (volume, directory)
}

#[test]
fn the_first_class_that_matches_decides() {
    let (volume, directory) = directory_with(0o777);
    let ino = volume
        .create(directory, b"f", New::FILE, 0o460, OWNER)
        .unwrap()
        .ino;
    let colleague = &mut OTHER.clone();
    colleague.groups = vec![1000];
    let colleague = &*colleague;
    let may = |user| {
        [Access::READ, Access::WRITE, Access::EXECUTE]
            .map(|access| volume.open(ino, access, user).is_ok())
    };
    assert_eq!(may(OWNER), [true, false, false]);
    assert_eq!(may(colleague), [true, true, false]);
    assert_eq!(may(OTHER), [false, false, false]);
    assert_eq!(may(ROOT), [true, true, false]);

    let reader = volume.open(ino, Access::READ, ROOT).unwrap();
    assert_eq!(
        [
            errno(reader.append(b"x")),
            errno(reader.claim(Bytes(0)..Bytes(1)))
        ],
        [9, 9]
    );
    assert_eq!(
        errno(volume.open(ino, Access::WRITE, ROOT).unwrap().extents(..)),
        9
    );
}

#[test]
fn a_directory_guards_its_names() {
    let (volume, directory) = directory_with(0o755);
    let ino = make(&volume, directory, "f", New::FILE);
    assert_eq!(errno(volume.lookup(directory, b"f", OTHER)), 0);
    assert_eq!(
        errno(volume.create(directory, b"g", New::FILE, 0, OTHER)),
        DENIED
    );
    assert_eq!(errno(volume.link(ino, directory, b"g", OTHER)), DENIED);
    assert_eq!(errno(volume.remove(directory, b"f", OTHER)), DENIED);
    assert_eq!(
        errno(volume.lookup(find(&volume, "lost+found"), b"f", OTHER)),
        DENIED
    );
}

#[test]
fn a_sticky_directory_protects_files_and_hands_its_group_down() {
    let (volume, directory) = directory_with(0o3777);
    let mine = volume
        .create(directory, b"mine", New::DIRECTORY, 0o777, OWNER)
        .unwrap();
    assert_eq!((mine.gid, mine.mode), (50, 0o2777));
    volume
        .create(directory, b"theirs", New::DIRECTORY, 0o777, OTHER)
        .unwrap();
    let onto_mine = volume.rename(
        (directory, b"theirs"),
        (directory, b"mine"),
        Replace::Yes,
        OTHER,
    );
    assert_eq!(errno(onto_mine), NOT_PERMITTED);
    assert_eq!(
        errno(volume.remove_directory(directory, b"mine", OTHER)),
        NOT_PERMITTED
    );
    assert_eq!(errno(volume.remove_directory(directory, b"mine", OWNER)), 0);
    assert_eq!(
        errno(volume.create(directory, b"tty", New::CharDevice(1), 0, OWNER)),
        NOT_PERMITTED
    );
}

#[test]
fn only_its_owner_sets_the_block_size_that_a_sticky_directory_hands_down() {
    let changes = Changes {
        block_size: Some(Bytes::mib(4)),
        ..Changes::default()
    };
    for (mode, user, expected) in [
        (0o777, OTHER, 0),
        (0o1777, OTHER, NOT_PERMITTED),
        (0o1777, ROOT, 0),
    ] {
        let (volume, directory) = directory_with(mode);
        assert_eq!(errno(volume.change(directory, &changes, user)), expected);
    }
}

#[test]
fn only_the_owner_changes_a_file_and_only_root_its_owner() {
    let (volume, directory) = directory_with(0o777);
    let ino = volume
        .create(directory, b"f", New::FILE, 0o6777, OWNER)
        .unwrap()
        .ino;
    let none = Changes::default;
    for (changes, expected) in [
        (
            Changes {
                modified: Some(SetTime::Now),
                ..none()
            },
            [0, 0],
        ),
        (
            Changes {
                modified: Some(SetTime::To(Timestamp::default())),
                ..none()
            },
            [0, 1],
        ),
        (
            Changes {
                mode: Some(0o6777),
                ..none()
            },
            [0, 1],
        ),
        (
            Changes {
                uid: Some(1001),
                ..none()
            },
            [1, 1],
        ),
        (
            Changes {
                gid: Some(1001),
                ..none()
            },
            [1, 1],
        ),
    ] {
        assert_eq!(
            [OWNER, OTHER].map(|user| errno(volume.change(ino, &changes, user))),
            expected,
            "{changes:?}"
        );
    }
    volume
        .open(ino, Access::WRITE, OTHER)
        .unwrap()
        .append(b"x")
        .unwrap();
    assert_eq!(
        volume.stat(ino).unwrap().mode,
        0o777,
        "a write takes set-user and set-group away"
    );
}

#[test]
fn flags_and_reserves_that_linux_honours_are_honoured() {
    let script = "write /dev/null frozen\nsif frozen flags 0x10\nwrite /dev/null log\nsif log flags 0x20\nsif / mode 040777";
    let (_, volume) = mount(edited(&mke2fs(Bytes::mib(8), "-t ext3 -m 20"), script));
    assert_eq!(
        errno(volume.open(find(&volume, "frozen"), Access::WRITE, ROOT)),
        NOT_PERMITTED
    );
    let log = volume
        .open(find(&volume, "log"), Access::WRITE, ROOT)
        .unwrap();
    log.append(b"line").unwrap();
    assert_eq!(
        [
            errno(log.write(Bytes::ZERO, b"x")),
            errno(log.truncate(Bytes::ZERO))
        ],
        [NOT_PERMITTED; 2]
    );
    assert_eq!(errno(volume.remove(Ino::ROOT, b"log", ROOT)), NOT_PERMITTED);

    fill(
        &volume
            .create_open(Ino::ROOT, b"greedy", None, 0, OTHER)
            .unwrap(),
    );
    assert!(volume.usage().available <= Bytes::kib(2));
    put(&volume, "root's", &noise(1, 1 << 20));
}
