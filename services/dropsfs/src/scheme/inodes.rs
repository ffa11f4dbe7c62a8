//! The answers to the [inode protocol](dropsfs_api::inodes), for the mount on Linux.

use dropsfs_api::inodes::{
    Attributes, ByteBuf, Caller, Changes, Durable, Entry, Error, Identity, Kept, LONGEST_LISTING,
    Name, New, Opened, Opening, Server, Usage, WriteFlags,
};
use ext2::{Access, Cursor, File, Ino, Kind, Replace, User};
use units::Bytes;

use super::session::Connection;
use super::{FileScheme, translate};
use crate::data::{OpenFile, range_at};
use crate::failure::{Failure, Result};
use crate::rules::{Opener, Streaming};

/// The kernel has checked every permission.
const ROOT: &User = &User::ROOT;

type Reply<T = ()> = std::result::Result<T, Error>;

/// A call on one connection.
pub struct InodeCalls<'a> {
    pub scheme: &'a FileScheme,
    pub connection: &'a Connection,
}

fn reply<T>(answer: impl FnOnce() -> Result<T>) -> Reply<T> {
    Ok(answer()?)
}

impl InodeCalls<'_> {
    fn volume(&self) -> &ext2::Volume {
        &self.scheme.store.volume
    }

    /// Its number stays its own while the result lives.
    fn find(&self, identity: Identity) -> Result<File> {
        match (self.volume()).open(Ino(identity.inode), Access::NONE, ROOT) {
            Ok(held) if held.stat()?.generation == identity.generation => Ok(held),
            Ok(_) | Err(ext2::Error::NotFound) => Err(Failure::Deleted),
            Err(error) => Err(error.into()),
        }
    }

    fn describe(&self, ino: Ino) -> Result<Attributes> {
        Ok(translate::attributes(&self.scheme.store.stat(ino)?))
    }

    /// Describes an inode that the client's kernel is about to learn of.
    fn count_lookup(&self, ino: Ino) -> Result<Attributes> {
        let attributes = self.describe(ino)?;
        (self.connection.session).count_lookups(self.volume(), ino, 1);
        Ok(attributes)
    }

    fn streaming(&self, opening: &Opening, is_new: bool) -> Result<Streaming> {
        let opener = Opener {
            uid: opening.caller.uid,
            pid: opening.caller.pid,
            path: &opening.path,
            reads: opening.reads,
            writes: opening.writes,
            is_new,
            is_returning: opening.is_returning,
            has_page_cache: true,
        };
        let streaming = Streaming::new(&self.scheme.rules, &opener);
        // One that returns is in the middle of a call that needs no reservation, or that will ask for it.
        if !opening.is_returning {
            streaming.admit_at_open()?;
        }
        Ok(streaming)
    }

    fn keep_open(
        &self,
        number: u64,
        file: File,
        streaming: Streaming,
        attributes: Attributes,
    ) -> Result<Opened> {
        let has_rule = streaming.has_rule();
        let file = OpenFile::new(&self.scheme.store, file, streaming)?;
        self.connection.session.add(number, file);
        Ok(Opened {
            attributes,
            has_rule,
        })
    }
}

