//! Between the volume's types and those of the protocols.

use dropsfs_api::{inodes, names};
use ext2::{Access, New};
use platform::{Entry, Errno, Kind, Space, Stat, Timestamp};

fn kind(kind: ext2::Kind) -> Kind {
    match kind {
        ext2::Kind::File => Kind::File,
        ext2::Kind::Directory => Kind::Directory,
        ext2::Kind::Symlink => Kind::Symlink,
        _ => Kind::Other,
    }
}

pub fn access(reads: bool, writes: bool) -> Access {
    let right = |is_wanted, right| if is_wanted { right } else { Access::NONE };
    right(reads, Access::READ) | right(writes, Access::WRITE)
}

pub fn stat(stat: &ext2::Stat) -> Stat {
    let time = |time: ext2::Timestamp| Timestamp {
        seconds: time.seconds,
        nanos: time.nanoseconds,
    };
    Stat {
        kind: kind(stat.kind),
        inode: stat.ino.0.into(),
        mode: stat.mode,
        links: stat.links.into(),
        uid: stat.uid,
        gid: stat.gid,
        size: stat.size.0,
        allocated: stat.allocated.0,
        block_size: stat.block_size.0 as u32,
        accessed: time(stat.accessed),
        modified: time(stat.modified),
        changed: time(stat.changed),
    }
}

pub fn entry(entry: &ext2::Entry) -> Entry {
    Entry {
        name: names::to_text(&entry.name),
        kind: kind(entry.kind),
        inode: entry.ino.0.into(),
        next: entry.next.0,
    }
}

pub fn space(usage: &ext2::Usage) -> Space {
    let block = usage.block_size.0;
    Space {
        block_size: block as u32,
        total: usage.size.0 / block,
        free: usage.free.0 / block,
        available: usage.available.0 / block,
    }
}

pub fn new_time(time: Timestamp) -> ext2::SetTime {
    ext2::SetTime::To(ext2::Timestamp {
        seconds: time.seconds,
        nanoseconds: time.nanos.min(999_999_999),
    })
}

pub fn set_time(time: inodes::SetTime) -> ext2::SetTime {
    match time {
        inodes::SetTime::Now => ext2::SetTime::Now,
        inodes::SetTime::To(time) => new_time(time),
    }
}

pub fn attributes(found: &ext2::Stat) -> inodes::Attributes {
    inodes::Attributes {
        identity: inodes::Identity {
            inode: found.ino.0,
            generation: found.generation,
        },
        format: found.kind.mode_bits(),
        device: found.device,
        stat: stat(found),
    }
}

pub fn inode_entry(entry: ext2::Entry) -> inodes::Entry {
    inodes::Entry {
        name: entry.name.into(),
        inode: entry.ino.0,
        format: entry.kind.mode_bits(),
        next: entry.next.0,
    }
}

pub fn new(new: &inodes::New) -> platform::Result<New<'_>> {
    let all = [
        New::FILE,
        New::DIRECTORY,
        New::Symlink(&new.target),
        New::Fifo,
        New::Socket,
        New::CharDevice(new.device),
        New::BlockDevice(new.device),
    ];
    let is_it = |other: &New| other.kind().mode_bits() == new.mode & !0o7777;
    all.into_iter().find(is_it).ok_or(Errno::INVALID)
}
