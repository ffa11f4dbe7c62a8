//! An open file, and the choice of path for its ordinary reads and writes.
//!
//! Every program's `read` and `write` arrives here, from `dropsfs:/` and from the mount alike.

use std::sync::{Arc, Mutex};

use dropsfs_api::inodes::{Kept, WriteFlags};
use dropsfs_api::losses::Seen;
use ext2::File;
use platform::lock;
use units::Bytes;

use super::{Inode, Store, range_at};
use crate::failure::Result;
use crate::rules::Streaming;

pub struct OpenFile {
    pub inode: Arc<Inode>,
    /// With the opener's rights.
    pub file: File,
    pub streaming: Streaming,
    seen: Mutex<Seen>,
}

impl OpenFile {
    pub fn new(store: &Arc<Store>, file: File, streaming: Streaming) -> Result<Self> {
        let inode = store.inode(file.ino())?;
        let seen = Mutex::new(lock(&store.losses).at_open(inode.identity));
        Ok(Self {
            inode,
            file,
            streaming,
            seen,
        })
    }

    /// Fills `data`, or as much of it as the file has, and says how much that was.
    pub fn read(&self, offset: Bytes, data: &mut [u8]) -> Result<usize> {
        let range = range_at(offset, data.len())?;
        self.inode.read(offset, data, |data| {
            let (size, mut done) = (self.file.stat()?.size, 0);
            if let Some((buffer, horizon)) = self.streaming.read_buffer(range, size)? {
                done = buffer.read(&self.inode, size, horizon, offset, data);
            }
            Ok(done
                + self
                    .file
                    .read(offset + Bytes(done as u64), &mut data[done..])?)
        })
    }

    /// Says how much was written, which is less than all only if the rest would give an error. On either
    /// path, that much has its space on the volume.
    pub fn write(&self, offset: Bytes, data: &[u8], flags: WriteFlags) -> Result<(usize, Kept)> {
        let inode = &self.inode;
        let _changing = inode.lock_changes();
        if data.is_empty() {
            return Ok((0, Kept::Cache));
        }
        self.file.drop_privileges(!flags.drops_privileges)?;
        let size = inode.stat()?.size;
        let range = range_at(if flags.appends { size } else { offset }, data.len())?;
        let (mut done, mut kept) = (0, Kept::Cache);

        if let Some(buffer) = self.streaming.write_buffer(range.clone())? {
            // What another buffer had is stored now, and as exposed as any cached change.
            let has_moved = inode.move_to(&buffer);
            done = buffer.write(inode, &self.file, range.start, data, range.start == size);
            if done == data.len() && !has_moved {
                kept = Kept::Buffer;
            }
        }
        if done < data.len() {
            let offset = range.start + Bytes(done as u64);
            match inode.write_cached(&self.file, offset, &data[done..]) {
                Ok(more) => done += more,
                Err(failure) if done == 0 => return Err(failure),
                Err(_) => {}
            }
        }
        inode.regions.show(range.start, &data[..done]);
        Ok((done, kept))
    }

    /// For each `close`. It starts what is buffered on its way, and does not wait for the disk.
    pub fn flush(&self, pid: u32) -> Result {
        if self.streaming.closing(pid) {
            self.seal();
        }
        let seen = *lock(&self.seen);
        Ok(lock(&self.inode.store.losses).at_close(self.inode.identity, seen)?)
    }

    /// Makes the file durable, and all that was done on the cached path.
    pub fn sync(&self) -> Result {
        let (inode, store) = (&self.inode, &self.inode.store);
        // A file that is synced after every few writes gains nothing from a buffer that it has no rule for.
        self.streaming.end_write_run();
        inode.regions.save()?;
        inode.flush();
        store.volume.commit()?;
        let mut seen = lock(&self.seen);
        Ok(lock(&store.losses).at_sync(inode.identity, &mut seen)?)
    }

    fn seal(&self) {
        if self.streaming.has_written() {
            (self.inode.buffer()).inspect(|buffer| buffer.seal_all_of(self.inode.identity));
        }
    }
}

impl Drop for OpenFile {
    fn drop(&mut self) {
        (self.streaming.last_read_buffer()).inspect(|buffer| buffer.release(&self.inode));
        self.seal();
    }
}