impl Server for InodeCalls<'_> {
    fn root(&self) -> Reply<Attributes> {
        Ok(self.describe(Ino::ROOT)?)
    }

    fn usage(&self) -> Reply<Usage> {
        self.volume().finish_deletions();
        let usage = self.volume().usage();
        Ok(Usage {
            space: translate::space(&usage),
            inodes: usage.inodes,
            free_inodes: usage.free_inodes,
        })
    }

    fn durable(&self) -> Reply<Durable> {
        Ok(Durable {
            cache: self.volume().durable_before(),
            buffer: self.scheme.rules.durable_before(),
        })
    }

    fn recovered(&self) -> Reply<Vec<Identity>> {
        Ok(self.scheme.recovered.clone())
    }

    fn hold(&self, lookups: Vec<(u32, u64)>) -> Reply {
        for (inode, count) in lookups {
            (self.connection.session).count_lookups(self.volume(), Ino(inode), count);
        }
        Ok(())
    }

    fn stat(&self, file: Identity) -> Reply<Attributes> {
        reply(|| self.describe(self.find(file)?.ino()))
    }

    fn change(&self, file: Identity, changes: Changes) -> Reply<Attributes> {
        reply(|| {
            let inode = self.scheme.store.inode(self.find(file)?.ino())?;
            if let Some(size) = changes.size {
                let file = self.volume().open(inode.file.ino(), Access::WRITE, ROOT)?;
                inode.truncate(&file, range_at(size, 0)?.end, !changes.drops_privileges)?;
            }
            // Naming the owner clears the privileges.
            let owner = changes
                .drops_privileges
                .then(|| inode.file.stat())
                .transpose()?;
            let changes = ext2::Changes {
                mode: changes.mode,
                uid: changes.uid.or(owner.map(|stat| stat.uid)),
                gid: changes.gid,
                accessed: changes.accessed.map(translate::set_time),
                modified: changes.modified.map(translate::set_time),
                block_size: None,
            };
            Ok(translate::attributes(&inode.change(&changes, ROOT)?))
        })
    }

    fn read_link(&self, link: Identity) -> Reply<ByteBuf> {
        reply(|| Ok(self.volume().read_link(self.find(link)?.ino())?.into()))
    }

    fn lookup(&self, Name { directory, name }: Name) -> Reply<Attributes> {
        reply(|| {
            let (found, _) =
                (self.volume()).lookup_open(self.find(directory)?.ino(), &name, ROOT)?;
            self.count_lookup(found.ino())
        })
    }

    fn make(
        &self,
        Name { directory, name }: Name,
        new: New,
        caller: Caller,
    ) -> Reply<(Attributes, Attributes)> {
        reply(|| {
            let (directory, user) = (self.find(directory)?, User::vouched(caller.uid, caller.gid));
            let (mode, new) = (new.mode & 0o7777, translate::new(&new)?);
            let made = (self.volume()).create(directory.ino(), &name, new, mode, &user)?;
            Ok((
                self.count_lookup(made.ino)?,
                self.describe(directory.ino())?,
            ))
        })
    }

    fn create(
        &self,
        Name { directory, name }: Name,
        mode: u16,
        opening: Opening,
    ) -> Reply<(Opened, Attributes)> {
        reply(|| {
            let (directory, streaming) = (self.find(directory)?, self.streaming(&opening, true)?);
            let user = User::vouched(opening.caller.uid, opening.caller.gid);
            let file =
                (self.volume()).create_open(directory.ino(), &name, None, mode & 0o7777, &user)?;
            if streaming.has_rule() {
                // A restart could not recover the writes to a file that it has undone.
                self.scheme.store.commits.request();
            }
            let attributes = self.count_lookup(file.ino())?;
            let opened = self.keep_open(opening.number, file, streaming, attributes)?;
            Ok((opened, self.describe(directory.ino())?))
        })
    }

    fn link(&self, file: Identity, Name { directory, name }: Name) -> Reply<Attributes> {
        reply(|| {
            let (file, directory) = (self.find(file)?, self.find(directory)?);
            self.volume()
                .link(file.ino(), directory.ino(), &name, ROOT)?;
            self.count_lookup(file.ino())
        })
    }

    fn remove(&self, Name { directory, name }: Name, is_directory: bool) -> Reply {
        reply(|| match (self.find(directory)?, is_directory) {
            (directory, true) => {
                Ok(self
                    .volume()
                    .remove_directory(directory.ino(), &name, ROOT)?)
            }
            (directory, false) => Ok(self.volume().remove(directory.ino(), &name, ROOT)?),
        })
    }

    fn rename(&self, from: Name, to: Name, replaces: bool) -> Reply<Identity> {
        reply(|| {
            let directories = [self.find(from.directory)?, self.find(to.directory)?];
            let (from, to) = (
                (directories[0].ino(), &from.name[..]),
                (directories[1].ino(), &to.name[..]),
            );
            let moved = self.volume().lookup(from.0, from.1, ROOT)?;
            // A power cut must not leave a name to a file that replaces another and lacks its data. A
            // recording has its own promise of durability, and would wait for its period.
            if let Some(inode) = self.scheme.store.inode_in_use(moved.ino)
                && inode.buffer().is_some_and(|buffer| !buffer.is_reserved())
            {
                inode.flush();
            }
            let replace = if replaces { Replace::Yes } else { Replace::No };
            self.volume().rename(from, to, replace, ROOT)?;
            Ok(translate::attributes(&moved).identity)
        })
    }

    fn open(&self, file: Identity, opening: Opening) -> Reply<Opened> {
        reply(|| {
            let held = self.find(file)?;
            // The page cache reads what it needs to write a part of a page.
            let access = if opening.writes {
                Access::READ | Access::WRITE
            } else {
                Access::READ
            };
            let user = User::vouched(opening.caller.uid, opening.caller.gid);
            let file = self.volume().open(held.ino(), access, &user)?;
            let attributes = self.describe(file.ino())?;
            let streaming = match attributes.format == Kind::File.mode_bits() {
                true => self.streaming(&opening, false)?,
                false => Streaming::none(&self.scheme.rules),
            };
            self.keep_open(opening.number, file, streaming, attributes)
        })
    }

    fn list(&self, opening: u64, from: u64) -> Reply<Vec<Entry>> {
        let directory = self.connection.session.opening(opening)?;
        let entries = reply(|| Ok(directory.file.list(Cursor(from), LONGEST_LISTING)?))?;
        Ok(entries.into_iter().map(translate::inode_entry).collect())
    }

    fn read(&self, opening: u64, offset: Bytes, size: usize) -> Reply<usize> {
        let file = self.connection.session.opening(opening)?;
        Ok((self.connection).with_data(size, |data| file.read(offset, data))?)
    }

    fn write(
        &self,
        opening: u64,
        offset: Bytes,
        size: usize,
        flags: WriteFlags,
    ) -> Reply<(usize, Kept)> {
        let file = self.connection.session.opening(opening)?;
        Ok((self.connection).with_data(size, |data| file.write(offset, data, flags))?)
    }

    fn flush(&self, opening: u64, pid: u32) -> Reply {
        Ok(self.connection.session.opening(opening)?.flush(pid)?)
    }

    fn sync(&self, opening: u64) -> Reply {
        Ok(self.connection.session.opening(opening)?.sync()?)
    }
}
