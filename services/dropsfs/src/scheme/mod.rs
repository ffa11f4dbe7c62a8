//! `dropsfs:/`: the ordinary interface (Reuther 2006, 4.3.3).

mod calls;
mod inodes;
mod open;
mod session;
mod translate;

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use dropsfs_api::inodes::{Identity, Server as _, WriteFlags};
use dropsfs_api::protocol::Server as _;
use ext2::{Changes, Cursor, File, Kind, New, Replace, Volume};
use platform::{
    Caller, Entry, Errno, Limit, Mapping, Monitor, OpenFlags, Quota, Scheme, Space, Stat,
    Timestamp, lock, message,
};
use units::Bytes;

use crate::data::maps::Maps;
use crate::data::{OpenFile, Store, range_at};
use crate::failure::Result;
use crate::paths::{self, Found, Last};
use crate::rules::{Rules, Streaming};
use crate::streams::Streams;
use calls::Calls;
use inodes::InodeCalls;
use open::{Open, user_of};
use session::Sessions;

const ENTRIES_PER_LISTING: usize = 256;
const MAPPINGS_PER_HANDLE: usize = 64;
/// The disk is shared out between requests, so this bounds what a user gains by many handles.
const TRANSFERS_PER_USER: u64 = 16;
/// Each request with a deadline has one of qasd's queues, of which the volume's own transfers need some.
const MOST_DEADLINES: u64 = 128;
const DEADLINES_OF_USERS: Limit = Limit {
    each: 16,
    together: MOST_DEADLINES / 2,
};

pub struct FileScheme {
    device_name: String,
    store: Arc<Store>,
    rules: Arc<Rules>,
    /// The files whose buffered writes have all outlived the last restart.
    recovered: Vec<Identity>,
    maps: Maps,
    transfers: Quota,
    deadlines: Quota,
    streams: Streams,
    sessions: Sessions,
    calls: Monitor<CallsInProgress>,
}

#[derive(Default)]
struct CallsInProgress {
    count: usize,
    /// No further one begins.
    is_closed: bool,
}

impl FileScheme {
    pub fn new(
        device_name: &str,
        store: &Arc<Store>,
        rules: &Arc<Rules>,
        recovered: Vec<Identity>,
    ) -> Self {
        Self {
            device_name: device_name.to_owned(),
            store: Arc::clone(store),
            rules: Arc::clone(rules),
            recovered,
            maps: Maps::new(),
            transfers: Quota::per_user(TRANSFERS_PER_USER),
            deadlines: Quota::new(MOST_DEADLINES, &[DEADLINES_OF_USERS]),
            streams: Streams::new(store),
            sessions: Sessions::default(),
            calls: Monitor::default(),
        }
    }

    /// Lets the calls in progress end, saves buffers, recordings and mappings, and unmounts.
    pub fn shut_down(&self) -> ext2::Result {
        self.calls.lock().is_closed = true;
        drop(self.calls.wait_until(|calls| calls.count == 0));
        self.rules.stop();
        self.streams.end_all();
        for inode in self.store.inodes_in_use() {
            if let Err(failure) = inode.regions.save() {
                log::error!("a mapping was not saved: {failure}");
            }
        }
        self.volume().unmount()
    }

    fn volume(&self) -> &Volume {
        &self.store.volume
    }

    fn serve<T>(&self, call: impl FnOnce() -> Result<T>) -> platform::Result<T> {
        match &mut *self.calls.lock() {
            calls if calls.is_closed => return Err(Errno::STALE),
            calls => calls.count += 1,
        }
        let outcome = call().map_err(|failure| failure.errno());
        let mut calls = self.calls.lock();
        calls.count -= 1;
        if calls.is_closed {
            self.calls.notify_all();
        }
        outcome
    }

    /// Serves a call that is likely to wait for the disk as best effort, unless a rule covers its file.
    fn transfer<T>(&self, open: &Open, call: impl FnOnce() -> Result<T>) -> platform::Result<T> {
        let has_rule = open.file().is_ok_and(|file| file.streaming.has_rule());
        let _permit = (!has_rule).then(|| self.transfers.take(open.caller.uid));
        self.serve(call)
    }

