use std::ops::Deref;
use std::sync::{Arc, Mutex};

use platform::{Errno, Handle, Namespace, OpenFlags, Stat, lock};
use qasd_api::Demand;
use units::{Bytes, Time};

use crate::protocol::{Client, DRAFT, Identity};
use crate::{Error, Playback, Recording, Result};

/// The most that one read or write with a deadline moves.
pub const LONGEST_WITH_DEADLINE: Bytes = Bytes::kib(512);

/// A block size with which a file of this size streams well and wastes little, if the volume's own
/// will not do. There are only three, since each takes allocation groups of its own.
pub fn block_size_for(size: Bytes) -> Option<Bytes> {
    let choices = [Bytes::mib(4), Bytes::kib(512), Bytes::kib(64)];
    choices.into_iter().find(|&block| size >= block * 3)
}

/// An open file or directory. Calls on one wait for each other, so give each thread its own.
///
/// After a restart of dropsfs it goes on, if it still has its name and all its changes were synced.
pub struct File {
    pub(crate) origin: Origin,
    state: Mutex<State>,
}

struct State {
    handle: Arc<Handle>,
    unsynced: bool,
}

/// All that it takes to open a file again.
pub(crate) struct Origin {
    namespace: Namespace,
    path: String,
    flags: OpenFlags,
    identity: Identity,
}

impl Origin {
    pub fn reopen(&self) -> Result<Handle> {
        let once = OpenFlags::CREATE | OpenFlags::EXCLUSIVE | OpenFlags::TRUNCATE;
        let handle = self.namespace.reopen(&self.path, self.flags - once)?;
        match handle.identify()? == self.identity {
            true => Ok(handle),
            false => Err(Errno::NOT_FOUND.into()),
        }
    }
}

impl File {
    pub(crate) fn open(
        namespace: &Namespace,
        path: &str,
        flags: OpenFlags,
        mode: u16,
    ) -> Result<Self> {
        let handle = Arc::new(namespace.open_with_mode(path, flags, mode)?);
        let unsynced = flags.intersects(OpenFlags::CREATE | OpenFlags::TRUNCATE);
        Ok(Self {
            origin: Origin {
                namespace: namespace.clone(),
                path: path.to_owned(),
                flags,
                identity: handle.identify()?,
            },
            state: Mutex::new(State { handle, unsynced }),
        })
    }

    /// Fills `buffer`, or as much of it as there is before the end.
    pub fn read_at(&self, offset: Bytes, buffer: &mut [u8]) -> Result<usize> {
        self.with_handle(|handle| Ok(handle.read_at(offset.0, buffer)?))
    }

    /// Writes all of `data`.
    pub fn write_at(&self, offset: Bytes, data: &[u8]) -> Result<()> {
        self.change(|handle| Ok(handle.write_at(offset.0, data)?))
    }

    /// As [`read_at`](Self::read_at), but done by a moment of [`platform::clock`], or else
    /// [refused](Error::DeadlineRefused) (Reuther 2006, 4.3.2).
    ///
    /// Block lists that are not in the cache are read first, as best effort. The acceptance test
    /// gets the time that is then left.
    ///
    /// ```
    /// use dropsfs_api::Error;
    /// use platform::clock;
    /// use std::time::Duration;
    /// use units::Bytes;
    /// # mod scratch { include!(concat!(env!("CARGO_MANIFEST_DIR"), "/tests/scratch/mod.rs")); }
    /// # let (_folder, namespace) = scratch::start()?;
    /// # let dropsfs = dropsfs_api::Dropsfs::new(&namespace);
    ///
    /// let (index, mut entry) = (dropsfs.create("dropsfs:/index")?, [0; 5]);
    /// index.write_at(Bytes(4000), b"entry")?;
    /// index.read_by(clock::now() + Duration::from_secs(10), Bytes(4000), &mut entry)?;
    /// assert_eq!(&entry, b"entry");
    ///
    /// let too_soon = clock::now() + Duration::from_millis(1);
    /// assert_eq!(index.read_by(too_soon, Bytes(4000), &mut entry), Err(Error::DeadlineRefused));
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn read_by(&self, deadline: Time, offset: Bytes, buffer: &mut [u8]) -> Result<usize> {
        let size = short_enough(buffer)?.len();
        let data = self.with_handle(|handle| handle.read_by(offset, size, deadline))?;
        let size = data.len().min(buffer.len());
        buffer[..size].copy_from_slice(&data[..size]);
        Ok(size)
    }

    /// As [`read_by`](Self::read_by), for writing. The disk has the data by the deadline, and
    /// [`sync`](Self::sync) makes it durable.
    ///
    /// Says how much was written. That is less than all only where the data spans several pieces of
    /// the disk, and there was no time for the later ones.
    pub fn write_by(&self, deadline: Time, offset: Bytes, data: &[u8]) -> Result<usize> {
        let data = short_enough(data)?;
        self.change(|handle| handle.write_by(offset, data.to_vec().into(), deadline))
    }

