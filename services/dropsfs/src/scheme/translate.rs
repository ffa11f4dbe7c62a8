//! Between the volume's types and a scheme's.

use dropsfs_api::names;
use platform::{Entry, Kind, Space, Stat, Timestamp};

fn kind(kind: ext2::Kind) -> Kind {
    match kind {
        ext2::Kind::File => Kind::File,
        ext2::Kind::Directory => Kind::Directory,
        ext2::Kind::Symlink => Kind::Symlink,
        _ => Kind::Other,
    }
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
