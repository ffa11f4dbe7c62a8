//! The list of orphans: files that are removed but not yet deleted, or are being truncated.
//!
//! It runs from the superblock through the inodes. After a power cut, whoever mounts or checks the
//! volume finishes the work.

use std::collections::HashSet;

use units::Bytes;

use super::{Attempt, Tx};
use crate::Ino;
use crate::disk::inode::Inode;
use crate::error::{damaged, ensure};

impl Tx<'_> {
    /// The list, from its front up to and with `last`.
    fn orphans_until(&mut self, last: Option<Ino>) -> Attempt<Vec<Ino>> {
        let (mut list, mut seen) = (Vec::new(), HashSet::new());
        let mut next = Ino(self.state.space.superblock().first_orphan.get());
        while next.0 != 0 && (last.is_none() || list.last() != last.as_ref()) {
            ensure!(
                next != Ino::ROOT
                    && self.is_ordinary(next)
                    && seen.insert(next)
                    && self.is_allocated(next)?,
                damaged!("the list of orphans goes astray at {next}")
            );
            list.push(next);
            next = Ino(self.any_inode(next)?.next_orphan);
        }
        Ok(list)
    }

    pub fn orphans(&mut self) -> Attempt<Vec<Ino>> {
        self.orphans_until(None)
    }

    pub(super) fn add_orphan(&mut self, inode: &mut Inode) {
        let first = &mut self.state.space.superblock_mut().first_orphan;
        inode.next_orphan = first.get();
        first.set(inode.ino.0);
    }

    pub(super) fn remove_orphan(&mut self, inode: &mut Inode) -> Attempt {
        let next = std::mem::take(&mut inode.next_orphan);
        match self.orphans_until(Some(inode.ino))?[..] {
            [only] if only == inode.ino => self.state.space.superblock_mut().first_orphan.set(next),
            [.., before, last] if last == inode.ino => {
                let before = Inode {
                    next_orphan: next,
                    ..self.any_inode(before)?
                };
                self.put(&before)?;
            }
            _ => return Err(damaged!("the list of orphans lacks {}", inode.ino).into()),
        }
        Ok(())
    }

    /// Takes one step in truncating or deleting an orphan, and says whether it was the last.
    pub fn trim_orphan(&mut self, ino: Ino) -> Attempt<bool> {
        let mut inode = self.any_inode(ino)?;
        let is_doomed = inode.links == 0 && !self.state.open.contains_key(&ino);
        if inode.has_blocks() {
            let mut trimmed = Inode {
                size: if is_doomed { Bytes::ZERO } else { inode.size },
                ..inode
            };
            let done = self.trim(&mut trimmed)?;
            // A link's size tells whether it has blocks, so the size goes last.
            inode = Inode {
                size: if done { trimmed.size } else { inode.size },
                ..trimmed
            };
            if !done {
                self.put(&inode)?;
                return Ok(false);
            }
        }
        if is_doomed || inode.links > 0 {
            self.remove_orphan(&mut inode)?;
        }
        if is_doomed {
            self.free_inode(inode)?;
        } else {
            self.put(&inode)?;
        }
        self.state.trimming.remove(&ino);
        Ok(true)
    }
}
