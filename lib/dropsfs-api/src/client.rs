use platform::process::About;
use platform::{Entry, Errno, Handle, Namespace, OpenFlags, Stat, split_path};
use qasd_api::Demand;
use serde::{Deserialize, Serialize};
use units::Bytes;

use crate::protocol::{Client, DRAFT};
use crate::{Draft, Error, File, Playback, Recording, Result, SCHEME, names};

const ROOT: &str = "dropsfs:/";

/// What dropsfs tells of itself and its volume.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Status {
    pub service: About,
    /// Such as `disk:/0`.
    pub device: String,
    pub size: Bytes,
    /// Neither used nor claimed.
    pub free: Bytes,
    /// Promised to recordings, and not yet part of a file.
    pub claimed: Bytes,
    pub inodes: u32,
    pub free_inodes: u32,
    pub journaled: bool,
    /// Why nothing can be changed.
    pub read_only: Option<String>,
}

/// The running dropsfs.
pub fn about(namespace: &Namespace) -> Result<About> {
    Ok(Dropsfs::new(namespace).status()?.service)
}

/// The way to a system's volume. Paths are whole: `dropsfs:/a/b` or `/scheme/dropsfs/a/b`.
#[derive(Clone, Debug)]
pub struct Dropsfs {
    namespace: Namespace,
}

impl Dropsfs {
    pub fn new(namespace: &Namespace) -> Self {
        let namespace = namespace.clone();
        Self { namespace }
    }

    pub fn status(&self) -> Result<Status> {
        self.look(ROOT, OpenFlags::empty(), Client::status)
    }

    #[doc(hidden)]
    pub fn rules(&self) -> Result<crate::rules::RulesStatus> {
        self.handle(ROOT, OpenFlags::empty())?.rules()
    }

    /// Opens a file for reading.
    pub fn open(&self, path: &str) -> Result<File> {
        self.open_with(path, OpenFlags::READ, 0)
    }

    /// Opens a file for reading and writing, after making or emptying it.
    pub fn create(&self, path: &str) -> Result<File> {
        let flags = OpenFlags::READ | OpenFlags::WRITE | OpenFlags::CREATE | OpenFlags::TRUNCATE;
        self.open_with(path, flags, 0o644)
    }

    /// Makes a file that must not exist yet, and opens it for reading and writing.
    pub fn create_new(&self, path: &str) -> Result<File> {
        let flags = OpenFlags::READ | OpenFlags::WRITE | OpenFlags::CREATE | OpenFlags::EXCLUSIVE;
        self.open_with(path, flags, 0o644)
    }

    /// Makes a file that gets its name only when it is whole. It has the permission bits `mode`, and
    /// what else `directory` hands down.
    pub fn draft(&self, directory: &str, mode: u16) -> Result<Draft> {
        self.open_with(directory, DRAFT, mode).map(Draft)
    }

    /// `mode` holds the permission bits for what is created.
    pub fn open_with(&self, path: &str, flags: OpenFlags, mode: u16) -> Result<File> {
        File::open(&self.namespace, ours(path)?, flags, mode)
    }

    /// Asks for admission of a stream that reads a file. See [`File::play`].
    pub fn play(&self, path: &str, demand: &Demand) -> Result<Playback> {
        self.open(path)?.play(demand)
    }

    /// Asks for admission of a stream that writes a new file. See [`File::record`]. A refusal leaves
    /// no file behind.
    pub fn record(&self, path: &str, demand: &Demand, limit: Option<Bytes>) -> Result<Recording> {
        let recording = self.create_new(path)?.record(demand, limit);
        recording.inspect_err(|_| _ = self.remove_file(path))
    }

    /// Of what a symbolic link leads to.
    pub fn stat(&self, path: &str) -> Result<Stat> {
        self.look(path, OpenFlags::empty(), |handle| Ok(handle.stat()?))
    }

