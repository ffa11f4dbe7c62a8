//! The operations on names and attributes, by the kernel's numbers.

use std::collections::HashMap;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::sync::{Arc, Mutex};

use dropsfs_api::inodes::{
    Attributes, ByteBuf, Caller, Changes, Client as _, Error, Identity, Kept, Name, New, Opened,
    Opening, Usage,
};
use dropsfs_api::names;
use platform::{Errno, Namespace, Result, clock, lock};
use rustix::fs::FileType as Format;

use super::client::{self, Client, Connection};
use super::file::File;
use super::hints::Hints;
use super::nodes::{Nodes, ROOT};

/// A directory's number, and a name in it.
pub type Place<'a> = (u64, &'a [u8]);

/// What a program opens a file for.
#[derive(Clone, Copy)]
pub struct Purpose {
    pub reads: bool,
    pub writes: bool,
}

pub struct Tree {
    pub client: Arc<Client>,
    pub nodes: Arc<Nodes>,
    hints: Mutex<Hints>,
    files: Mutex<HashMap<u64, Arc<File>>>,
    openings: AtomicU64,
}

impl Tree {
    pub fn new(namespace: &Namespace) -> Result<Self> {
        let nodes = Arc::<Nodes>::default();
        let tree = Self {
            client: Arc::new(Client::new(namespace, &nodes)),
            nodes,
            hints: Mutex::default(),
            files: Mutex::default(),
            openings: AtomicU64::new(1),
        };
        (tree.nodes).remember(tree.ask(|it| it.root())?.identity, ROOT, b"");
        Ok(tree)
    }

    fn ask<T>(&self, call: impl Fn(&Connection) -> client::Result<T>) -> Result<T> {
        (self.client.with(|connection| call(connection))).map_err(|error| match error {
            Error::Failed(errno) => errno,
            // The kernel then looks the name up again.
            Error::Deleted => Errno::STALE,
            Error::Restart | Error::UnknownOpening => Errno::IO,
        })
    }

    /// Makes a `call`, and notes the files that it has `changed`.
    fn alter<T, const N: usize>(
        &self,
        call: impl Fn(&Connection) -> client::Result<T>,
        changed: impl FnOnce(&T) -> [Identity; N],
    ) -> Result<T> {
        let (answer, session) = self.ask(|it| Ok((call(it)?, it.session)))?;
        let (files, now) = (changed(&answer), clock::now());
        self.client.note(|pending| {
            (files.iter())
                .for_each(|&file| pending.unsynced.changed(now, session, file, Kept::Cache));
        });
        lock(&self.hints).changed(&files);
        Ok(answer)
    }

    fn name(&self, (directory, name): Place<'_>) -> Result<Name> {
        let (directory, name) = (self.nodes.identity(directory)?, name.to_vec().into());
        Ok(Name { directory, name })
    }

    /// A name that is about to be given to a file.
    fn new_name(&self, place: Place<'_>) -> Result<Name> {
        let name = self.name(place)?;
        lock(&self.hints).may_add(name.directory, &name.name);
        Ok(name)
    }

    /// The kernel is about to learn of what was `found`.
    fn enter(&self, (parent, name): Place<'_>, found: Attributes) -> Attributes {
        self.nodes.remember(found.identity, parent, name);
        found
    }

    pub fn forget(&self, number: u64, lookups: u64) {
        // In one step, so that a new session is told either the old count or the new.
        self.client.note(|pending| {
            let forgotten = self.nodes.forget(number, lookups);
            (pending.released.lookups).extend(forgotten.map(|inode| (inode, lookups)));
        });
    }

    pub fn usage(&self) -> Result<Usage> {
        self.ask(|it| it.usage())
    }

    pub fn lookup(&self, place: Place<'_>) -> Result<Attributes> {
        let name = self.name(place)?;
        if lock(&self.hints).is_free(name.directory, &name.name) {
            return Err(Errno::NOT_FOUND);
        }
        Ok(self.enter(place, self.ask(|it| it.lookup(name.clone()))?))
    }

    pub fn stat(&self, number: u64) -> Result<Attributes> {
        let file = self.nodes.identity(number)?;
        let hint = lock(&self.hints).attributes(file);
        hint.map_or_else(|| self.ask(|it| it.stat(file)), Ok)
    }

