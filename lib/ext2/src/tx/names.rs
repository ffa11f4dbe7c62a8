//! Making, linking, removing and renaming files, by the rules of POSIX.

use std::collections::HashSet;

use units::Bytes;

use super::directory::Found;
use super::{Attempt, Tx};
use crate::disk::inode::{INLINE_LINK, Inode, MOST_LINKS, SET_GROUP, SET_USER};
use crate::disk::{dirent, get32};
use crate::engine::Trimming;
use crate::error::{damaged, ensure, invalid};
use crate::{Access, Error, Ino, Kind, MAX_NAME, New, Replace, Result, User};

/// No path reaches deeper. Moving a directory looks at every level above its new place, under the lock.
const DEEPEST_MOVE: usize = 2048;

/// A directory, and a name in it.
type Place<'a> = (Ino, &'a [u8]);

fn check_name(name: &[u8]) -> Result {
    ensure!(
        name.len() <= MAX_NAME,
        Error::NameTooLong { limit: MAX_NAME }
    );
    ensure!(
        !name.is_empty() && !name.contains(&b'/') && !name.contains(&0),
        invalid!("a name cannot be empty, or hold a slash or a zero byte")
    );
    Ok(())
}

fn add_link(inode: &mut Inode) -> Result {
    ensure!(inode.links < MOST_LINKS, Error::TooManyLinks);
    inode.links += 1;
    Ok(())
}

/// Takes away the link that a subdirectory's `..` was.
fn drop_subdirectory(parent: &mut Inode) -> Result {
    ensure!(
        parent.links > 2,
        damaged!("{} has too few links", parent.ino)
    );
    parent.links -= 1;
    Ok(())
}

