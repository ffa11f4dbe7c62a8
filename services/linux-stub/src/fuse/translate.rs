//! Between dropsfs's types and FUSE's.

use std::time::{Duration, SystemTime, UNIX_EPOCH};

use dropsfs_api::relay::{Attributes, SetTime};
use fuser::{FileAttr, FileType, Generation, INodeNo, TimeOrNow};
use platform::{Errno, Timestamp};
use rustix::fs::FileType as Format;

use super::nodes::Nodes;

/// Programs size their reads and writes by this, and each of those is a trip through the kernel.
const PREFERRED_TRANSFER: u32 = 128 << 10;

pub fn errno(errno: Errno) -> fuser::Errno {
    fuser::Errno::from_i32(errno.0)
}

pub fn kind(format: u16) -> FileType {
    match Format::from_raw_mode(format.into()) {
        Format::Directory => FileType::Directory,
        Format::Symlink => FileType::Symlink,
        Format::Fifo => FileType::NamedPipe,
        Format::Socket => FileType::Socket,
        Format::CharacterDevice => FileType::CharDevice,
        Format::BlockDevice => FileType::BlockDevice,
        Format::RegularFile | Format::Unknown => FileType::RegularFile,
    }
}

pub fn attributes(nodes: &Nodes, found: &Attributes) -> FileAttr {
    let (stat, kind) = (&found.stat, kind(found.format));
    FileAttr {
        ino: INodeNo(nodes.number(found.identity.inode)),
        size: stat.size,
        blocks: stat.allocated.div_ceil(512),
        atime: system_time(stat.accessed),
        mtime: system_time(stat.modified),
        ctime: system_time(stat.changed),
        crtime: UNIX_EPOCH,
        kind,
        perm: stat.mode,
        nlink: stat.links,
        uid: stat.uid,
        gid: stat.gid,
        rdev: found.device,
        blksize: PREFERRED_TRANSFER,
        flags: 0,
    }
}

pub fn generation(found: &Attributes) -> Generation {
    Generation(found.identity.generation.into())
}

fn system_time(time: Timestamp) -> SystemTime {
    let seconds = Duration::from_secs(time.seconds.unsigned_abs());
    let whole = match time.seconds < 0 {
        true => UNIX_EPOCH - seconds,
        false => UNIX_EPOCH + seconds,
    };
    whole + Duration::from_nanos(time.nanos.into())
}

pub fn new_time(time: TimeOrNow) -> SetTime {
    match time {
        TimeOrNow::SpecificTime(time) => SetTime::To(timestamp(time)),
        TimeOrNow::Now => SetTime::Now,
    }
}

pub fn timestamp(time: SystemTime) -> Timestamp {
    const SECOND: i128 = 1_000_000_000;
    let nanos = match time.duration_since(UNIX_EPOCH) {
        Ok(after) => after.as_nanos() as i128,
        Err(before) => -(before.duration().as_nanos() as i128),
    };
    Timestamp {
        seconds: nanos.div_euclid(SECOND) as i64,
        nanos: nanos.rem_euclid(SECOND) as u32,
    }
}
