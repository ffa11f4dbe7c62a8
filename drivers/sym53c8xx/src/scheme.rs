//! The raw disk scheme: an entry for each disk, named by its SCSI ID, for root alone.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use platform::{Caller, Entry, Errno, Kind, OpenFlags, Result, Scheme, Stat};
use units::Bytes;

use crate::Drive;

/// `ENOLCK`, with which Redox's other disk drivers refuse a second opener.
const TAKEN: Errno = Errno(37);

pub struct Disks(Vec<Arc<Shared>>);

struct Shared {
    drive: Drive,
    taken: AtomicBool,
}

/// A disk, or without one the directory.
pub struct Open {
    disk: Option<Arc<Shared>>,
    /// Whoever may read or write has the disk alone.
    access: OpenFlags,
}

impl Disks {
    pub fn new(drives: impl IntoIterator<Item = Drive>) -> Self {
        let share = |drive| {
            let taken = AtomicBool::new(false);
            Arc::new(Shared { drive, taken })
        };
        Self(drives.into_iter().map(share).collect())
    }

    pub fn drives(&self) -> impl Iterator<Item = &Drive> {
        self.0.iter().map(|disk| &disk.drive)
    }
}

fn name(drive: &Drive) -> String {
    drive.target().to_string()
}

fn inode(drive: &Drive) -> u64 {
    u64::from(drive.target().id()) + 2
}

/// How many of `wanted` bytes from `offset` lie on the disk.
fn within(drive: &Drive, offset: u64, wanted: usize) -> usize {
    drive.size().0.saturating_sub(offset).min(wanted as u64) as usize
}

impl Open {
    fn drive(&self, need: OpenFlags) -> Result<&Drive> {
        let disk = self.disk.as_ref().ok_or(Errno::IS_DIRECTORY)?;
        (self.access.contains(need).then_some(&disk.drive)).ok_or(Errno::BAD_HANDLE)
    }
}

impl Drop for Open {
    fn drop(&mut self) {
        if let Some(disk) = self.disk.as_ref().filter(|_| !self.access.is_empty()) {
            disk.taken.store(false, SeqCst);
        }
    }
}

impl Scheme for Disks {
    type Open = Open;

    fn open(&self, caller: Caller, path: &str, flags: OpenFlags, _: u16) -> Result<Open> {
        let access = flags & (OpenFlags::READ | OpenFlags::WRITE);
        let writes = access.contains(OpenFlags::WRITE);
        if caller.uid != 0 {
            return Err(Errno::ACCESS);
        }
        if path.is_empty() {
            let directory = Open { disk: None, access };
            return (!writes).then_some(directory).ok_or(Errno::IS_DIRECTORY);
        }
        let disk = self.0.iter().find(|disk| name(&disk.drive) == path);
        let disk = disk.ok_or(Errno::NOT_FOUND)?;
        if flags.contains(OpenFlags::DIRECTORY) {
            Err(Errno::NOT_DIRECTORY)
        } else if writes && disk.drive.identity().write_protected {
            Err(Errno::READ_ONLY)
        } else if !access.is_empty() && disk.taken.swap(true, SeqCst) {
            Err(TAKEN)
        } else {
            let disk = Some(Arc::clone(disk));
            Ok(Open { disk, access })
        }
    }

    fn stat(&self, open: &Open) -> Result<Stat> {
        let directory = Stat {
            kind: Kind::Directory,
            inode: 1,
            mode: 0o500,
            links: 1,
            ..Stat::default()
        };
        let Some(Shared { drive, .. }) = open.disk.as_deref() else {
            return Ok(directory);
        };
        let identity = drive.identity();
        Ok(Stat {
            kind: Kind::File,
            inode: inode(drive),
            mode: if identity.write_protected {
                0o400
            } else {
                0o600
            },
            size: identity.size(),
            allocated: identity.size(),
            block_size: identity.sector_size,
            ..directory
        })
    }

    fn path(&self, open: &Open) -> Result<String> {
        Ok((open.disk.as_ref()).map_or_else(String::new, |disk| name(&disk.drive)))
    }

    fn list(&self, open: &Open, from: u64) -> Result<Vec<Entry>> {
        if open.disk.is_some() {
            return Err(Errno::NOT_DIRECTORY);
        }
        let entries = self.drives().zip(1..).map(|(drive, next)| Entry {
            name: name(drive),
            kind: Kind::File,
            inode: inode(drive),
            next,
        });
        Ok(entries.filter(|entry| entry.next > from).collect())
    }

    fn read(&self, open: &Open, offset: u64, buffer: &mut [u8]) -> Result<usize> {
        let drive = open.drive(OpenFlags::READ)?;
        let size = within(drive, offset, buffer.len());
        if size > 0 {
            let outcome = drive.read(Bytes(offset), &mut buffer[..size]);
            outcome.map_err(|error| drive.errno(error))?;
        }
        Ok(size)
    }

    fn write(&self, _: Caller, open: &Open, offset: u64, data: &[u8]) -> Result<usize> {
        let drive = open.drive(OpenFlags::WRITE)?;
        let size = within(drive, offset, data.len());
        if size == 0 && !data.is_empty() {
            return Err(Errno::NO_SPACE);
        }
        let outcome = drive.write(Bytes(offset), &data[..size]);
        outcome.map(|()| size).map_err(|error| drive.errno(error))
    }

    fn sync(&self, open: &Open) -> Result<()> {
        let drive = open.drive(OpenFlags::empty())?;
        drive.flush().map_err(|error| drive.errno(error))
    }
}
