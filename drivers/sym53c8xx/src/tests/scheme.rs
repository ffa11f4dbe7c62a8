use platform::{Caller, Errno, OpenFlags, Scheme};
use units::Bytes;

use super::{Image, SIZE, drives, noise};
use crate::Disks;
use crate::qemu::Machine;

const BOTH: OpenFlags = OpenFlags::READ.union(OpenFlags::WRITE);

fn user(uid: u32) -> Caller {
    Caller {
        pid: 1,
        uid,
        gid: 0,
    }
}

/// Target 0 has sectors of 4 KiB, and target 4 is write-protected.
fn disks() -> (Disks, [Image; 2]) {
    let images = [0, 4].map(Image::new);
    let mut machine = Machine::new(vec![
        images[0].attach(),
        images[1].attach().option("readonly=on"),
    ]);
    machine.disks[0].sector_size = 4096;
    (Disks::new(drives::<2>(&machine)), images)
}

#[test]
fn only_root_opens_a_disk_and_only_one_at_a_time() {
    let (disks, _images) = disks();
    let refusal = |uid, path, flags| disks.open(user(uid), path, flags, 0).err();
    assert_eq!(refusal(1000, "0", OpenFlags::READ), Some(Errno::ACCESS));
    assert_eq!(refusal(1000, "", OpenFlags::READ), Some(Errno::ACCESS));
    assert_eq!(refusal(0, "1", OpenFlags::READ), Some(Errno::NOT_FOUND));
    assert_eq!(refusal(0, "4", BOTH), Some(Errno::READ_ONLY));

    let first = disks.open(user(0), "0", BOTH, 0).unwrap();
    let onlooker = disks.open(user(0), "0", OpenFlags::empty(), 0).unwrap();
    assert_eq!(
        disks.read(&onlooker, 0, &mut [0; 4096]),
        Err(Errno::BAD_HANDLE)
    );
    drop(onlooker);
    assert_eq!(refusal(0, "0", OpenFlags::READ), Some(Errno(37)));
    drop(first);
    assert_eq!(refusal(0, "0", OpenFlags::READ), None);
}

#[test]
fn disks_are_listed_by_id_and_end_like_files() {
    let (disks, [image, _other]) = disks();
    let directory = disks.open(user(0), "", OpenFlags::READ, 0).unwrap();
    let entries = disks.list(&directory, 0).unwrap();
    assert_eq!(
        Vec::from_iter(entries.iter().map(|it| &it.name)),
        ["0", "4"]
    );
    assert_eq!(
        disks.list(&directory, entries[0].next).unwrap(),
        entries[1..]
    );

    let disk = disks.open(user(0), "0", BOTH, 0).unwrap();
    let stat = disks.stat(&disk).unwrap();
    assert_eq!((stat.size, stat.block_size), (SIZE.0, 4096));
    let (last, mut data) = (SIZE.0 - 4096, noise(1, 8192));
    assert_eq!(disks.write(user(0), &disk, last, &data), Ok(4096));
    assert!(image.bytes(Bytes(last), 4096) == data[..4096]);
    assert_eq!(
        disks.write(user(0), &disk, SIZE.0, &data),
        Err(Errno::NO_SPACE)
    );
    assert_eq!(disks.read(&disk, last, &mut data), Ok(4096));
    assert_eq!(disks.read(&disk, u64::MAX, &mut data), Ok(0));
    assert_eq!(disks.read(&disk, 512, &mut data), Err(Errno::INVALID));
}
