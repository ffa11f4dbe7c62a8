//! Volumes and journals that e2fsprogs wrote.

use ext2::{Changes, Error, Ino, MountOptions, Volume};
use units::Bytes;

use crate::support::disk::{Event, Request};
use crate::support::*;

/// Why a volume is refused, on a disk that lets nothing be written.
pub fn refusal(image: Image, options: &MountOptions) -> String {
    let disk = Disk::new(image);
    disk.intercept(|request| {
        assert!(
            matches!(request, Request::Read { .. }),
            "a refusal made a {request:?}"
        );
        Ok(())
    });
    Volume::mount(disk, options)
        .err()
        .expect("it was mounted")
        .to_string()
}

#[test]
fn an_unknown_feature_is_named_and_the_volume_is_untouched() {
    let size = Bytes::mib(16);
    for (image, named) in [
        (mke2fs(size, "-t ext4"), "extent, 64bit, flex_bg"),
        (mke2fs(size, "-t ext3 -O metadata_csum"), "metadata_csum"),
        (mke2fs(size, "-t ext3 -O sparse_super2"), "sparse_super2"),
        (mke2fs(size, "-t ext2 -r 0"), "a revision other than 1"),
        (
            edited(&formatted(size), "ssv feature_ro_compat 0x40000003"),
            "read-only flag 30",
        ),
        (
            edited(&formatted(size), "ssv journal_inum 0"),
            "a journal on another device",
        ),
        (Image::new(size), "not an ext2 or ext3 volume"),
        (Image::new(Bytes(512)), "not an ext2 or ext3 volume"),
    ] {
        let said = refusal(image, &alone());
        assert!(said.contains(named), "{said}");
    }
    let small_blocks = Disk::with_sectors(mke2fs(size, "-t ext3"), Bytes(4096));
    let said = Volume::mount(small_blocks, &alone())
        .err()
        .unwrap()
        .to_string();
    assert!(
        said.contains("blocks of 1 KiB are smaller than the disk's sectors"),
        "{said}"
    );
}

#[test]
fn a_read_only_mount_writes_nothing() {
    let (disk, volume) = mount(formatted(Bytes::mib(8)));
    put(&volume, "note", b"kept").sync().unwrap();
    let options = MountOptions {
        read_only: true,
        ..MountOptions::default()
    };
    assert!(refusal(disk.image(), &options).contains("must be replayed"));

    let image = unmount_clean(&disk, &volume);
    let volume = Volume::mount(disk.clone(), &options).unwrap();
    assert_eq!(read(&open(&volume, "note"), 0, 9), b"kept");
    assert!(matches!(
        volume.remove(Ino::ROOT, b"note", ROOT),
        Err(Error::ReadOnly(_))
    ));
    volume.sync().unwrap();
    drop(volume);
    assert!(disk.image() == image);
}

#[test]
fn we_replay_a_journal_from_debugfs_as_e2fsck_does() {
    let blocks = tempfile::NamedTempFile::new().unwrap();
    let mut images = noise(1, 3 * 1024);
    images[1024..1028].copy_from_slice(&[0xC0, 0x3B, 0x39, 0x98]);
    std::fs::write(&blocks, &images).unwrap();
    let blocks = blocks.path().display();
    // The second block needs escaping, the third is revoked, and the last transaction has no commit.
    let script = format!(
        "jo\njw -b 7000-7002 {blocks}\njw -r 7000,7002\njw -b 7000 {blocks}\njw -b 7003 -c {blocks}\njc"
    );
    let image = edited(&mke2fs(Bytes::mib(8), "-t ext3"), &script);
    let (disk, volume) = mount(image.clone());
    let ours = unmount_clean(&disk, &volume).read(7000 * 1024, 4096);
    assert!(ours == changed_by("e2fsck", &["-p"], &image).read(7000 * 1024, 4096));
    assert!(
        ours[..1024] == images[..1024]
            && ours[1024..1028] == images[1024..1028]
            && ours[2048..] == [0; 2048]
    );
}

#[test]
fn metadata_that_looks_like_a_journal_record_survives_replay() {
    let (disk, volume) = mount(formatted(Bytes::mib(8)));
    let target = [&[0xC0, 0x3B, 0x39, 0x98][..], &[b'x'; 99]].concat();
    let link = make(&volume, Ino::ROOT, "link", ext2::New::Symlink(&target));
    volume.sync().unwrap();
    for image in [disk.image(), changed_by("e2fsck", &["-p"], &disk.image())] {
        assert_eq!(mount(image).1.read_link(link).unwrap(), target);
    }
}

#[test]
fn extended_attributes_are_kept_and_go_with_their_file() {
    let long = "x".repeat(300);
    let script =
        format!("write /dev/null f\nea_set f user.title Metropolis\nea_set f trusted.long {long}");
    for options in ["-t ext3", "-t ext3 -I 128"] {
        let (disk, volume) = mount(edited(&mke2fs(Bytes::mib(8), options), &script));
        let changes = Changes {
            block_size: Some(Bytes::kib(64)),
            mode: Some(0o600),
            ..Changes::default()
        };
        let ino = volume
            .change(find(&volume, "f"), &changes, ROOT)
            .unwrap()
            .ino;
        volume
            .open(ino, ext2::Access::WRITE, ROOT)
            .unwrap()
            .append(b"data")
            .unwrap();
        let image = unmount_clean(&disk, &volume);
        for (name, value) in [
            ("user.title", "Metropolis"),
            ("trusted.long", &long),
            ("user.drops.block_size", "v1:65536"),
        ] {
            assert!(
                debugfs(&image, &format!("ea_get f {name}")).contains(value),
                "{name}"
            );
        }
        let (disk, volume) = mount(image);
        volume.remove(Ino::ROOT, b"f", ROOT).unwrap();
        unmount_clean(&disk, &volume);
    }
}

#[test]
fn without_a_journal_a_cut_leaves_the_volume_clean_or_read_only() {
    let image = mke2fs(Bytes::mib(8), "-t ext2");
    let disk = Disk::new(image.clone());
    disk.start_recording();
    let volume = Volume::mount(disk.clone(), &alone()).unwrap();
    put(&volume, "note", &noise(1, 50_000)).sync().unwrap();
    let (events, mut random): (Vec<Event>, _) =
        (disk.stop_recording(), fastrand::Rng::with_seed(1));
    let is_writable = |cut| {
        let (disk, volume) = mount(disk::after_power_cut(
            image.clone(),
            &events[..cut],
            &mut random,
        ));
        let reason = volume.usage().read_only;
        match &reason {
            Some(reason) => assert!(reason.contains("run e2fsck")),
            None => drop(unmount_clean(&disk, &volume)),
        }
        reason.is_none()
    };
    let writable: Vec<_> = (0..=events.len()).map(is_writable).collect();
    assert!(writable.contains(&false) && writable[events.len()]);
}