impl Tx<'_> {
    /// The directory, and what the name stands for there.
    fn resolve(
        &mut self,
        (directory, name): Place,
        user: &User,
    ) -> Attempt<(Inode, Option<(Found, Inode)>)> {
        let directory = self.directory(directory)?;
        user.check(&directory, Access::EXECUTE)?;
        check_name(name)?;
        let Some(found) = self.find(&directory, name)? else {
            return Ok((directory, None));
        };
        let inode = self.linked_inode(found.ino)?;
        // With this, nobody who walks down the tree can go in circles.
        if inode.kind == Kind::Directory && !dirent::is_dot(name) {
            ensure!(
                inode.ino != Ino::ROOT && self.parent_entry(&inode)?.ino == directory.ino,
                damaged!(
                    "{} holds {}, which has another parent",
                    directory.ino,
                    inode.ino
                )
            );
        }
        Ok((directory, Some((found, inode))))
    }

    pub fn lookup(&mut self, place: Place, user: &User) -> Attempt<Inode> {
        Ok(self.resolve(place, user)?.1.ok_or(Error::NotFound)?.1)
    }

    /// The directory, if the name can be added to it.
    fn vacancy(&mut self, place: Place, user: &User) -> Attempt<Inode> {
        let (directory, taken) = self.resolve(place, user)?;
        ensure!(taken.is_none(), Error::Exists);
        user.check(&directory, Access::WRITE)?;
        Ok(directory)
    }

    /// The directory, the entry and the file, if the name can be taken out.
    fn occupant(&mut self, place: Place, user: &User) -> Attempt<(Inode, Found, Inode)> {
        let (directory, taken) = self.resolve(place, user)?;
        ensure!(
            !dirent::is_dot(place.1),
            invalid!(". and .. cannot be removed or renamed")
        );
        let (found, inode) = taken.ok_or(Error::NotFound)?;
        user.check_removal(&directory, &inode)?;
        Ok((directory, found, inode))
    }

    pub fn create(&mut self, place: Place, new: New, mode: u16, user: &User) -> Attempt<Inode> {
        let mut directory = self.vacancy(place, user)?;
        let inode = self.new_inode(&mut directory, new, mode, user)?;
        self.enter(&mut directory, place.1, &inode)?;
        Ok(inode)
    }

    /// Makes a file that is an orphan from the start. The caller opens it, as one that is removed.
    pub fn create_unnamed(&mut self, directory: Ino, mode: u16, user: &User) -> Attempt<Inode> {
        let mut directory = self.directory(directory)?;
        user.check(&directory, Access::WRITE | Access::EXECUTE)?;
        let mut inode = self.new_inode(&mut directory, New::FILE, mode, user)?;
        inode.links = 0;
        self.add_orphan(&mut inode);
        self.put(&inode)?;
        Ok(inode)
    }

    /// Neither it nor its `directory` is stored yet.
    fn new_inode(
        &mut self,
        directory: &mut Inode,
        new: New,
        mode: u16,
        user: &User,
    ) -> Attempt<Inode> {
        let mut inode = self.allocate_inode(directory.ino, new.kind())?;
        let inherits_group = directory.mode & SET_GROUP != 0;
        (inode.uid, inode.gid) = (
            user.uid,
            if inherits_group {
                directory.gid
            } else {
                user.gid
            },
        );
        (inode.mode, inode.links) = (mode & 0o7777, 1);
        if !user.is_root() && !user.is_in(inode.gid) {
            inode.mode &= !SET_GROUP;
        }
        match new {
            New::File { .. } => {}
            New::Directory { .. } => {
                inode.mode = inode.mode & !(SET_USER | SET_GROUP) | directory.mode & SET_GROUP;
                self.start_directory(&mut inode, directory.ino)?;
                add_link(directory)?;
            }
            New::Symlink(target) => self.write_link(&mut inode, target)?,
            New::CharDevice(device) | New::BlockDevice(device) => {
                ensure!(
                    user.is_root(),
                    Error::NotPermitted("only root makes devices")
                );
                inode.set_device(device);
            }
            New::Fifo | New::Socket => {}
        }
        if let New::File { block_size } | New::Directory { block_size } = new {
            let class = match block_size {
                Some(size) => self.class_for(size)?,
                None => self.class_of(directory)?,
            };
            self.set_class(&mut inode, class)?;
        }
        Ok(inode)
    }

    /// Adds the name, and stores both inodes.
    fn enter(&mut self, directory: &mut Inode, name: &[u8], inode: &Inode) -> Attempt {
        self.insert(directory, &self.link_to(name, inode.ino, inode.kind))?;
        self.put(directory)?;
        self.put(inode)
    }

    fn write_link(&mut self, inode: &mut Inode, target: &[u8]) -> Attempt {
        let limit = self.geometry.block_size - 1;
        ensure!(target.len() <= limit, Error::NameTooLong { limit });
        ensure!(
            !target.is_empty() && !target.contains(&0),
            invalid!("a link's target cannot be empty, or hold a zero byte")
        );
        if target.len() < INLINE_LINK {
            let mut text = [0; INLINE_LINK];
            text[..target.len()].copy_from_slice(target);
            inode.pointers = std::array::from_fn(|index| get32(&text, 4 * index));
        } else {
            let (_, place) = self.append_block(inode)?;
            self.edit(place)?[..target.len()].copy_from_slice(target);
        }
        (inode.size, inode.mode) = (Bytes::of(target), 0o777);
        Ok(())
    }

    pub fn read_link(&mut self, ino: Ino) -> Attempt<Vec<u8>> {
        let inode = self.inode(ino)?;
        ensure!(
            inode.kind == Kind::Symlink,
            invalid!("it is not a symbolic link")
        );
        let mut text = if inode.has_blocks() {
            self.content_block(&inode, 0)?.1.to_vec()
        } else {
            inode
                .pointers
                .into_iter()
                .flat_map(u32::to_le_bytes)
                .collect()
        };
        let len = inode.size.as_usize();
        ensure!(
            (1..text.len()).contains(&len),
            damaged!("{ino} is a link of impossible length")
        );
        text.truncate(len);
        Ok(text)
    }

    pub fn link(&mut self, ino: Ino, place: Place, user: &User) -> Attempt<Inode> {
        let mut inode = self.inode(ino)?;
        let mut directory = self.vacancy(place, user)?;
        ensure!(
            inode.kind != Kind::Directory,
            Error::NotPermitted("a directory has only one name")
        );
        ensure!(inode.links > 0, Error::NotFound);
        inode.check_rewritable()?;
        add_link(&mut inode)?;
        inode.changed = self.now;
        self.enter(&mut directory, place.1, &inode)?;
        Ok(inode)
    }

    /// Returns the file that the caller must now delete, if any.
    pub fn remove(
        &mut self,
        place: Place,
        as_directory: bool,
        user: &User,
    ) -> Attempt<Option<Ino>> {
        let (mut directory, found, inode) = self.occupant(place, user)?;
        let inode = self.unlink(&mut directory, inode, as_directory)?;
        dirent::remove(self.edit(found.place)?, place.1)?;
        self.put(&directory)?;
        Ok(self.doom(&inode))
    }

    /// Counts the loss of one name, whose entry in `directory` the caller removes or redirects.
    fn unlink(
        &mut self,
        directory: &mut Inode,
        mut inode: Inode,
        as_directory: bool,
    ) -> Attempt<Inode> {
        match (as_directory, inode.kind == Kind::Directory) {
            (false, false) => inode.links -= 1,
            (false, true) => return Err(Error::IsDirectory.into()),
            (true, false) => return Err(Error::NotDirectory.into()),
            (true, true) => {
                ensure!(self.is_empty(&inode)?, Error::NotEmpty);
                drop_subdirectory(directory)?;
                inode.links = 0;
            }
        }
        // A file that is being truncated is on the list already.
        if inode.links == 0 && !self.state.trimming.contains_key(&inode.ino) {
            self.add_orphan(&mut inode);
        }
        inode.changed = self.now;
        directory.touch(self.now);
        self.put(&inode)?;
        Ok(inode)
    }

    /// Notes whether it has a name left, and returns it if it is to be deleted now.
    fn doom(&mut self, inode: &Inode) -> Option<Ino> {
        let Some(opened) = self.state.open.get_mut(&inode.ino) else {
            if inode.links > 0 {
                return None;
            }
            self.state.trimming.insert(inode.ino, Trimming::UnderWay);
            return Some(inode.ino);
        };
        opened.is_removed = inode.links == 0;
        None
    }

    /// Returns the file that the caller must now delete, if any.
    pub fn rename(
        &mut self,
        from: Place,
        to: Place,
        replace: Replace,
        user: &User,
    ) -> Attempt<Option<Ino>> {
        let (source, _, mut inode) = self.occupant(from, user)?;
        let (mut target, taken) = self.resolve(to, user)?;
        ensure!(
            !dirent::is_dot(to.1),
            invalid!(". and .. cannot be replaced")
        );
        ensure!(taken.is_none() || replace == Replace::Yes, Error::Exists);
        if taken
            .as_ref()
            .is_some_and(|(found, _)| found.ino == inode.ino)
        {
            return Ok(None);
        }
        user.check(&target, Access::WRITE)?;
        let is_directory = inode.kind == Kind::Directory;
        let changes_parent = is_directory && source.ino != target.ino;
        if changes_parent {
            user.check(&inode, Access::WRITE)?;
            self.check_outside(&target, inode.ino)?;
            let parent = self.parent_entry(&inode)?;
            let link = self.link_to(b"..", target.ino, Kind::Directory);
            dirent::redirect(self.edit(parent.place)?, &link)?;
        }

        let replaced = self.take_name(&mut target, to.1, taken, &inode, user)?;
        if changes_parent {
            add_link(&mut target)?;
        }
        self.put(&target)?;

        // The two directories may be one, in which the new name may have moved the old.
        let mut source = self.any_inode(source.ino)?;
        let lost = || damaged!("a name in {} is out of place", from.0);
        let found = self.find(&source, from.1)?.ok_or_else(lost)?;
        dirent::remove(self.edit(found.place)?, from.1)?;
        if changes_parent {
            drop_subdirectory(&mut source)?;
        }
        source.touch(self.now);
        inode.changed = self.now;
        self.put(&source)?;
        self.put(&inode)?;
        Ok(replaced.and_then(|replaced| self.doom(&replaced)))
    }

    /// Gives a file without a name its first. Returns the file that the caller must now delete, if any.
    pub fn give_name(&mut self, ino: Ino, to: Place, user: &User) -> Attempt<Option<Ino>> {
        let mut inode = self.file_to_change(ino)?;
        ensure!(inode.links == 0, invalid!("the file has a name already"));
        ensure!(
            user.acts_as_owner(&inode),
            Error::NotPermitted("only its owner names a file")
        );
        // First, since this changes another orphan, which may be the file that is replaced.
        self.remove_orphan(&mut inode)?;
        let (mut target, taken) = self.resolve(to, user)?;
        user.check(&target, Access::WRITE)?;
        let replaced = self.take_name(&mut target, to.1, taken, &inode, user)?;
        (inode.links, inode.changed) = (1, self.now);
        self.put(&target)?;
        self.put(&inode)?;
        self.doom(&inode);
        Ok(replaced.and_then(|replaced| self.doom(&replaced)))
    }

    /// Makes `name` stand for `inode`, and returns the file that has lost it, if it was `taken`.
    fn take_name(
        &mut self,
        directory: &mut Inode,
        name: &[u8],
        taken: Option<(Found, Inode)>,
        inode: &Inode,
        user: &User,
    ) -> Attempt<Option<Inode>> {
        let link = self.link_to(name, inode.ino, inode.kind);
        let Some((found, old)) = taken else {
            return self.insert(directory, &link).map(|()| None);
        };
        user.check_removal(directory, &old)?;
        let replaced = self.unlink(directory, old, inode.kind == Kind::Directory)?;
        dirent::redirect(self.edit(found.place)?, &link)?;
        Ok(Some(replaced))
    }

    fn parent_entry(&mut self, directory: &Inode) -> Attempt<Found> {
        let found = self.find(directory, b"..")?;
        Ok(found.ok_or_else(|| damaged!("{} has no parent", directory.ino))?)
    }

    /// Checks that `directory` is not `moved`, nor below it.
    fn check_outside(&mut self, directory: &Inode, moved: Ino) -> Attempt {
        let (mut ancestor, mut seen) = (directory.clone(), HashSet::new());
        while ancestor.ino != Ino::ROOT {
            ensure!(
                ancestor.ino != moved,
                invalid!("a directory cannot move into itself")
            );
            ensure!(
                ancestor.kind == Kind::Directory && seen.insert(ancestor.ino),
                damaged!("{} is cut off from the root", directory.ino)
            );
            ensure!(
                seen.len() <= DEEPEST_MOVE,
                invalid!("a directory cannot move more than {DEEPEST_MOVE} levels deep")
            );
            let parent = self.parent_entry(&ancestor)?;
            ancestor = self.linked_inode(parent.ino)?;
        }
        Ok(())
    }
}
