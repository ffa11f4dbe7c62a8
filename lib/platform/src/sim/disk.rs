//! What kills and power cuts do to image files. Each is a drive with a write cache.

use std::collections::{BTreeMap, BTreeSet};
use std::fs::File;
use std::io;
use std::os::unix::fs::{FileExt, MetadataExt};

use units::Bytes;

use super::process::{self, Pid};
use super::with;

/// A power cut keeps or loses so much as a whole.
const SECTOR: usize = 512;

/// By device and inode.
#[derive(Default)]
pub struct Table(BTreeMap<(u64, u64), Disk>);

struct Disk {
    /// It shares the lock of its latest writer.
    file: File,
    writer: Pid,
    /// For each write since the last flush, its offset and what it replaced.
    undo: Vec<(u64, Vec<u8>)>,
}

impl Table {
    pub fn release_all_of(&self, pid: Pid) {
        for disk in self.0.values().filter(|disk| disk.writer == pid) {
            disk.file.unlock().expect("the image is open");
        }
    }

    pub fn lose_caches(&mut self, random: &mut fastrand::Rng) {
        for disk in self.0.values_mut() {
            disk.lose_cache(random).expect("the image can be written");
        }
    }
}

impl Disk {
    /// Each write is kept, lost or torn. A sector ends up with the latest content that is kept.
    fn lose_cache(&mut self, random: &mut fastrand::Rng) -> io::Result<()> {
        let mut settled = BTreeSet::new();
        for (start, old) in self.undo.drain(..).rev() {
            let share_kept = [0.0, 0.5, 1.0][random.usize(..3)];
            for (offset, sector) in (start..).step_by(SECTOR).zip(old.chunks(SECTOR)) {
                if random.f32() < share_kept {
                    settled.insert(offset);
                } else if !settled.contains(&offset) {
                    self.file.write_all_at(sector, offset)?;
                }
            }
        }
        Ok(())
    }
}

fn key(file: &File) -> io::Result<(u64, u64)> {
    file.metadata().map(|it| (it.dev(), it.ino()))
}

/// What an earlier writer has left in the drive's cache stays there.
pub fn opened_for_writing(file: &File) -> io::Result<()> {
    let (key, file, writer) = (key(file)?, file.try_clone()?, process::id());
    with(|world| {
        let last = world.disks.0.remove(&key);
        let undo = last.map(|disk| disk.undo).unwrap_or_default();
        world.disks.0.insert(key, Disk { file, writer, undo });
    });
    Ok(())
}

fn with_undo(file: &File, change: impl FnOnce(&mut Vec<(u64, Vec<u8>)>)) -> io::Result<()> {
    let key = key(file)?;
    with(|world| (world.disks.0.get_mut(&key)).map(|disk| change(&mut disk.undo)));
    Ok(())
}

pub fn before_write(file: &File, at: Bytes, size: usize) -> io::Result<()> {
    let mut old = vec![0; size];
    file.read_exact_at(&mut old, at.0)?;
    with_undo(file, |undo| undo.push((at.0, old)))
}

pub fn flush(file: &File) -> io::Result<()> {
    with_undo(file, Vec::clear)
}