    /// A name of what was `found` is gone.
    fn unlinked(&self, found: Option<Found>) {
        if let Some(Found { stat, held }) = found
            && held.stat().is_ok_and(|stat| stat.links == 0)
        {
            self.sessions.let_go(stat.ino);
            drop(held);
            // Its space is free when the call returns, unless the file is open.
            self.volume().finish_deletion(stat.ino);
        }
    }

    fn read_link(&self, link: &File, offset: Bytes, buffer: &mut [u8]) -> Result<usize> {
        let target = self.volume().read_link(link.ino())?;
        let rest = target.get(offset.as_usize()..).unwrap_or_default();
        let size = rest.len().min(buffer.len());
        buffer[..size].copy_from_slice(&rest[..size]);
        Ok(size)
    }

    fn make_link(&self, open: &Open, target: &[u8]) -> Result<usize> {
        let (place, new) = (lock(&open.place), New::Symlink(target));
        let link = open::make(self.volume(), &open.user(), &place, new, 0o777)?;
        _ = (open.file).set(OpenFile::new(
            &self.store,
            link,
            Streaming::none(&self.rules),
        )?);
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
            let open = Open::new(&self.store, &self.rules, caller, path, flags, mode)?;
            if flags.contains(OpenFlags::TRUNCATE | OpenFlags::WRITE)
                && let Some(OpenFile { inode, file, .. }) = open.file.get()
                && file.stat()?.kind == Kind::File
            {
                inode.truncate(file, Bytes::ZERO, caller.uid == 0)?;
            }
            Ok(open)
        })
    }

    fn stat(&self, open: &Open) -> platform::Result<Stat> {
        self.serve(|| Ok(translate::stat(&open.file()?.inode.stat()?)))
    }

    fn path(&self, open: &Open) -> platform::Result<String> {
        self.serve(|| {
            let (path, stat) = (lock(&open.place).path.clone(), open.file()?.inode.stat()?);
            match stat.kind {
                Kind::Directory => paths::of_directory(self.volume(), stat.ino, path),
                _ => Ok(path),
            }
        })
    }

    fn read(&self, open: &Open, offset: u64, buffer: &mut [u8]) -> platform::Result<usize> {
        self.transfer(open, || {
            let (file, offset) = (open.file_for(OpenFlags::READ)?, Bytes(offset));
            match open.flags.contains(OpenFlags::SYMLINK) {
                true => self.read_link(&file.file, offset, buffer),
                false => file.read(offset, buffer),
            }
        })
    }

    fn write(
        &self,
        caller: Caller,
        open: &Open,
        offset: u64,
        data: &[u8],
    ) -> platform::Result<usize> {
        self.transfer(open, || {
            if open.flags.contains(OpenFlags::SYMLINK | OpenFlags::CREATE) {
                return self.make_link(open, data);
            }
            let file = open.file_for(OpenFlags::WRITE)?;
            if let Some(Ok(recorder)) = open.stream.get().map(|stream| stream.recorder())
                && recorder.rewrite(Bytes(offset), data)?
            {
                return Ok(data.len());
            }
            let flags = WriteFlags {
                appends: open.flags.contains(OpenFlags::APPEND),
                drops_privileges: caller.uid != 0,
            };
            if open.is_from_library.load(Relaxed) {
                file.inode.joins_any_sync.store(true, Relaxed);
            }
            let (size, _) = file.write(Bytes(offset), data, flags)?;
            if open.flags.contains(OpenFlags::SYNC) {
                file.sync()?;
            }
            Ok(size)
        })
    }

    fn sync(&self, open: &Open) -> platform::Result<()> {
        self.serve(|| {
            let inodes = self.store.inodes_in_use();
            (inodes.iter().filter(|it| it.joins_any_sync.load(Relaxed))).for_each(|it| it.flush());
            self.volume().finish_deletions();
            open.file()?.sync()
        })
    }

    fn call(&self, open: &Open, request: &[u8]) -> platform::Result<Vec<u8>> {
        let scheme = self;
        self.serve(|| match open.connection.get() {
            Some(connection) => {
                let (released, call) = message::decode(request)?;
                connection.session.release(released);
                Ok(InodeCalls { scheme, connection }.dispatch(call)?)
            }
            None => Ok(Calls { scheme, open }.dispatch(message::decode(request)?)?),
        })
    }

    fn expects_bursts(&self, open: &Open) -> bool {
        open.connection.get().is_some()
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
            if let Some(connection) = open.connection.get() {
                return connection.lend(offset);
            }
            let mut access = OpenFlags::READ;
            access.set(OpenFlags::WRITE, writable);
            let file = open.file_for(access).map_err(|_| Errno::ACCESS)?;
            let mut loans = lock(&open.loans);
            if loans.len() == MAPPINGS_PER_HANDLE {
                return Err(Errno::NO_MEMORY.into());
            }
            let (loan, mapping) = self
                .maps
                .lend(open.caller.uid, file, offset, size, writable)?;
            loans.push(loan);
            Ok(mapping)
        })
    }

    fn unmap(&self, open: &Open, offset: u64, size: usize) -> platform::Result<()> {
        self.serve(|| {
            let saved = open.file()?.inode.regions.save();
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
            let entries = directory.file.list(Cursor(from), ENTRIES_PER_LISTING)?;
            Ok(entries.iter().map(translate::entry).collect())
        })
    }

    fn space(&self, _: &Open) -> platform::Result<Space> {
        self.serve(|| Ok(translate::space(&self.volume().usage())))
    }

    fn set_size(&self, caller: Caller, open: &Open, size: u64) -> platform::Result<()> {
        self.serve(|| {
            let OpenFile { inode, file, .. } = open.file_for(OpenFlags::WRITE)?;
            inode.truncate(file, range_at(Bytes(size), 0)?.end, caller.uid == 0)
        })
    }

    fn set_mode(&self, open: &Open, mode: u16) -> platform::Result<()> {
        let changes = Changes {
            mode: Some(mode),
            ..Changes::default()
        };
        self.serve(|| open.change(&changes))
    }

    fn set_owner(&self, open: &Open, uid: Option<u32>, gid: Option<u32>) -> platform::Result<()> {
        let changes = Changes {
            uid,
            gid,
            ..Changes::default()
        };
        self.serve(|| open.change(&changes))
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
        self.serve(|| open.change(&changes))
    }

    fn rename(&self, caller: Caller, open: &Open, to: &str) -> platform::Result<()> {
        self.serve(|| {
            let (user, mut place) = (user_of(caller), lock(&open.place));
            let (file, is_unnamed) = (&open.file()?.file, open.is_unnamed_draft()?);
            let (directory, name) = place.entry();
            if !is_unnamed && self.volume().lookup(directory, name, &user)?.ino != file.ino() {
                return Err(Errno::NOT_FOUND.into());
            }
            if to.ends_with('/') && file.stat()?.kind != Kind::Directory {
                return Err(Errno::NOT_DIRECTORY.into());
            }
            let (to, replaced) = paths::walk(self.volume(), &user, to, Last::Keep)?;
            match is_unnamed {
                true => self.volume().give_name(file, to.entry(), &user)?,
                false => self
                    .volume()
                    .rename(place.entry(), to.entry(), Replace::Yes, &user)?,
            }
            *place = to;
            self.unlinked(replaced);
            Ok(())
        })
    }

    fn link(&self, caller: Caller, open: &Open, to: &str) -> platform::Result<()> {
        self.serve(|| {
            let user = user_of(caller);
            let (to, _) = paths::walk(self.volume(), &user, to, Last::Keep)?;
            let (directory, name) = to.entry();
            self.volume()
                .link(open.file()?.file.ino(), directory, name, &user)?;
            Ok(())
        })
    }

    fn remove(&self, caller: Caller, path: &str, is_directory: bool) -> platform::Result<()> {
        self.serve(|| {
            let user = user_of(caller);
            let (place, removed) = paths::walk(self.volume(), &user, path, Last::Keep)?;
            let (directory, name) = place.entry();
            match is_directory {
                true => self.volume().remove_directory(directory, name, &user)?,
                false => self.volume().remove(directory, name, &user)?,
            }
            self.unlinked(removed);
            Ok(())
        })
    }
}