    /// Makes all that was done before durable.
    pub fn sync(&self) -> Result<()> {
        self.run(|state| {
            state.handle.sync()?;
            state.unsynced = false;
            Ok(())
        })
    }

    pub fn stat(&self) -> Result<Stat> {
        self.with_handle(|handle| Ok(handle.stat()?))
    }

    /// What is added reads as zeros, and takes no space.
    pub fn set_size(&self, size: Bytes) -> Result<()> {
        self.change(|handle| Ok(handle.set_size(size.0)?))
    }

    /// Sets the size of the pieces in which an empty file will be stored, and so of the requests with
    /// which it can be streamed: a power of two up to 4 MiB. A directory hands its own down.
    pub fn set_block_size(&self, size: Bytes) -> Result<()> {
        self.change(|handle| handle.set_block_size(size))
    }

    /// Keeps its reads and writes best effort, so that they take no reservation from a rule.
    pub fn ignore_rules(&self) -> Result<()> {
        self.with_handle(Client::ignore_rules)
    }

    /// For owners, modes, times and mappings. It does not outlive a restart.
    pub fn handle(&self) -> Arc<Handle> {
        Arc::clone(&lock(&self.state).handle)
    }

    /// Asks for admission of a stream that reads the file, as long as it is now. The stream is still
    /// to be [started](crate::Stream::start).
    ///
    /// A variable rate needs the `buffer` that `drops buffer` works out, and a client that lets the
    /// lead time pass after the first period begins.
    pub fn play(self, demand: &Demand) -> Result<Playback> {
        Playback::admit(self, demand)
    }

    /// Asks for admission of a stream that writes the file, which must be empty. The stream is still
    /// to be [started](crate::Stream::start).
    ///
    /// The file is made durable, and the space for `limit` bytes is claimed now. Without one, the
    /// recording claims ahead as it goes, until the volume is full. What is not used comes back.
    pub fn record(self, demand: &Demand, limit: Option<Bytes>) -> Result<Recording> {
        Recording::admit(self, demand, limit)
    }

    /// Repeats `action` after a restart, unless that may have lost earlier changes.
    fn run<T>(&self, mut action: impl FnMut(&mut State) -> Result<T>) -> Result<T> {
        let mut state = lock(&self.state);
        let attempt = |is_repeat| {
            if is_repeat && (state.unsynced || self.origin.flags == DRAFT) {
                return Ok(None);
            } else if is_repeat {
                state.handle = Arc::new(self.origin.reopen()?);
            }
            action(&mut state).map(Some)
        };
        platform::across_restarts(attempt, Error::errno)?.ok_or(Error::ChangesLost)
    }

    pub(crate) fn with_handle<T>(&self, mut action: impl FnMut(&Handle) -> Result<T>) -> Result<T> {
        self.run(|state| action(&state.handle))
    }

    fn change<T>(&self, action: impl Fn(&Handle) -> Result<T>) -> Result<T> {
        self.run(|state| {
            let outcome = action(&state.handle);
            // An append that may have been done must not be done twice.
            let is_repeatable = !self.origin.flags.contains(OpenFlags::APPEND);
            state.unsynced |=
                !(is_repeatable && matches!(outcome, Err(Error::System(Errno::STALE))));
            outcome
        })
    }
}

/// A new file that has no name yet. Unless it is [published](Self::publish), nothing is left of it,
/// however its writer or the system ends.
///
/// ```
/// # mod scratch { include!(concat!(env!("CARGO_MANIFEST_DIR"), "/tests/scratch/mod.rs")); }
/// # let (_folder, namespace) = scratch::start()?;
/// # let dropsfs = dropsfs_api::Dropsfs::new(&namespace);
/// let draft = dropsfs.draft("dropsfs:/", 0o644)?;
/// draft.write_at(units::Bytes::ZERO, b"all or nothing")?;
/// assert!(dropsfs.stat("dropsfs:/note").is_err());
/// draft.publish("dropsfs:/note")?;
/// assert_eq!(dropsfs.stat("dropsfs:/note")?.size, 14);
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
pub struct Draft(pub(crate) File);

impl Draft {
    /// Gives it a name, in place of any file that has this one, and returns once all is durable.
    pub fn publish(self, path: &str) -> Result<()> {
        self.with_handle(|handle| Ok(handle.rename(path)?))?;
        self.sync()
    }
}

impl Deref for Draft {
    type Target = File;

    fn deref(&self) -> &File {
        &self.0
    }
}

fn short_enough(data: &[u8]) -> Result<&[u8]> {
    match Bytes::of(data) {
        size if size <= LONGEST_WITH_DEADLINE => Ok(data),
        size => Err(Error::Invalid(format!(
            "{size} is too much for one deadline; ask for up to {LONGEST_WITH_DEADLINE}, or use a stream"
        ))),
    }
}
