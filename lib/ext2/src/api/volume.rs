//! A mounted volume, and its names.

use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use units::{Bytes, Time};

use crate::disk::group::Class;
use crate::disk::inode::Inode;
use crate::engine::Engine;
use crate::error::ensure;
use crate::tx::{Attempt, Tx};
use crate::{Access, BlockDevice, Changes, Error, File, Ino, Kind, Result, Stat, User};

#[derive(Clone, Debug)]
pub struct MountOptions {
    pub read_only: bool,
    /// The memory for cached blocks and their I/O. At least 1 MiB is used.
    pub cache: Bytes,
    /// How long a change may wait for its commit to start.
    pub commit_interval: Duration,
    /// Threads that read ahead, write behind and commit. With none, the disk is used only within
    /// calls, and changes wait for a sync or for the cache to fill.
    pub helpers: usize,
}

impl Default for MountOptions {
    fn default() -> Self {
        Self {
            read_only: false,
            cache: Bytes::mib(64),
            commit_interval: Duration::from_secs(5),
            helpers: 8,
        }
    }
}

/// What to create. Without a `block_size`, it has its directory's.
#[derive(Clone, Copy, Debug)]
pub enum New<'a> {
    File { block_size: Option<Bytes> },
    Directory { block_size: Option<Bytes> },
    Symlink(&'a [u8]),
    Fifo,
    Socket,
    CharDevice(u32),
    BlockDevice(u32),
}

impl New<'_> {
    pub const FILE: Self = Self::File { block_size: None };
    pub const DIRECTORY: Self = Self::Directory { block_size: None };

    pub fn kind(self) -> Kind {
        match self {
            Self::File { .. } => Kind::File,
            Self::Directory { .. } => Kind::Directory,
            Self::Symlink(_) => Kind::Symlink,
            Self::Fifo => Kind::Fifo,
            Self::Socket => Kind::Socket,
            Self::CharDevice(_) => Kind::CharDevice,
            Self::BlockDevice(_) => Kind::BlockDevice,
        }
    }
}

/// Whether a rename may replace a file that has the new name.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Replace {
    Yes,
    No,
}

#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Usage {
    /// The volume's own, and so the smallest that a file can have.
    pub block_size: Bytes,
    pub size: Bytes,
    /// Neither used nor claimed.
    pub free: Bytes,
    /// What others than root can still write: less root's blocks, and the block lists that it takes.
    pub available: Bytes,
    /// Promised to recordings, and not yet part of a file.
    pub claimed: Bytes,
    pub inodes: u32,
    pub free_inodes: u32,
    pub journaled: bool,
    /// Why nothing can be changed.
    pub read_only: Option<String>,
}

/// A part of the volume that is in use for the data of files with one block size.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct AllocationGroup {
    pub start: Bytes,
    pub length: Bytes,
    pub block_size: Bytes,
}

/// A mounted volume. Dropping it unmounts it.
///
/// Each operation that takes a [`User`] checks that user's permissions. The caller walks paths, and
/// follows symbolic links. Each change to names is atomic, also across a power cut.
pub struct Volume {
    engine: Arc<Engine>,
}

impl Volume {
    /// Replays the journal and finishes what a power cut interrupted. A refusal writes nothing.
    pub fn mount(device: Arc<dyn BlockDevice>, options: &MountOptions) -> Result<Self> {
        let engine = Arc::new(Engine::mount(device, options)?);
        let volume = Self { engine };
        (0..options.helpers).try_for_each(|_| volume.engine.add_helper())?;
        Ok(volume)
    }

    /// Writes everything and leaves the volume clean, if no other call is still under way.
    /// Afterwards it is read-only.
    pub fn unmount(&self) -> Result {
        self.engine.dismiss_helpers();
        self.engine.unmount()
    }

    /// Makes all that was done before durable.
    pub fn sync(&self) -> Result {
        self.finish_deletions();
        self.commit()
    }

    /// As [`sync`](Self::sync), but the space of removed files may come free only later.
    pub fn commit(&self) -> Result {
        self.engine.commit()
    }

