//! Inodes.

use units::Bytes;

use super::{get16, get32, put16, put32};
use crate::error::{damaged, ensure};
use crate::{Error, Ino, Kind, Result, Timestamp};

pub const JOURNAL: Ino = Ino(8);

/// Pointers straight to data. Three more follow, to trees of depth one, two and three.
pub const DIRECT: usize = 12;
pub const POINTERS: usize = DIRECT + 3;
/// A symbolic link shorter than this is kept in place of the pointers.
pub const INLINE_LINK: usize = 4 * POINTERS;
pub const MOST_LINKS: u16 = 65_000;

/// Bits of `mode`.
pub const SET_USER: u16 = 0o4000;
pub const SET_GROUP: u16 = 0o2000;
pub const STICKY: u16 = 0o1000;

/// Bits of `flags`.
const IMMUTABLE: u32 = 0x10;
const APPEND_ONLY: u32 = 0x20;
pub const INDEXED: u32 = 0x1000;
const EXT4_MAPPING: u32 = 0x8_0000 | 0x1000_0000;

/// The size of the original inode, and of the fields that we add where there is room.
const BASE: usize = 128;
pub const EXTRA: u16 = 32;

/// Offsets of the fields. A pair is a low and a high part.
mod at {
    pub const MODE: usize = 0;
    pub const UID: (usize, usize) = (2, 120);
    pub const SIZE: (usize, usize) = (4, 108);
    pub const ACCESSED: (usize, usize) = (8, 140);
    pub const CHANGED: (usize, usize) = (12, 132);
    pub const MODIFIED: (usize, usize) = (16, 136);
    pub const DELETED: usize = 20;
    pub const GID: (usize, usize) = (24, 122);
    pub const LINKS: usize = 26;
    pub const SECTORS: usize = 28;
    pub const FLAGS: usize = 32;
    pub const POINTERS: usize = 40;
    pub const GENERATION: usize = 100;
    pub const ATTRIBUTES: usize = 104;
    pub const EXTRA_SIZE: usize = 128;
    pub const BORN: (usize, usize) = (144, 148);
}

/// In the order of their codes in directory entries, from 1.
pub const KINDS: [Kind; 7] = [
    Kind::File,
    Kind::Directory,
    Kind::CharDevice,
    Kind::BlockDevice,
    Kind::Fifo,
    Kind::Socket,
    Kind::Symlink,
];

/// The fields that we use. Writing them leaves all others as they were.
#[derive(Clone, Debug)]
pub struct Inode {
    pub ino: Ino,
    pub kind: Kind,
    pub mode: u16,
    pub uid: u32,
    pub gid: u32,
    pub links: u16,
    pub size: Bytes,
    /// Data, indirect and attribute blocks together.
    pub allocated: Bytes,
    pub flags: u32,
    pub generation: u32,
    pub accessed: Timestamp,
    pub changed: Timestamp,
    pub modified: Timestamp,
    /// In a free inode, this field holds the time of its deletion.
    pub next_orphan: u32,
    pub pointers: [u32; POINTERS],
    pub attribute_block: u32,
}

/// Where the fields of the inode in `slot` end, and its attributes may start.
pub fn fields_end(slot: &[u8]) -> usize {
    match slot.len() {
        BASE => BASE,
        len => len.min(BASE + usize::from(get16(slot, at::EXTRA_SIZE))),
    }
}

/// Whether `slot` has room for attributes after its fields.
pub fn holds_attributes(slot: &[u8]) -> bool {
    (BASE + 4..slot.len()).contains(&fields_end(slot)) && fields_end(slot).is_multiple_of(4)
}

pub fn is_linked(slot: &[u8]) -> bool {
    get16(slot, at::LINKS) != 0
}

/// Clears `slot` for a new file, and returns that file's generation.
pub fn renew(slot: &mut [u8], now: Timestamp) -> u32 {
    // Not simply the next: that may have been given out already, to a file that a crash has lost.
    let generation = get32(slot, at::GENERATION).wrapping_add(1 + now.nanoseconds);
    slot.fill(0);
    if slot.len() > BASE {
        put16(slot, at::EXTRA_SIZE, EXTRA);
        put_time(slot, at::BORN, now);
    }
    generation
}

/// The high part has two more bits of seconds, below the nanoseconds.
fn get_time(slot: &[u8], (low, high): (usize, usize)) -> Timestamp {
    let high = if high + 4 <= fields_end(slot) {
        get32(slot, high)
    } else {
        0
    };
    Timestamp {
        seconds: i64::from(get32(slot, low) as i32) + (i64::from(high & 3) << 32),
        nanoseconds: (high >> 2).min(999_999_999),
    }
}

fn put_time(slot: &mut [u8], (low, high): (usize, usize), time: Timestamp) {
    let wide = high + 4 <= fields_end(slot);
    let latest = i64::from(i32::MAX) + if wide { 3 << 32 } else { 0 };
    let seconds = time.seconds.clamp(i32::MIN.into(), latest);
    put32(slot, low, seconds as u32);
    if wide {
        let epoch = ((seconds - i64::from(seconds as i32)) >> 32) as u32;
        put32(slot, high, time.nanoseconds.min(999_999_999) << 2 | epoch);
    }
}

