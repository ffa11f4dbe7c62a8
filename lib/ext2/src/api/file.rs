//! An open file or directory.

use std::fmt;
use std::ops::Range;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Mutex};

use units::Bytes;

use crate::disk::inode::Inode;
use crate::engine::{Chore, Engine, State};
use crate::error::ensure;
use crate::tx::{Attempt, Tx};
use crate::{Access, Cursor, Entry, Error, Ino, Kind, Result, Stat, User, lock};

/// The most that one transaction reads or writes, so that the lock is never held for long.
const READ_STEP: usize = 1 << 20;
const WRITE_STEP: usize = 256 << 10;

/// An open file or directory. Clones share it, and dropping the last never waits for the disk.
#[derive(Clone)]
pub struct File(Arc<Handle>);

struct Handle {
    engine: Arc<Engine>,
    ino: Ino,
    access: Access,
    privileged: bool,
    reader: Mutex<Reader>,
    written: AtomicU64,
}

/// Tells sequential reading from random, in blocks of the file.
#[derive(Default)]
struct Reader {
    /// Where the last read ended.
    position: u64,
    /// How far ahead to read. It doubles with each read that follows the last.
    window: u64,
    /// Where reading ahead has got to.
    requested: u64,
}

impl Reader {
    /// Notes a read of `blocks`, and returns the pieces that are worth reading ahead.
    fn advance(&mut self, blocks: Range<u64>, most: u64) -> Vec<Range<u64>> {
        let len = blocks.end - blocks.start;
        // Reads that several threads serve arrive a little out of order.
        let follows = blocks.start.abs_diff(self.position) <= (self.window / 2).max(1);
        if !follows {
            *self = Self {
                position: blocks.end,
                ..Self::default()
            };
            return Vec::new();
        }
        self.position = blocks.end;
        self.window = (2 * self.window.max(len)).min(most);
        self.requested = self.requested.max(blocks.end);
        let piece = self.window.div_ceil(2);
        let mut pieces = Vec::new();
        while self.requested + piece <= blocks.end + self.window && piece > 0 {
            pieces.push(self.requested..self.requested + piece);
            self.requested += piece;
        }
        pieces
    }
}

impl File {
    pub(super) fn open(
        engine: &Arc<Engine>,
        state: &mut State,
        ino: Ino,
        access: Access,
        user: &User,
    ) -> Self {
        state.open.entry(ino).or_default().count += 1;
        Self(Arc::new(Handle {
            engine: engine.clone(),
            ino,
            access,
            privileged: user.is_root(),
            reader: Mutex::default(),
            written: AtomicU64::new(0),
        }))
    }

    pub(super) fn engine(&self) -> &Engine {
        &self.0.engine
    }

    pub(super) fn check_readable(&self) -> Result {
        ensure!(
            self.0.access.contains(Access::READ),
            Error::NotOpenFor("reading")
        );
        Ok(())
    }

    /// Begins an operation that changes the content, with this handle's rights.
    pub(super) fn begin_change(&self, tx: &mut Tx) -> Attempt<Inode> {
        ensure!(
            self.0.access.contains(Access::WRITE),
            Error::NotOpenFor("writing")
        );
        tx.privileged = self.0.privileged;
        let mut inode = tx.file_to_change(self.ino())?;
        if !self.0.privileged {
            inode.drop_privileges();
        }
        Ok(inode)
    }

    pub(super) fn change<T>(
        &self,
        mut operation: impl FnMut(&mut Tx, Inode) -> Attempt<T>,
    ) -> Result<T> {
        self.engine().change(|tx| {
            let inode = self.begin_change(tx)?;
            operation(tx, inode)
        })
    }

    /// Takes away what a change of the content must not keep: the file's capabilities, and its set-user
    /// and set-group bits unless both the opener and the writer are privileged.
    ///
    /// If there is nothing to take, this does not wait for a commit.
    pub fn drop_privileges(&self, is_writer_privileged: bool) -> Result {
        let stripped = |tx: &mut Tx| -> Attempt<Inode> {
            let mut inode = self.begin_change(tx)?;
            if !is_writer_privileged {
                inode.drop_privileges();
            }
            Ok(inode)
        };
        let has_any = self.engine().inspect(|tx| {
            let inode = stripped(tx)?;
            Ok(inode.mode != tx.inode(inode.ino)?.mode || tx.has_capabilities(&inode)?)
        })?;
        if has_any {
            self.engine().change(|tx| {
                let mut inode = stripped(tx)?;
                tx.drop_capabilities(&mut inode)?;
                inode.changed = tx.now;
                tx.put(&inode)
            })?;
        }
        Ok(())
    }

    pub fn ino(&self) -> Ino {
        self.0.ino
    }

    pub fn stat(&self) -> Result<Stat> {
        self.engine().inspect(|tx| {
            let inode = tx.inode(self.ino())?;
            tx.stat(&inode)
        })
    }