    /// Every change that was made before this moment is durable.
    pub fn durable_before(&self) -> Time {
        self.engine.durable_before()
    }

    /// As [`finish_deletions`](Self::finish_deletions), for one file.
    pub fn finish_deletion(&self, ino: Ino) {
        self.engine.finish_deletion(ino);
    }

    /// Returns once the files that have been removed and closed count as free space.
    pub fn finish_deletions(&self) {
        self.engine.finish_deletions();
    }

    /// Lets little pile up for the next commit, so that a sync is quick. Writers pay for that with
    /// smaller batches.
    pub fn keep_commits_small(&self, small: bool) {
        self.engine
            .limits
            .keeps_commits_small
            .store(small, Ordering::Relaxed);
    }

    pub fn usage(&self) -> Usage {
        let (state, geometry) = (self.engine.state(), &self.engine.geometry);
        let superblock = state.space.superblock();
        let free = state.space.free();
        let available = free.saturating_sub(superblock.reserved_blocks.get().into());
        Usage {
            block_size: geometry.bytes(1),
            size: geometry.bytes(geometry.blocks),
            free: geometry.bytes(free),
            available: geometry.bytes(available.saturating_sub(geometry.most_tables(available))),
            claimed: geometry.bytes(state.space.spoken_for()),
            inodes: geometry.inodes,
            free_inodes: superblock.free_inodes.get(),
            journaled: superblock.has(crate::disk::features::JOURNAL),
            read_only: state.read_only.clone(),
        }
    }

    pub fn allocation_groups(&self) -> Vec<AllocationGroup> {
        let (state, geometry) = (self.engine.state(), &self.engine.geometry);
        let describe = |zone| {
            let class = state
                .space
                .class(zone)
                .filter(|&class| class != Class::Structure)?;
            Some(AllocationGroup {
                start: geometry.bytes(geometry.zone(zone).start),
                length: geometry.bytes(geometry.zone(zone).len()),
                block_size: geometry.bytes(class.unit()),
            })
        };
        geometry
            .zones_from(geometry.zone_of(1))
            .filter_map(describe)
            .collect()
    }

    pub fn stat(&self, ino: Ino) -> Result<Stat> {
        self.engine.inspect(|tx| {
            let inode = tx.inode(ino)?;
            tx.stat(&inode)
        })
    }

    /// `name` may be `.` or `..`.
    pub fn lookup(&self, directory: Ino, name: &[u8], user: &User) -> Result<Stat> {
        self.engine.inspect(|tx| {
            let inode = tx.lookup((directory, name), user)?;
            tx.stat(&inode)
        })
    }

    /// Looks a name up and opens it with [`Access::NONE`], in one step. While the file is held so, its
    /// number goes to no other.
    pub fn lookup_open(&self, directory: Ino, name: &[u8], user: &User) -> Result<(File, Stat)> {
        self.engine.inspect(|tx| {
            let inode = tx.lookup((directory, name), user)?;
            let stat = tx.stat(&inode)?;
            let file = File::open(&self.engine, tx.state, inode.ino, Access::NONE, user);
            Ok((file, stat))
        })
    }

    pub fn read_link(&self, ino: Ino) -> Result<Vec<u8>> {
        self.engine.inspect(|tx| tx.read_link(ino))
    }

    /// Opens a file or a directory. With [`Access::NONE`], it only keeps it from being deleted.
    pub fn open(&self, ino: Ino, access: Access, user: &User) -> Result<File> {
        self.engine.inspect(|tx| {
            let inode = tx.inode(ino)?;
            if access.contains(Access::WRITE) {
                ensure!(inode.kind != Kind::Directory, Error::IsDirectory);
                tx.state.check_writable()?;
            }
            user.check(&inode, access)?;
            Ok(File::open(&self.engine, tx.state, ino, access, user))
        })
    }

