//! `dropsfs:/`: the ordinary interface (Reuther 2006, 4.3.3).

mod calls;
mod open;
mod relay;
mod translate;

use std::sync::{Arc, PoisonError, RwLock};

use ext2::{Changes, Cursor, File, Kind, New, Replace, Volume};
use platform::{
    Caller, Entry, Errno, Mapping, OpenFlags, Quota, Scheme, Space, Stat, Timestamp, lock, message,
};
use units::Bytes;

use crate::commits::Commits;
use crate::deadline::InProgress;
use crate::device::Device;
use crate::failure::Result;
use crate::maps::Maps;
use crate::paths::{self, Last};
use crate::streams::Streams;
use open::{Open, user_of};

const ENTRIES_PER_LISTING: usize = 256;
const MAPPINGS_PER_HANDLE: usize = 64;
/// The disk is shared out between requests, so this bounds what a user gains by many handles.
const TRANSFERS_PER_USER: u64 = 16;

pub struct FileScheme {
    device_name: String,
    device: Arc<Device>,
    volume: Arc<Volume>,
    commits: Arc<Commits>,
    maps: Arc<Maps>,
    transfers: Quota,
    with_deadlines: InProgress,
    streams: Streams,
    relays: relay::Relays,
    /// Whether calls are still served. Each call in progress holds it.
    serving: RwLock<bool>,
}

impl FileScheme {
    pub fn new(device_name: &str, device: Arc<Device>, volume: Volume) -> Self {
        let volume = Arc::new(volume);
        let commits = Commits::new(&volume);
        Self {
            device_name: device_name.to_owned(),
            streams: Streams::new(&device, &volume, &commits),
            device,
            volume,
            commits,
            maps: Arc::default(),
            transfers: Quota::per_user(TRANSFERS_PER_USER),
            with_deadlines: InProgress::default(),
            relays: relay::Relays::default(),
            serving: RwLock::new(true),
        }
    }

    /// Lets the calls in progress end, saves recordings and mappings, and unmounts.
    pub fn shut_down(&self) -> ext2::Result {
        *self.serving.write().unwrap_or_else(PoisonError::into_inner) = false;
        self.streams.end_all();
        if let Err(failure) = self.maps.save(None) {
            log::error!("a mapping was not saved: {}", failure.0);
        }
        self.volume.unmount()
    }

    fn serve<T>(&self, call: impl FnOnce() -> Result<T>) -> platform::Result<T> {
        let serving = self.serving.read().unwrap_or_else(PoisonError::into_inner);
        match *serving {
            true => call().map_err(|failure| failure.0.errno()),
            false => Err(Errno::STALE),
        }
    }

    /// Serves a call that is likely to wait for the disk.
    fn transfer<T>(&self, open: &Open, call: impl FnOnce() -> Result<T>) -> platform::Result<T> {
        let _permit = self.transfers.take(open.caller.uid);
        self.serve(call)
    }

    fn change(&self, open: &Open, changes: Changes) -> Result {
        self.volume
            .change(open.file()?.ino(), &changes, &open.user())?;
        Ok(())
    }

    fn resize(&self, file: &File, size: Bytes) -> Result {
        file.truncate(size)?;
        self.maps.resized(file.ino(), size);
        Ok(())
    }

    fn read_link(&self, link: &File, offset: Bytes, buffer: &mut [u8]) -> Result<usize> {
        let target = self.volume.read_link(link.ino())?;
        let rest = target.get(offset.as_usize()..).unwrap_or_default();
        let size = rest.len().min(buffer.len());
        buffer[..size].copy_from_slice(&rest[..size]);
        Ok(size)
    }

    fn make_link(&self, open: &Open, target: &[u8]) -> Result<usize> {
        let (place, new) = (lock(&open.place), New::Symlink(target));
        let link = open::make(&self.volume, &open.user(), &place, new, 0o777)?;
        _ = open.file.set(link);
        Ok(target.len())
    }
}