    /// Of a symbolic link itself.
    pub fn stat_link(&self, path: &str) -> Result<Stat> {
        self.look(path, OpenFlags::NO_FOLLOW, |handle| Ok(handle.stat()?))
    }

    /// A directory's entries, without `.` and `..`, in no order.
    pub fn list(&self, path: &str) -> Result<Vec<Entry>> {
        let flags = OpenFlags::READ | OpenFlags::DIRECTORY;
        self.look(path, flags, |directory| Ok(directory.list()?))
    }

    pub fn create_directory(&self, path: &str) -> Result<File> {
        let new = OpenFlags::CREATE | OpenFlags::EXCLUSIVE | OpenFlags::DIRECTORY;
        self.open_with(path, new | OpenFlags::READ, 0o755)
    }

    pub fn remove_file(&self, path: &str) -> Result<()> {
        Ok(self.namespace.remove(ours(path)?, false)?)
    }

    pub fn remove_directory(&self, path: &str) -> Result<()> {
        Ok(self.namespace.remove(ours(path)?, true)?)
    }

    /// Replaces whatever has the new name, in one step, also across a power cut.
    pub fn rename(&self, from: &str, to: &str) -> Result<()> {
        Ok(self.handle(from, OpenFlags::NO_FOLLOW)?.rename(to)?)
    }

    pub fn hard_link(&self, existing: &str, new: &str) -> Result<()> {
        Ok(self.handle(existing, OpenFlags::NO_FOLLOW)?.link(new)?)
    }

    /// A `target` that begins with a slash counts from the volume's root.
    pub fn symlink(&self, target: &str, new: &str) -> Result<()> {
        if target.is_empty() {
            return Err(Errno::NOT_FOUND.into());
        }
        let flags = OpenFlags::CREATE | OpenFlags::WRITE | OpenFlags::SYMLINK;
        let target = names::to_bytes(target);
        Ok(self.handle(new, flags)?.write_at(0, &target)?)
    }

    pub fn read_link(&self, path: &str) -> Result<String> {
        self.look(path, OpenFlags::READ | OpenFlags::SYMLINK, |link| {
            let mut target = [0; platform::PAGE];
            let size = link.read_at(0, &mut target)?;
            Ok(names::to_text(&target[..size]))
        })
    }

    /// Makes some `changes`, and returns once they are durable. A restart on the way is an error.
    pub fn durably<T, E: From<Error>>(
        &self,
        changes: impl FnOnce() -> Result<T, E>,
    ) -> Result<T, E> {
        let root = self.handle(ROOT, OpenFlags::empty())?;
        let outcome = changes()?;
        match root.sync() {
            Ok(()) => Ok(outcome),
            Err(Errno::STALE) => Err(Error::ChangesLost.into()),
            Err(errno) => Err(Error::from(errno).into()),
        }
    }

    /// For a client that has met [`Errno::STALE`], and means to begin again.
    pub fn wait_for_restart(&self) -> Result<()> {
        Ok(self.namespace.reopen(ROOT, OpenFlags::empty()).map(drop)?)
    }

    /// Does something that changes nothing, and so can be repeated after a restart.
    fn look<T>(
        &self,
        path: &str,
        flags: OpenFlags,
        action: impl Fn(&Handle) -> Result<T>,
    ) -> Result<T> {
        let attempt = |is_repeat| match is_repeat {
            false => action(&self.handle(path, flags)?),
            true => action(&self.namespace.reopen(path, flags)?),
        };
        platform::across_restarts(attempt, Error::errno)
    }

    fn handle(&self, path: &str, flags: OpenFlags) -> Result<Handle> {
        Ok(self.namespace.open(ours(path)?, flags)?)
    }
}

fn ours(path: &str) -> Result<&str> {
    match split_path(path) {
        Some((SCHEME, _)) => Ok(path),
        _ => Err(Error::Invalid(format!(
            "{path:?} is not a path on the volume; those look like {SCHEME}:/films/a.ts"
        ))),
    }
}