    /// Keeps whatever has this number from being deleted, unless it is too late. It reads nothing.
    pub fn hold(&self, ino: Ino) -> Option<File> {
        let state = &mut self.engine.state();
        let is_safe = state.open.contains_key(&ino) || !state.is_being_freed(ino);
        is_safe.then(|| File::open(&self.engine, state, ino, Access::NONE, &User::ROOT))
    }

    /// `mode` is taken as it is: the caller applies any umask.
    pub fn create(
        &self,
        directory: Ino,
        name: &[u8],
        new: New,
        mode: u16,
        user: &User,
    ) -> Result<Stat> {
        self.change_one(user, |tx| tx.create((directory, name), new, mode, user))
    }

    /// Creates a file and opens it for reading and writing, whatever its `mode` allows.
    pub fn create_open(
        &self,
        directory: Ino,
        name: &[u8],
        block_size: Option<Bytes>,
        mode: u16,
        user: &User,
    ) -> Result<File> {
        self.engine.change(|tx| {
            tx.privileged = user.is_root();
            let inode = tx.create((directory, name), New::File { block_size }, mode, user)?;
            Ok(File::open(
                &self.engine,
                tx.state,
                inode.ino,
                Access::READ | Access::WRITE,
                user,
            ))
        })
    }

    /// As [`create_open`](Self::create_open), but the file has no name. Unless it is
    /// [given one](Self::give_name), it is deleted when it is closed, or after a power cut.
    pub fn create_unnamed(&self, directory: Ino, mode: u16, user: &User) -> Result<File> {
        self.engine.change(|tx| {
            tx.privileged = user.is_root();
            let ino = tx.create_unnamed(directory, mode, user)?.ino;
            tx.state.open.entry(ino).or_default().is_removed = true;
            let access = Access::READ | Access::WRITE;
            Ok(File::open(&self.engine, tx.state, ino, access, user))
        })
    }

    /// Names a `file` that has no name, in place of any other that has this one.
    pub fn give_name(&self, file: &File, to: (Ino, &[u8]), user: &User) -> Result {
        self.change_names(user, |tx| tx.give_name(file.ino(), to, user))
    }

    /// Gives a file one more name.
    pub fn link(&self, ino: Ino, directory: Ino, name: &[u8], user: &User) -> Result<Stat> {
        self.change_one(user, |tx| tx.link(ino, (directory, name), user))
    }

    pub fn change(&self, ino: Ino, changes: &Changes, user: &User) -> Result<Stat> {
        self.change_one(user, |tx| changes.apply(tx, ino, user))
    }

    /// Removes a name of anything but a directory. A file that is open lives on until it is closed.
    pub fn remove(&self, directory: Ino, name: &[u8], user: &User) -> Result {
        self.change_names(user, |tx| tx.remove((directory, name), false, user))
    }

    pub fn remove_directory(&self, directory: Ino, name: &[u8], user: &User) -> Result {
        self.change_names(user, |tx| tx.remove((directory, name), true, user))
    }

    /// `from` and `to` are each a directory and a name.
    pub fn rename(
        &self,
        from: (Ino, &[u8]),
        to: (Ino, &[u8]),
        replace: Replace,
        user: &User,
    ) -> Result {
        self.change_names(user, |tx| tx.rename(from, to, replace, user))
    }

    fn change_one(&self, user: &User, change: impl Fn(&mut Tx) -> Attempt<Inode>) -> Result<Stat> {
        self.engine.change(|tx| {
            tx.privileged = user.is_root();
            let inode = change(tx)?;
            tx.stat(&inode)
        })
    }

    /// Makes a change that may leave a file without a name, and then deletes that file.
    fn change_names(
        &self,
        user: &User,
        change: impl Fn(&mut Tx) -> Attempt<Option<Ino>>,
    ) -> Result {
        let doomed = self.engine.change(|tx| {
            tx.privileged = user.is_root();
            change(tx)
        })?;
        doomed.map_or(Ok(()), |ino| self.engine.trim(ino))
    }
}

impl Drop for Volume {
    fn drop(&mut self) {
        if let Err(error) = self.unmount() {
            log::error!("the volume was not unmounted cleanly: {error}");
        }
    }
}