impl Inode {
    pub fn new(ino: Ino, kind: Kind, generation: u32, now: Timestamp) -> Self {
        Self {
            ino,
            kind,
            mode: 0,
            uid: 0,
            gid: 0,
            links: 0,
            size: Bytes::ZERO,
            allocated: Bytes::ZERO,
            flags: 0,
            generation,
            accessed: now,
            changed: now,
            modified: now,
            next_orphan: 0,
            pointers: [0; POINTERS],
            attribute_block: 0,
        }
    }

    pub fn read(ino: Ino, slot: &[u8]) -> Result<Self> {
        let mode = get16(slot, at::MODE);
        let kind = (KINDS
            .into_iter()
            .find(|kind| kind.mode_bits() == mode & !0o7777))
        .ok_or_else(|| damaged!("{ino} is of no known type"))?;
        let flags = get32(slot, at::FLAGS);
        ensure!(
            flags & EXT4_MAPPING == 0,
            damaged!("{ino} has flags of ext4")
        );
        let id = |(low, high)| u32::from(get16(slot, low)) | u32::from(get16(slot, high)) << 16;
        let high_size = if kind == Kind::File {
            get32(slot, at::SIZE.1)
        } else {
            0
        };
        Ok(Self {
            ino,
            kind,
            mode: mode & 0o7777,
            uid: id(at::UID),
            gid: id(at::GID),
            links: get16(slot, at::LINKS),
            size: Bytes(u64::from(get32(slot, at::SIZE.0)) | u64::from(high_size) << 32),
            allocated: Bytes(512) * get32(slot, at::SECTORS).into(),
            flags,
            generation: get32(slot, at::GENERATION),
            accessed: get_time(slot, at::ACCESSED),
            changed: get_time(slot, at::CHANGED),
            modified: get_time(slot, at::MODIFIED),
            next_orphan: get32(slot, at::DELETED),
            pointers: std::array::from_fn(|index| get32(slot, at::POINTERS + 4 * index)),
            attribute_block: get32(slot, at::ATTRIBUTES),
        })
    }

    pub fn write(&self, slot: &mut [u8]) {
        put16(slot, at::MODE, self.kind.mode_bits() | self.mode);
        for ((low, high), id) in [(at::UID, self.uid), (at::GID, self.gid)] {
            put16(slot, low, id as u16);
            put16(slot, high, (id >> 16) as u16);
        }
        put16(slot, at::LINKS, self.links);
        put32(slot, at::SIZE.0, self.size.0 as u32);
        put32(slot, at::SIZE.1, (self.size.0 >> 32) as u32);
        put32(slot, at::SECTORS, (self.allocated.0 / 512) as u32);
        put32(slot, at::FLAGS, self.flags);
        put32(slot, at::GENERATION, self.generation);
        put_time(slot, at::ACCESSED, self.accessed);
        put_time(slot, at::CHANGED, self.changed);
        put_time(slot, at::MODIFIED, self.modified);
        put32(slot, at::DELETED, self.next_orphan);
        for (index, pointer) in self.pointers.into_iter().enumerate() {
            put32(slot, at::POINTERS + 4 * index, pointer);
        }
        put32(slot, at::ATTRIBUTES, self.attribute_block);
    }

    /// Whether `pointers` are that, and not a link's text or a device's number.
    pub fn has_blocks(&self) -> bool {
        match self.kind {
            Kind::File | Kind::Directory => true,
            Kind::Symlink => self.size.as_usize() >= INLINE_LINK,
            _ => false,
        }
    }

    pub fn device(&self) -> u32 {
        match (self.kind, self.pointers) {
            (Kind::CharDevice | Kind::BlockDevice, [0, wide, ..]) => wide,
            (Kind::CharDevice | Kind::BlockDevice, [narrow, ..]) => narrow & 0xFFFF,
            _ => 0,
        }
    }

    pub fn set_device(&mut self, device: u32) {
        self.pointers[usize::from(device > 0xFFFF)] = device;
    }

    /// Notes that the content changed.
    pub fn touch(&mut self, now: Timestamp) {
        (self.modified, self.changed) = (now, now);
    }

    /// Takes away the rights that running the file would give.
    pub fn drop_privileges(&mut self) {
        let group_runs_it = self.mode & 0o010 != 0;
        self.mode &= !(SET_USER | if group_runs_it { SET_GROUP } else { 0 });
    }

    pub fn check_mutable(&self) -> Result {
        let error = Error::NotPermitted("the file is marked immutable");
        ensure!(self.flags & IMMUTABLE == 0, error);
        Ok(())
    }

    /// Whether what it has now may be changed or removed.
    pub fn check_rewritable(&self) -> Result {
        let error = Error::NotPermitted("the file is marked append-only");
        ensure!(self.flags & APPEND_ONLY == 0, error);
        self.check_mutable()
    }
}
