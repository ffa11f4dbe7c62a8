//! Between our types and FUSE's.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use dropsfs_api::inodes::{Attributes, Caller, Opening, SetTime, Usage, WriteFlags};
use fuser::{
    FileAttr, FileHandle, FileType, FopenFlags, Generation, INodeNo, OpenAccMode, OpenFlags,
    ReplyDirectory, ReplyStatfs, Request, TimeOrNow,
};
use platform::{Errno, Result, Timestamp};
use rustix::fs::FileType as Format;
use units::Bytes;

use super::file::File;
use super::nodes;
use super::tree::{Purpose, Tree};

/// Programs size their reads and writes by this, and each of those is a trip through the kernel.
const PREFERRED_TRANSFER: u32 = 128 << 10;
const HUGE: Bytes = Bytes::mib(256);
/// The places in a listing that `.` and `..` take.
const DOTS: u64 = 2;

pub fn errno(errno: Errno) -> fuser::Errno {
    fuser::Errno::from_i32(errno.0)
}

/// The kernel leaves out the user only on mounts that map users, which this one does not allow.
pub fn caller(request: &Request) -> Caller {
    Caller {
        uid: request.uid().unwrap_or(u32::MAX),
        gid: request.gid().unwrap_or(u32::MAX),
        pid: request.pid(),
    }
}

pub fn purpose(flags: OpenFlags) -> Purpose {
    Purpose {
        reads: flags.acc_mode() != OpenAccMode::O_WRONLY,
        writes: flags.acc_mode() != OpenAccMode::O_RDONLY,
    }
}

/// Also says whether the write must be durable when it returns. The kernel sees to that only for a file in
/// its page cache, whose pages come with the flags of any opening.
pub fn write_flags(write: fuser::WriteFlags, open: OpenFlags) -> (WriteFlags, bool) {
    let is_page = write.contains(fuser::WriteFlags::FUSE_WRITE_CACHE);
    let has = |flag| open.0 & flag != 0 && !is_page;
    let flags = WriteFlags {
        appends: has(libc::O_APPEND),
        drops_privileges: write.contains(fuser::WriteFlags::FUSE_WRITE_KILL_SUIDGID),
    };
    (flags, has(libc::O_DSYNC))
}

pub fn handle(file: &File) -> FileHandle {
    FileHandle(file.opening.number)
}

/// A stream must not queue behind the page cache's other traffic. A file that is only written has no use
/// for its pages, and for a huge one that is only read, filling them would take half of the time.
pub fn caching(file: &File) -> FopenFlags {
    // The kernel drops the pages when it sees another time or size.
    let mut flags = FopenFlags::FOPEN_KEEP_CACHE;
    let Opening { reads, writes, .. } = file.opening;
    let is_direct = file.has_rule || (writes && !reads) || (reads && !writes && file.size >= HUGE);
    flags.set(FopenFlags::FOPEN_DIRECT_IO, is_direct);
    flags.set(FopenFlags::FOPEN_NOFLUSH, !writes);
    flags
}

/// Fills `reply` with a directory's entries from `offset` on.
pub fn list(
    tree: &Tree,
    node: INodeNo,
    directory: FileHandle,
    offset: u64,
    reply: &mut ReplyDirectory,
) -> Result<()> {
    let entries = tree.file(directory.0)?.list(offset.saturating_sub(DOTS))?;
    let dots = [(node.0, 1, "."), (tree.nodes.parent(node.0), DOTS, "..")];
    for (number, next, name) in dots.into_iter().filter(|dot| offset < dot.1) {
        _ = reply.add(INodeNo(number), next, FileType::Directory, name);
    }
    for entry in entries {
        let number = INodeNo(nodes::number(entry.inode));
        let name = OsStr::from_bytes(&entry.name);
        let is_full = reply.add(number, entry.next + DOTS, kind(entry.format), name);
        if is_full {
            break;
        }
    }
    Ok(())
}

pub fn statfs(usage: Usage, reply: ReplyStatfs) {
    let (space, size) = (usage.space, usage.space.block_size);
    let (blocks, free, available) = (space.total, space.free, space.available);
    let [inodes, free_inodes] = [usage.inodes, usage.free_inodes].map(u64::from);
    reply.statfs(
        blocks,
        free,
        available,
        inodes,
        free_inodes,
        size,
        255,
        size,
    );
}

fn kind(format: u16) -> FileType {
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

pub fn attributes(found: &Attributes) -> FileAttr {
    let (stat, kind) = (&found.stat, kind(found.format));
    FileAttr {
        ino: INodeNo(nodes::number(found.identity.inode)),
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

fn timestamp(time: SystemTime) -> Timestamp {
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