    pub fn change(&self, number: u64, changes: Changes) -> Result<Attributes> {
        let file = self.nodes.identity(number)?;
        let changed = self.alter(|it| it.change(file, changes), |_| [file]);
        self.client.version(file).fetch_add(1, SeqCst);
        changed
    }

    pub fn read_link(&self, number: u64) -> Result<ByteBuf> {
        let link = self.nodes.identity(number)?;
        self.ask(|it| it.read_link(link))
    }

    pub fn make(&self, caller: Caller, place: Place<'_>, new: &New) -> Result<Attributes> {
        let name = self.new_name(place)?;
        let make = |it: &Connection| it.make(name.clone(), new.clone(), caller);
        let made = self.add_to(name.directory, make, |made| made.identity)?;
        if Format::from_raw_mode(new.mode.into()) == Format::Directory {
            lock(&self.hints).made_directory(made.identity);
        }
        Ok(self.enter(place, made))
    }

    /// Makes a `call` that creates a file in `directory`, and describes both.
    fn add_to<T>(
        &self,
        directory: Identity,
        call: impl Fn(&Connection) -> client::Result<(T, Attributes)>,
        identity: impl FnOnce(&T) -> Identity,
    ) -> Result<T> {
        let version = lock(&self.hints).version();
        let (made, described) = self.alter(call, |(made, _)| [identity(made), directory])?;
        lock(&self.hints).created_in(version, described);
        Ok(made)
    }

    pub fn link(&self, number: u64, place: Place<'_>) -> Result<Attributes> {
        let (file, name) = (self.nodes.identity(number)?, self.new_name(place)?);
        let linked = self.alter(|it| it.link(file, name.clone()), |_| [name.directory])?;
        Ok(self.enter(place, linked))
    }

    pub fn remove(&self, place: Place<'_>, is_directory: bool) -> Result<()> {
        let name = self.name(place)?;
        self.alter(
            |it| it.remove(name.clone(), is_directory),
            |_| [name.directory],
        )
    }

    pub fn rename(&self, old: Place<'_>, new: Place<'_>, replaces: bool) -> Result<()> {
        let (from, to) = (self.name(old)?, self.new_name(new)?);
        let rename = |it: &Connection| it.rename(from.clone(), to.clone(), replaces);
        let moved = self.alter(rename, |_| [from.directory, to.directory])?;
        self.nodes.moved(moved, new.0, new.1);
        Ok(())
    }

    pub fn open(&self, caller: Caller, number: u64, purpose: Purpose) -> Result<Arc<File>> {
        let file = self.nodes.identity(number)?;
        let opening = self.opening(caller, purpose, self.nodes.path(number));
        let opened = self.ask(|it| it.open(file, opening.clone()))?;
        Ok(self.keep(opening, &opened))
    }

    pub fn create(
        &self,
        caller: Caller,
        place: Place<'_>,
        mode: u16,
        purpose: Purpose,
    ) -> Result<(Attributes, Arc<File>)> {
        let path = format!("{}/{}", self.nodes.path(place.0), names::to_text(place.1));
        let (name, opening) = (self.new_name(place)?, self.opening(caller, purpose, path));
        let create = |it: &Connection| it.create(name.clone(), mode, opening.clone());
        let opened = self.add_to(name.directory, create, |made| made.attributes.identity)?;
        let file = self.keep(opening, &opened);
        Ok((self.enter(place, opened.attributes), file))
    }

    fn opening(&self, caller: Caller, Purpose { reads, writes }: Purpose, path: String) -> Opening {
        Opening {
            number: self.openings.fetch_add(1, SeqCst),
            caller,
            reads,
            writes,
            path,
            is_returning: false,
        }
    }

    fn keep(&self, opening: Opening, opened: &Opened) -> Arc<File> {
        let file = Arc::new(File::new(&self.client, opening, opened));
        lock(&self.files).insert(file.opening.number, Arc::clone(&file));
        file
    }

    pub fn file(&self, opening: u64) -> Result<Arc<File>> {
        (lock(&self.files).get(&opening).cloned()).ok_or(Errno::BAD_HANDLE)
    }

    /// Says whether dropsfs should be told at once.
    pub fn release(&self, opening: u64) -> bool {
        let file = lock(&self.files).remove(&opening);
        file.is_some_and(|file| file.is_streamed())
    }
}