impl Scheme for FileScheme {
    type Open = Open;

    fn open(
        &self,
        caller: Caller,
        path: &str,
        flags: OpenFlags,
        mode: u16,
    ) -> platform::Result<Open> {
        self.serve(|| {
            let open = Open::new(&self.volume, caller, path, flags, mode)?;
            if flags.contains(OpenFlags::TRUNCATE | OpenFlags::WRITE)
                && let Some(file) = open.file.get()
                && file.stat()?.kind == Kind::File
            {
                self.resize(file, Bytes::ZERO)?;
            }
            Ok(open)
        })
    }

    fn stat(&self, open: &Open) -> platform::Result<Stat> {
        self.serve(|| Ok(translate::stat(&open.file()?.stat()?)))
    }

    fn path(&self, open: &Open) -> platform::Result<String> {
        self.serve(|| {
            let (path, stat) = (lock(&open.place).path.clone(), open.file()?.stat()?);
            match stat.kind {
                Kind::Directory => paths::of_directory(&self.volume, stat.ino, path),
                _ => Ok(path),
            }
        })
    }

    fn read(&self, open: &Open, offset: u64, buffer: &mut [u8]) -> platform::Result<usize> {
        self.transfer(open, || {
            let (file, offset) = (open.file_for(OpenFlags::READ)?, position(offset)?);
            match open.flags.contains(OpenFlags::SYMLINK) {
                true => self.read_link(file, offset, buffer),
                false => Ok(file.read(offset, buffer)?),
            }
        })
    }

    fn write(&self, _: Caller, open: &Open, offset: u64, data: &[u8]) -> platform::Result<usize> {
        self.transfer(open, || {
            if open.flags.contains(OpenFlags::SYMLINK | OpenFlags::CREATE) {
                return self.make_link(open, data);
            }
            let (file, mut offset) = (open.file_for(OpenFlags::WRITE)?, position(offset)?);
            let size = if open.flags.contains(OpenFlags::APPEND) {
                let (end, size) = file.append(data)?;
                offset = end.saturating_sub(Bytes(size as u64));
                size
            } else {
                file.write(offset, data)?
            };
            self.maps.wrote(file.ino(), offset, &data[..size]);
            Ok(size)
        })
    }

    fn sync(&self, open: &Open) -> platform::Result<()> {
        self.serve(|| {
            self.maps.save(Some(open.file()?.ino()))?;
            Ok(self.volume.sync()?)
        })
    }

    fn call(&self, open: &Open, request: &[u8]) -> platform::Result<Vec<u8>> {
        self.serve(|| match open.relay.get() {
            Some(relay) => Ok(self.relay(relay, message::decode(request)?)?),
            None => Ok(self.answer(open, message::decode(request)?)?),
        })
    }

    fn expects_bursts(&self, open: &Open) -> bool {
        open.relay.get().is_some()
    }

    fn map(
        &self,
        open: &Open,
        offset: u64,
        size: usize,
        writable: bool,
    ) -> platform::Result<Mapping> {
        self.serve(|| {
            if let Some(stream) = open.stream.get() {
                return stream.lend(offset);
            }
            if let Some(relay) = open.relay.get() {
                return relay.lend(offset);
            }
            let mut access = OpenFlags::READ;
            access.set(OpenFlags::WRITE, writable);
            let file = open.file_for(access).map_err(|_| Errno::ACCESS)?;
            let mut loans = lock(&open.loans);
            if loans.len() == MAPPINGS_PER_HANDLE {
                return Err(Errno::NO_MEMORY.into());
            }
            let (loan, mapping) =
                self.maps
                    .lend(open.caller.uid, file, position(offset)?.0, size, writable)?;
            loans.push(loan);
            Ok(mapping)
        })
    }

