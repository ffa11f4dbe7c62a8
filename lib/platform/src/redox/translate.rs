//! Between our types and the kernel's.

use std::time::SystemTime;

use syscall::dirent::DirentKind;
use syscall::flag::{
    MODE_CHR, MODE_DIR, MODE_FILE, MODE_SYMLINK, MODE_TYPE, O_ACCMODE, O_APPEND, O_CREAT,
    O_DIRECTORY, O_EXCL, O_FSYNC, O_NOFOLLOW, O_RDONLY, O_STAT, O_SYMLINK, O_TRUNC, O_WRONLY,
};
use syscall::{StatVfs, TimeSpec};

use crate::{Errno, Kind, OpenFlags, Result, Space, Stat, Timestamp};

const PERMISSIONS: u16 = 0o7777;
/// The unit of `st_blocks`.
const BLOCK: u64 = 512;

/// In the place of nanoseconds: "the time now" and "leave as it is".
const UTIME_NOW: i32 = (1 << 30) - 1;
const UTIME_OMIT: i32 = (1 << 30) - 2;

const FLAGS: [(OpenFlags, usize); 10] = [
    (OpenFlags::READ, O_RDONLY),
    (OpenFlags::WRITE, O_WRONLY),
    (OpenFlags::APPEND, O_APPEND),
    (OpenFlags::CREATE, O_CREAT),
    (OpenFlags::EXCLUSIVE, O_EXCL),
    (OpenFlags::TRUNCATE, O_TRUNC),
    (OpenFlags::DIRECTORY, O_DIRECTORY),
    (OpenFlags::SYMLINK, O_SYMLINK),
    (OpenFlags::NO_FOLLOW, O_NOFOLLOW),
    (OpenFlags::SYNC, O_FSYNC),
];

const KINDS: [(Kind, u16, DirentKind); 4] = [
    (Kind::File, MODE_FILE, DirentKind::Regular),
    (Kind::Directory, MODE_DIR, DirentKind::Directory),
    (Kind::Symlink, MODE_SYMLINK, DirentKind::Symlink),
    (Kind::Other, MODE_CHR, DirentKind::CharDev),
];

pub fn flags_to_kernel(flags: OpenFlags) -> usize {
    let set = FLAGS.iter().filter(|(ours, _)| flags.contains(*ours));
    match set.fold(0, |all, (_, theirs)| all | theirs) {
        all if all & O_ACCMODE == 0 => all | O_STAT,
        all => all,
    }
}

/// The kernel has the flags and the permission bits of an `open` in one word.
pub fn flags_from_kernel(word: usize) -> (OpenFlags, u16) {
    let set = FLAGS.iter().filter(|(_, theirs)| word & theirs != 0);
    let mut flags: OpenFlags = set.map(|(ours, _)| *ours).collect();
    if word & O_STAT != 0 {
        flags -= OpenFlags::READ | OpenFlags::WRITE;
    }
    (flags, word as u16 & PERMISSIONS)
}

pub fn kind_to_kernel(kind: Kind) -> (u16, DirentKind) {
    let row = KINDS.iter().find(|row| row.0 == kind);
    row.map_or((0, DirentKind::Unspecified), |row| (row.1, row.2))
}

pub fn kind_of_entry(kind: u8) -> Kind {
    let row = KINDS.iter().find(|row| row.2 as u8 == kind);
    row.map_or(Kind::Other, |row| row.0)
}

pub fn stat_to_kernel(stat: &Stat) -> syscall::Stat {
    syscall::Stat {
        st_dev: 0,
        st_ino: stat.inode,
        st_mode: kind_to_kernel(stat.kind).0 | stat.mode & PERMISSIONS,
        st_nlink: stat.links,
        st_uid: stat.uid,
        st_gid: stat.gid,
        st_size: stat.size,
        st_blksize: stat.block_size,
        st_blocks: stat.allocated.div_ceil(BLOCK),
        st_atime: stat.accessed.seconds as u64,
        st_atime_nsec: stat.accessed.nanos,
        st_mtime: stat.modified.seconds as u64,
        st_mtime_nsec: stat.modified.nanos,
        st_ctime: stat.changed.seconds as u64,
        st_ctime_nsec: stat.changed.nanos,
    }
}

pub fn stat_from_kernel(stat: &libredox::data::Stat) -> Stat {
    let mode = stat.st_mode as u16;
    let row = KINDS.iter().find(|row| row.1 == mode & MODE_TYPE);
    let moment = |seconds, nanos| Timestamp {
        seconds,
        nanos: nanos as u32,
    };
    Stat {
        kind: row.map_or(Kind::Other, |row| row.0),
        inode: stat.st_ino,
        mode: mode & PERMISSIONS,
        links: stat.st_nlink as u32,
        uid: stat.st_uid,
        gid: stat.st_gid,
        size: stat.st_size as u64,
        allocated: (stat.st_blocks as u64).saturating_mul(BLOCK),
        block_size: stat.st_blksize as u32,
        accessed: moment(stat.st_atime, stat.st_atime_nsec),
        modified: moment(stat.st_mtime, stat.st_mtime_nsec),
        changed: moment(stat.st_ctime, stat.st_ctime_nsec),
    }
}

pub fn space_to_kernel(space: Space) -> StatVfs {
    StatVfs {
        f_bsize: space.block_size,
        f_blocks: space.total,
        f_bfree: space.free,
        f_bavail: space.available,
    }
}

pub fn space_from_kernel(space: &libredox::data::StatVfs) -> Space {
    Space {
        block_size: space.f_bsize as u32,
        total: space.f_blocks,
        free: space.f_bfree,
        available: space.f_bavail,
    }
}

pub fn time_to_kernel(time: Option<Timestamp>) -> libredox::data::TimeSpec {
    libredox::data::TimeSpec {
        tv_sec: time.map_or(0, |time| time.seconds),
        tv_nsec: time.map_or(UTIME_OMIT.into(), |time| time.nanos.into()),
    }
}

pub fn time_from_kernel(time: TimeSpec) -> Result<Option<Timestamp>> {
    let (seconds, nanos) = match time.tv_nsec {
        UTIME_OMIT => return Ok(None),
        UTIME_NOW => {
            let now = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
            (now.as_secs() as i64, now.subsec_nanos())
        }
        nanos @ 0..1_000_000_000 => (time.tv_sec, nanos as u32),
        _ => return Err(Errno::INVALID),
    };
    Ok(Some(Timestamp { seconds, nanos }))
}
