//! Changing a file's mode, owner, times and block size.

use units::Bytes;

use crate::disk::inode::{Inode, SET_GROUP, STICKY};
use crate::error::ensure;
use crate::tx::{Attempt, Tx};
use crate::{Access, Error, Ino, Kind, Result, Timestamp, User};

/// What to change about a file. All of it is done, or nothing.
#[derive(Clone, Debug, Default)]
pub struct Changes {
    pub mode: Option<u16>,
    pub uid: Option<u32>,
    pub gid: Option<u32>,
    pub accessed: Option<SetTime>,
    pub modified: Option<SetTime>,
    /// Of an empty file, or for a directory to hand down to what is made in it from now on.
    pub block_size: Option<Bytes>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum SetTime {
    Now,
    To(Timestamp),
}

impl Changes {
    fn check(&self, inode: &Inode, user: &User) -> Result {
        inode.check_rewritable()?;
        let times = [self.accessed, self.modified];
        let takes_owner = self.mode.is_some()
            || self.uid.is_some()
            || self.gid.is_some()
            || (self.block_size.is_some() && inode.mode & STICKY != 0)
            || times
                .iter()
                .any(|time| matches!(time, Some(SetTime::To(_))));
        if !user.acts_as_owner(inode) {
            ensure!(
                !takes_owner,
                Error::NotPermitted("only the file's owner changes that")
            );
            user.check(inode, Access::WRITE)?;
        }
        ensure!(
            user.is_root() || self.uid.is_none_or(|uid| uid == inode.uid),
            Error::NotPermitted("only root gives a file away")
        );
        ensure!(
            user.is_root()
                || self
                    .gid
                    .is_none_or(|gid| gid == inode.gid || user.is_in(gid)),
            Error::NotPermitted("the owner is not in that group")
        );
        Ok(())
    }

    pub(super) fn apply(&self, tx: &mut Tx, ino: Ino, user: &User) -> Attempt<Inode> {
        let mut inode = tx.inode(ino)?;
        self.check(&inode, user)?;
        if (self.uid.is_some() || self.gid.is_some()) && inode.kind != Kind::Directory {
            inode.drop_privileges();
            tx.drop_capabilities(&mut inode)?;
        }
        inode.uid = self.uid.unwrap_or(inode.uid);
        inode.gid = self.gid.unwrap_or(inode.gid);
        if let Some(mode) = self.mode {
            let is_foreign = !user.is_root() && !user.is_in(inode.gid);
            inode.mode = mode & 0o7777 & !if is_foreign { SET_GROUP } else { 0 };
        }
        for (time, change) in [
            (&mut inode.accessed, self.accessed),
            (&mut inode.modified, self.modified),
        ] {
            match change {
                Some(SetTime::Now) => *time = tx.now,
                Some(SetTime::To(then)) => *time = then,
                None => {}
            }
        }
        if let Some(size) = self.block_size {
            tx.set_class(&mut inode, tx.class_for(size)?)?;
        }
        inode.changed = tx.now;
        tx.put(&inode)?;
        // As it was stored, which may be with coarser times.
        tx.inode(ino)
    }
}
