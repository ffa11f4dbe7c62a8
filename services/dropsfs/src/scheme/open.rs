//! What stands behind a handle, and how a path and flags lead to it.

use std::sync::{Arc, Mutex, OnceLock};

use ext2::{Access, File, Kind, New, Stat, User, Volume};
use platform::{Caller, Errno, OpenFlags};

use super::relay::Relay;
use crate::failure::{Failure, Result};
use crate::maps::Loan;
use crate::paths::{self, Last, Place};
use crate::streams::Stream;

pub struct Open {
    pub caller: Caller,
    pub flags: OpenFlags,
    pub place: Mutex<Place>,
    pub loans: Mutex<Vec<Loan>>,
    pub stream: OnceLock<Arc<Stream>>,
    pub relay: OnceLock<Arc<Relay>>,
    /// A new symbolic link has none until its target is written.
    pub file: OnceLock<File>,
}

pub fn user_of(caller: Caller) -> User {
    User::new(caller.uid, caller.gid)
}

impl Open {
    pub fn new(
        volume: &Volume,
        caller: Caller,
        path: &str,
        flags: OpenFlags,
        mode: u16,
    ) -> Result<Self> {
        let user = user_of(caller);
        let is_new = flags.contains(OpenFlags::CREATE)
            && flags.intersects(OpenFlags::EXCLUSIVE | OpenFlags::SYMLINK);
        let last = match is_new || flags.intersects(OpenFlags::NO_FOLLOW | OpenFlags::SYMLINK) {
            true => Last::Keep,
            false => Last::Follow,
        };
        loop {
            let (place, found) = paths::walk(volume, &user, path, last)?;
            let file = match found {
                Some(_) if is_new => return Err(Errno::EXISTS.into()),
                Some(found) => match open(volume, &user, &found, flags)? {
                    Some(file) => file.into(),
                    None => continue,
                },
                None if !flags.contains(OpenFlags::CREATE) => return Err(Errno::NOT_FOUND.into()),
                None if path.ends_with('/') && !flags.contains(OpenFlags::DIRECTORY) => {
                    return Err(Errno::IS_DIRECTORY.into());
                }
                None if flags.contains(OpenFlags::SYMLINK) => OnceLock::new(),
                None => match create(volume, &user, &place, flags, mode & 0o7777) {
                    // Another client was quicker.
                    Err(ext2::Error::Exists) => continue,
                    file => file?.into(),
                },
            };
            return Ok(Self {
                caller,
                flags,
                place: Mutex::new(place),
                loans: Mutex::default(),
                stream: OnceLock::new(),
                relay: OnceLock::new(),
                file,
            });
        }
    }

    pub fn user(&self) -> User {
        user_of(self.caller)
    }

    /// The file, if the handle has these of `READ` and `WRITE`.
    pub fn file_for(&self, access: OpenFlags) -> Result<&File> {
        let file = self.file.get().filter(|_| self.flags.contains(access));
        file.ok_or(Failure::from(Errno::BAD_HANDLE))
    }

    pub fn file(&self) -> Result<&File> {
        self.file_for(OpenFlags::empty())
    }
}

/// `None` if another file has taken the inode since it was `found`.
fn open(volume: &Volume, user: &User, found: &Stat, flags: OpenFlags) -> Result<Option<File>> {
    let mut access = Access::NONE;
    for (flag, right) in [
        (OpenFlags::READ, Access::READ),
        (OpenFlags::WRITE, Access::WRITE),
    ] {
        if flags.contains(flag) {
            access = access | right;
        }
    }
    if flags.contains(OpenFlags::DIRECTORY) && found.kind != Kind::Directory {
        return Err(Errno::NOT_DIRECTORY.into());
    }
    match (found.kind, flags.contains(OpenFlags::SYMLINK)) {
        (Kind::Symlink, false) if access != Access::NONE => return Err(Errno::LOOP.into()),
        (Kind::Symlink, _) | (_, false) => {}
        (_, true) => return Err(Errno::INVALID.into()),
    }
    let file = volume.open(found.ino, access, user)?;
    if file.stat()?.generation != found.generation {
        return Ok(None);
    }
    Ok(Some(file))
}

/// Making a directory succeeds even if its `mode` does not let its maker read it.
fn create(
    volume: &Volume,
    user: &User,
    place: &Place,
    flags: OpenFlags,
    mode: u16,
) -> ext2::Result<File> {
    let (directory, name) = place.entry();
    if !flags.contains(OpenFlags::DIRECTORY) {
        return volume.create_open(directory, name, None, mode, user);
    }
    let made = volume.create(directory, name, New::DIRECTORY, mode, user)?;
    let or_unreadable = |_| volume.open(made.ino, Access::NONE, user);
    volume
        .open(made.ino, Access::READ, user)
        .or_else(or_unreadable)
}
