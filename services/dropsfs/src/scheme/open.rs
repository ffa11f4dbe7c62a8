//! What stands behind a handle, and how a path and flags lead to it.

use std::sync::atomic::AtomicBool;
use std::sync::{Arc, Mutex, OnceLock};

use dropsfs_api::protocol::DRAFT;
use ext2::{Access, Changes, File, Kind, New, User, Volume};
use platform::{Caller, Errno, OpenFlags};

use super::session::Connection;
use super::translate;
use crate::data::maps::Loan;
use crate::data::{OpenFile, Store};
use crate::failure::{Failure, Result};
use crate::paths::{self, Found, Last, Place};
use crate::rules::{Opener, Rules, Streaming};
use crate::streams::Stream;

pub struct Open {
    pub caller: Caller,
    pub flags: OpenFlags,
    /// It was opened by `dropsfs-api`, and not by a program that knows nothing of DROPS.
    pub is_from_library: AtomicBool,
    pub place: Mutex<Place>,
    pub loans: Mutex<Vec<Loan>>,
    pub stream: OnceLock<Arc<Stream>>,
    /// If it speaks the inode protocol.
    pub connection: OnceLock<Connection>,
    /// A new symbolic link has none until its target is written.
    pub file: OnceLock<OpenFile>,
}

pub fn user_of(caller: Caller) -> User {
    User::new(caller.uid, caller.gid)
}

impl Open {
    pub fn new(
        store: &Arc<Store>,
        rules: &Arc<Rules>,
        caller: Caller,
        path: &str,
        flags: OpenFlags,
        mode: u16,
    ) -> Result<Self> {
        let (volume, user) = (&*store.volume, user_of(caller));
        let is_new = flags.contains(OpenFlags::CREATE)
            && flags.intersects(OpenFlags::EXCLUSIVE | OpenFlags::SYMLINK);
        let last = match is_new || flags.intersects(OpenFlags::NO_FOLLOW | OpenFlags::SYMLINK) {
            true => Last::Keep,
            false => Last::Follow,
        };
        loop {
            let (place, found) = paths::walk(volume, &user, path, last)?;
            let is_created = found.is_none();
            let file = match found {
                Some(_) if is_new => return Err(Errno::EXISTS.into()),
                Some(found) if flags == DRAFT => {
                    Some(volume.create_unnamed(found.stat.ino, mode, &user)?)
                }
                Some(found) => Some(open(volume, &user, &found, flags)?),
                None if !flags.contains(OpenFlags::CREATE) => return Err(Errno::NOT_FOUND.into()),
                None if path.ends_with('/') && !flags.contains(OpenFlags::DIRECTORY) => {
                    return Err(Errno::IS_DIRECTORY.into());
                }
                None if flags.contains(OpenFlags::SYMLINK) => None,
                None => match create(volume, &user, &place, flags, mode & 0o7777) {
                    // Another client was quicker.
                    Err(ext2::Error::Exists) => continue,
                    file => Some(file?),
                },
            };
            let file = file.map(|file| {
                // Whether it wants a rule's reservation, or a stream of its own, shows only after the open.
                let path = format!("/{}", place.path);
                let streaming = match file.stat()?.kind == Kind::File && flags != DRAFT {
                    true => Streaming::new(rules, &opener(caller, &path, flags, is_created)),
                    false => Streaming::none(rules),
                };
                if is_created {
                    streaming.note_creation();
                }
                OpenFile::new(store, file, streaming)
            });
            return Ok(Self {
                caller,
                flags,
                is_from_library: AtomicBool::new(false),
                file: file.transpose()?.map_or_else(OnceLock::new, OnceLock::from),
                place: Mutex::new(place),
                loans: Mutex::default(),
                stream: OnceLock::new(),
                connection: OnceLock::new(),
            });
        }
    }

    pub fn change(&self, changes: &Changes) -> Result {
        self.file()?.inode.change(changes, &self.user()).map(drop)
    }

    pub fn is_unnamed_draft(&self) -> Result<bool> {
        Ok(self.flags == DRAFT && self.file()?.file.stat()?.links == 0)
    }

    pub fn user(&self) -> User {
        user_of(self.caller)
    }

    /// The file, if the handle has these of `READ` and `WRITE`.
    pub fn file_for(&self, access: OpenFlags) -> Result<&OpenFile> {
        let file = self.file.get().filter(|_| self.flags.contains(access));
        file.ok_or(Failure::from(Errno::BAD_HANDLE))
    }

    pub fn file(&self) -> Result<&OpenFile> {
        self.file_for(OpenFlags::empty())
    }
}

fn opener(caller: Caller, path: &str, flags: OpenFlags, is_created: bool) -> Opener<'_> {
    Opener {
        uid: caller.uid,
        pid: caller.pid,
        path,
        reads: flags.contains(OpenFlags::READ),
        writes: flags.contains(OpenFlags::WRITE),
        is_new: is_created || flags.contains(OpenFlags::TRUNCATE),
        is_returning: false,
        has_page_cache: false,
    }
}

fn open(volume: &Volume, user: &User, found: &Found, flags: OpenFlags) -> Result<File> {
    let found = &found.stat;
    let [reads, writes] = [OpenFlags::READ, OpenFlags::WRITE].map(|flag| flags.contains(flag));
    let access = translate::access(reads, writes);
    if flags.contains(OpenFlags::DIRECTORY) && found.kind != Kind::Directory {
        return Err(Errno::NOT_DIRECTORY.into());
    }
    match (found.kind, flags.contains(OpenFlags::SYMLINK)) {
        (Kind::Symlink, false) if access != Access::NONE => return Err(Errno::LOOP.into()),
        (Kind::Symlink, _) | (_, false) => {}
        (_, true) => return Err(Errno::INVALID.into()),
    }
    Ok(volume.open(found.ino, access, user)?)
}

fn create(
    volume: &Volume,
    user: &User,
    place: &Place,
    flags: OpenFlags,
    mode: u16,
) -> ext2::Result<File> {
    let (directory, name) = place.entry();
    match flags.contains(OpenFlags::DIRECTORY) {
        true => make(volume, user, place, New::DIRECTORY, mode),
        false => volume.create_open(directory, name, None, mode, user),
    }
}

/// Makes a directory or a link, and opens it. That succeeds even if its maker may not read it.
pub fn make(
    volume: &Volume,
    user: &User,
    place: &Place,
    new: New,
    mode: u16,
) -> ext2::Result<File> {
    let (directory, name) = place.entry();
    let made = volume.create(directory, name, new, mode, user)?;
    let (held, stat) = volume.lookup_open(directory, name, user)?;
    if (stat.ino, stat.generation) != (made.ino, made.generation) {
        return Err(ext2::Error::NotFound);
    }
    Ok(volume.open(made.ino, Access::READ, user).unwrap_or(held))
}