    fn unmap(&self, open: &Open, offset: u64, size: usize) -> platform::Result<()> {
        self.serve(|| {
            let saved = self.maps.save(Some(open.file()?.ino()));
            let mut loans = lock(&open.loans);
            if let Some(index) = loans.iter().position(|loan| loan.asked == (offset, size)) {
                loans.swap_remove(index);
            }
            saved
        })
    }

    fn list(&self, open: &Open, from: u64) -> platform::Result<Vec<Entry>> {
        self.transfer(open, || {
            let directory = open.file_for(OpenFlags::READ)?;
            let entries = directory.list(Cursor(from), ENTRIES_PER_LISTING)?;
            Ok(entries.iter().map(translate::entry).collect())
        })
    }

    fn space(&self, _: &Open) -> platform::Result<Space> {
        self.serve(|| Ok(translate::space(&self.volume.usage())))
    }

    fn set_size(&self, _: Caller, open: &Open, size: u64) -> platform::Result<()> {
        self.serve(|| self.resize(open.file_for(OpenFlags::WRITE)?, position(size)?))
    }

    fn set_mode(&self, open: &Open, mode: u16) -> platform::Result<()> {
        let mode = Some(mode);
        self.serve(|| {
            self.change(
                open,
                Changes {
                    mode,
                    ..Changes::default()
                },
            )
        })
    }

    fn set_owner(&self, open: &Open, uid: Option<u32>, gid: Option<u32>) -> platform::Result<()> {
        self.serve(|| {
            self.change(
                open,
                Changes {
                    uid,
                    gid,
                    ..Changes::default()
                },
            )
        })
    }

    fn set_times(
        &self,
        open: &Open,
        accessed: Option<Timestamp>,
        modified: Option<Timestamp>,
    ) -> platform::Result<()> {
        let changes = Changes {
            accessed: accessed.map(translate::new_time),
            modified: modified.map(translate::new_time),
            ..Changes::default()
        };
        self.serve(|| self.change(open, changes))
    }

    fn rename(&self, caller: Caller, open: &Open, to: &str) -> platform::Result<()> {
        self.serve(|| {
            let (user, mut place) = (user_of(caller), lock(&open.place));
            let (file, is_unnamed) = (open.file()?, open.is_unnamed_draft()?);
            let (directory, name) = place.entry();
            if !is_unnamed && self.volume.lookup(directory, name, &user)?.ino != file.ino() {
                return Err(Errno::NOT_FOUND.into());
            }
            if to.ends_with('/') && file.stat()?.kind != Kind::Directory {
                return Err(Errno::NOT_DIRECTORY.into());
            }
            let (to, _) = paths::walk(&self.volume, &user, to, Last::Keep)?;
            match is_unnamed {
                true => self.volume.give_name(file, to.entry(), &user)?,
                false => (self.volume).rename(place.entry(), to.entry(), Replace::Yes, &user)?,
            }
            *place = to;
            Ok(())
        })
    }

    fn link(&self, caller: Caller, open: &Open, to: &str) -> platform::Result<()> {
        self.serve(|| {
            let user = user_of(caller);
            let (to, _) = paths::walk(&self.volume, &user, to, Last::Keep)?;
            let (directory, name) = to.entry();
            (self.volume).link(open.file()?.ino(), directory, name, &user)?;
            Ok(())
        })
    }

    fn remove(&self, caller: Caller, path: &str, is_directory: bool) -> platform::Result<()> {
        self.serve(|| {
            let user = user_of(caller);
            let (place, _) = paths::walk(&self.volume, &user, path, Last::Keep)?;
            let (directory, name) = place.entry();
            match is_directory {
                true => Ok(self.volume.remove_directory(directory, name, &user)?),
                false => Ok(self.volume.remove(directory, name, &user)?),
            }
        })
    }
}

/// Offsets are signed in POSIX, which also keeps sums with them from overflowing.
fn position(offset: u64) -> Result<Bytes> {
    i64::try_from(offset).map_err(|_| Errno::INVALID)?;
    Ok(Bytes(offset))
}