    /// Up to `limit` of a directory's names, without `.` and `..`. None means that it has ended.
    ///
    /// A name that is there during the whole listing comes exactly once.
    pub fn list(&self, from: Cursor, limit: usize) -> Result<Vec<Entry>> {
        self.check_readable()?;
        self.engine().inspect(|tx| {
            let inode = tx.inode(self.ino())?;
            ensure!(inode.kind == Kind::Directory, Error::NotDirectory);
            tx.list(&inode, from, limit)
        })
    }

    /// Fills `buffer`, or as much of it as the file has, and says how much that was.
    pub fn read(&self, offset: Bytes, buffer: &mut [u8]) -> Result<usize> {
        self.check_readable()?;
        let engine = self.engine();
        let step = READ_STEP.min(engine.limits.cache * engine.geometry.block_size / 4);
        let mut done = 0;
        for piece in buffer.chunks_mut(step) {
            let offset = offset + Bytes(done as u64);
            self.read_ahead(offset, Bytes::of(piece));
            let count = engine.inspect(|tx| {
                let inode = tx.regular_file(self.ino())?;
                tx.read(&inode, offset, piece)
            })?;
            done += count;
            if count < piece.len() {
                break;
            }
        }
        Ok(done)
    }

    fn read_ahead(&self, offset: Bytes, len: Bytes) {
        let engine = self.engine();
        let first = engine.geometry.block_at(offset);
        let blocks = first..first + engine.geometry.blocks_for(len);
        let pieces = lock(&self.0.reader).advance(blocks, engine.limits.read_ahead as u64);
        for piece in pieces {
            engine.add_chore(&mut engine.state(), Chore::ReadAhead(self.ino(), piece));
        }
    }

    /// Says how much was written, which is less than all only if the rest would give an error.
    pub fn write(&self, offset: Bytes, data: &[u8]) -> Result<usize> {
        Ok(self.write_steps(Some(offset), data)?.1)
    }

    /// Writes at the end, and returns the offset after it and how much was written.
    ///
    /// No other write comes between the bytes of an append of up to 256 KiB.
    pub fn append(&self, data: &[u8]) -> Result<(Bytes, usize)> {
        self.write_steps(None, data)
    }

    fn write_steps(&self, offset: Option<Bytes>, data: &[u8]) -> Result<(Bytes, usize)> {
        let geometry = &self.engine().geometry;
        let (mut done, mut step) = (0, WRITE_STEP);
        loop {
            let piece = &data[done..data.len().min(done + step)];
            let outcome = self.change(|tx, mut inode| {
                let start = offset.map_or(inode.size, |offset| offset + Bytes(done as u64));
                if start != inode.size {
                    inode.check_rewritable()?;
                }
                if !piece.is_empty() {
                    tx.write(&mut inode, start, piece)?;
                    inode.touch(tx.now);
                    tx.put(&inode)?;
                }
                Ok(start + Bytes::of(piece))
            });
            match outcome {
                Ok(end) => {
                    done += piece.len();
                    let blocks = geometry.blocks_for(Bytes::of(piece));
                    let written = self.0.written.fetch_add(blocks, Ordering::Relaxed);
                    self.engine().throttle(self.ino(), written + blocks)?;
                    if done == data.len() {
                        return Ok((end, done));
                    }
                }
                Err(Error::NoSpace { .. }) if piece.len() > geometry.block_size => {
                    step = piece.len().next_power_of_two() / 2;
                }
                Err(error) if done == 0 => return Err(error),
                Err(_) => return Ok((self.stat()?.size, done)),
            }
        }
    }

    /// Sets the size. What is added reads as zeros and takes no space.
    pub fn truncate(&self, size: Bytes) -> Result {
        let (cuts_block, unfinished) = self.change(|tx, mut inode| {
            inode.check_rewritable()?;
            inode.touch(tx.now);
            let unit = tx.class_of(&inode)?.unit();
            let cuts_block = size < inode.size && !size.is_multiple_of(tx.geometry.bytes(unit));
            Ok((cuts_block, tx.resize(inode, size)?))
        })?;
        if unfinished {
            self.engine().trim(self.ino())?;
        }
        if cuts_block {
            // The rest of a large block must leave limbo before the file can grow into it again.
            // Linux expects zeros after the end, but until the commit that data is still the file's.
            self.engine().commit()?;
            self.change(|tx, inode| tx.clear(&inode, inode.size..Bytes(u64::MAX)))?;
        }
        Ok(())
    }

    /// Makes all that was done before durable, to this file and to all others.
    pub fn sync(&self) -> Result {
        self.engine().commit()
    }
}

impl fmt::Debug for File {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("File").field(&self.ino()).finish()
    }
}

impl Drop for Handle {
    fn drop(&mut self) {
        let mut state = self.engine.state();
        let Some(opened) = state.open.get_mut(&self.ino) else {
            return;
        };
        opened.count -= 1;
        if opened.count > 0 {
            return;
        }
        state.space.replace_growing(self.ino, None);
        if state
            .open
            .remove(&self.ino)
            .is_some_and(|opened| opened.is_removed)
        {
            self.engine.add_chore(&mut state, Chore::Reap(self.ino));
        }
    }
}
