//! Who asks, and what POSIX lets them do.

use std::ops::BitOr;

use crate::disk::inode::{Inode, STICKY};
use crate::error::ensure;
use crate::{Error, Kind, Result};

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct User {
    pub uid: u32,
    pub gid: u32,
    /// Supplementary groups.
    pub groups: Vec<u32>,
    is_vouched: bool,
}

/// Any of reading, writing and executing (or searching).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Access(u16);

impl Access {
    pub const NONE: Self = Self(0);
    pub const READ: Self = Self(4);
    pub const WRITE: Self = Self(2);
    pub const EXECUTE: Self = Self(1);

    pub const fn contains(self, other: Self) -> bool {
        self.0 & other.0 == other.0
    }
}

impl BitOr for Access {
    type Output = Self;
    fn bitor(self, other: Self) -> Self {
        Self(self.0 | other.0)
    }
}

impl User {
    pub const ROOT: Self = Self::new(0, 0);

    pub const fn new(uid: u32, gid: u32) -> Self {
        let groups = Vec::new();
        Self {
            uid,
            gid,
            groups,
            is_vouched: false,
        }
    }

    /// One whose access a kernel has allowed already, knowing the groups and capabilities. The rules of
    /// ownership still hold.
    pub fn vouched(uid: u32, gid: u32) -> Self {
        Self {
            is_vouched: true,
            ..Self::new(uid, gid)
        }
    }

    pub(crate) fn is_root(&self) -> bool {
        self.uid == 0
    }

    pub(crate) fn is_in(&self, gid: u32) -> bool {
        self.is_vouched || self.gid == gid || self.groups.contains(&gid)
    }

    pub(crate) fn acts_as_owner(&self, inode: &Inode) -> bool {
        self.is_root() || self.uid == inode.uid
    }

    pub(crate) fn check(&self, inode: &Inode, access: Access) -> Result {
        if access.contains(Access::WRITE) {
            inode.check_mutable()?;
        }
        let granted = if self.is_root() {
            let executable = inode.kind == Kind::Directory || inode.mode & 0o111 != 0;
            0o6 | u16::from(executable)
        } else if self.uid == inode.uid {
            inode.mode >> 6
        } else if self.is_in(inode.gid) {
            inode.mode >> 3
        } else {
            inode.mode
        };
        ensure!(
            self.is_vouched || Access(granted).contains(access),
            Error::PermissionDenied
        );
        Ok(())
    }

    /// Whether the name of `inode` may be taken out of `directory`.
    pub(crate) fn check_removal(&self, directory: &Inode, inode: &Inode) -> Result {
        self.check(directory, Access::WRITE | Access::EXECUTE)?;
        directory.check_rewritable()?;
        inode.check_rewritable()?;
        ensure!(
            directory.mode & STICKY == 0
                || self.acts_as_owner(directory)
                || self.acts_as_owner(inode),
            Error::NotPermitted("in a sticky directory, only a file's owner removes it")
        );
        Ok(())
    }
}
