//! The answers to the [inode protocol](dropsfs_api::inodes), for the mount on Linux.

use std::sync::Arc;

use dropsfs_api::inodes::{
    Attributes, ByteBuf, Changes, Durable, Entry, Identity, Kept, LONGEST_LISTING, Lent, Name, New,
    Opened, Opening, Server, Usage, WriteFlags,
};
use ext2::{Access, Cursor, File, Ino, Kind, Replace, User, Volume};
use platform::Caller;
use units::Bytes;

use super::session::Connection;
use super::{FileScheme, translate};
use crate::buffer::Buffer;
use crate::data::{OpenFile, range_at};
use crate::failure::{Failure, Result};
use crate::rules::{Opener, Streaming};

/// The kernel has checked every permission.
const ROOT: &User = &User::ROOT;

/// A call on one connection.
pub struct InodeCalls<'a> {
    pub scheme: &'a FileScheme,
    pub connection: &'a Connection,
}

fn vouched(caller: Caller) -> User {
    User::vouched(caller.uid, caller.gid)
}

impl InodeCalls<'_> {
    fn volume(&self) -> &Volume {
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

    fn keep_open(&self, number: u64, file: File, streaming: Streaming) -> Result<Opened> {
        let opened = Opened {
            attributes: self.describe(file.ino())?,
            has_rule: streaming.has_rule(),
        };
        let file = OpenFile::new(&self.scheme.store, file, streaming)?;
        self.connection.session.add(number, file);
        Ok(opened)
    }
}

impl Server for InodeCalls<'_> {
    type Failure = Failure;

    fn root(&self) -> Result<Attributes> {
        self.describe(Ino::ROOT)
    }

    fn usage(&self) -> Result<Usage> {
        self.volume().finish_deletions();
        let usage = self.volume().usage();
        Ok(Usage {
            space: translate::space(&usage),
            inodes: usage.inodes,
            free_inodes: usage.free_inodes,
        })
    }

    fn durable(&self) -> Result<Durable> {
        Ok(Durable {
            cache: self.volume().durable_before(),
            buffer: self.scheme.rules.durable_before(),
        })
    }

    fn recovered(&self) -> Result<Vec<Identity>> {
        Ok(self.scheme.recovered.clone())
    }

    fn hold(&self, lookups: Vec<(u32, u64)>) -> Result {
        for (inode, count) in lookups {
            (self.connection.session).count_lookups(self.volume(), Ino(inode), count);
        }
        Ok(())
    }

    fn stat(&self, file: Identity) -> Result<Attributes> {
        self.describe(self.find(file)?.ino())
    }

    fn change(&self, file: Identity, changes: Changes) -> Result<Attributes> {
        let inode = self.scheme.store.inode(self.find(file)?.ino())?;
        if let Some(size) = changes.size {
            let file = self.volume().open(inode.file.ino(), Access::WRITE, ROOT)?;
            inode.truncate(&file, range_at(size, 0)?.end, !changes.drops_privileges)?;
        }
        // Naming the owner clears the privileges.
        let owner = Some(inode.file.stat()?.uid).filter(|_| changes.drops_privileges);
        let changes = ext2::Changes {
            mode: changes.mode,
            uid: changes.uid.or(owner),
            gid: changes.gid,
            accessed: changes.accessed.map(translate::set_time),
            modified: changes.modified.map(translate::set_time),
            block_size: None,
        };
        Ok(translate::attributes(&inode.change(&changes, ROOT)?))
    }

    fn read_link(&self, link: Identity) -> Result<ByteBuf> {
        Ok(self.volume().read_link(self.find(link)?.ino())?.into())
    }

    fn lookup(&self, Name { directory, name }: Name) -> Result<Attributes> {
        let (found, _) = (self.volume()).lookup_open(self.find(directory)?.ino(), &name, ROOT)?;
        self.count_lookup(found.ino())
    }

    fn make(&self, at: Name, new: New, caller: Caller) -> Result<(Attributes, Attributes)> {
        let (parent, mode) = (self.find(at.directory)?, new.mode & 0o7777);
        let new = translate::new(&new)?;
        let made = (self.volume()).create(parent.ino(), &at.name, new, mode, &vouched(caller))?;
        Ok((self.count_lookup(made.ino)?, self.describe(parent.ino())?))
    }

    fn create(&self, at: Name, mode: u16, opening: Opening) -> Result<(Opened, Attributes)> {
        let (parent, streaming) = (self.find(at.directory)?, self.streaming(&opening, true)?);
        let (mode, user) = (mode & 0o7777, vouched(opening.caller));
        let file = (self.volume()).create_open(parent.ino(), &at.name, None, mode, &user)?;
        streaming.note_creation();
        (self.connection.session).count_lookups(self.volume(), file.ino(), 1);
        let opened = self.keep_open(opening.number, file, streaming)?;
        Ok((opened, self.describe(parent.ino())?))
    }

    fn link(&self, file: Identity, Name { directory, name }: Name) -> Result<Attributes> {
        let (file, directory) = (self.find(file)?, self.find(directory)?);
        (self.volume()).link(file.ino(), directory.ino(), &name, ROOT)?;
        self.count_lookup(file.ino())
    }

    fn remove(&self, Name { directory, name }: Name, is_directory: bool) -> Result {
        let (volume, directory) = (self.volume(), self.find(directory)?);
        Ok(match is_directory {
            true => volume.remove_directory(directory.ino(), &name, ROOT),
            false => volume.remove(directory.ino(), &name, ROOT),
        }?)
    }

    fn rename(&self, from: Name, to: Name, replaces: bool) -> Result<Identity> {
        let (source, target) = (self.find(from.directory)?, self.find(to.directory)?);
        let (from, to) = ((source.ino(), &from.name[..]), (target.ino(), &to.name[..]));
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
    }

    fn open(&self, file: Identity, opening: Opening) -> Result<Opened> {
        // The page cache reads what it needs to write a part of a page.
        let (held, access) = (self.find(file)?, translate::access(true, opening.writes));
        let file = (self.volume()).open(held.ino(), access, &vouched(opening.caller))?;
        let streaming = match file.stat()?.kind {
            Kind::File => self.streaming(&opening, false)?,
            _ => Streaming::none(&self.scheme.rules),
        };
        self.keep_open(opening.number, file, streaming)
    }

    fn list(&self, opening: u64, from: u64) -> Result<Vec<Entry>> {
        let directory = self.connection.session.opening(opening)?;
        let entries = directory.file.list(Cursor(from), LONGEST_LISTING)?;
        Ok(entries.into_iter().map(translate::inode_entry).collect())
    }

    fn read(&self, opening: u64, offset: Bytes, size: usize) -> Result<(usize, Option<Lent>)> {
        let file = self.connection.session.opening(opening)?;
        let size = (self.connection).with_data(size, |data| file.read(offset, data))?;
        let lend = |buffer: Arc<Buffer>| buffer.lend(&file.inode, offset + Bytes(size as u64));
        Ok((size, file.streaming.lender().and_then(lend)))
    }

    fn write(
        &self,
        opening: u64,
        at: Bytes,
        size: usize,
        how: WriteFlags,
    ) -> Result<(usize, Kept)> {
        let file = self.connection.session.opening(opening)?;
        (self.connection).with_data(size, |data| file.write(at, data, how))
    }

    fn flush(&self, opening: u64, pid: u32) -> Result {
        self.connection.session.opening(opening)?.flush(pid)
    }

    fn sync(&self, opening: u64) -> Result {
        self.connection.session.opening(opening)?.sync()
    }
}
