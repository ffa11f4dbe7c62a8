//! The operations on names and attributes, by the kernel's numbers.

use std::collections::HashMap;
use std::ops::Range;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::sync::{Arc, Mutex};

use config::mount::Rule;
use dropsfs_api::relay::{
    Attributes, ByteBuf, Call, Changes, Entry, Identity, Name, Opening, Owner,
};
use platform::{Errno, Namespace, Result, clock, lock};
use rustix::fs::FileType as Format;
use serde::de::DeserializeOwned;
use units::{Bytes, Direction, Time};

use super::draft::PRIVILEGES;
use super::file::{File, Opened};
use super::hints::Hints;
use super::lanes::{Caller, Lanes};
use super::nodes::{Node, Nodes};
use super::policy::Applicant;
use super::volume::Volume;

/// A directory's number, and a name in it.
pub type Place<'a> = (u64, &'a [u8]);

/// What a program opens a file for.
#[derive(Clone, Copy)]
pub struct Purpose {
    pub reads: bool,
    pub writes: bool,
}

impl Purpose {
    pub const LISTING: Self = Self {
        reads: false,
        writes: false,
    };
}

/// What to create.
#[derive(Default)]
pub struct New {
    /// With the type bits.
    pub mode: u32,
    pub device: u32,
    pub target: Vec<u8>,
}

impl New {
    pub fn of(mode: u32) -> Self {
        Self {
            mode,
            ..Self::default()
        }
    }
}

pub struct Tree {
    pub volume: Arc<Volume>,
    pub nodes: Nodes,
    pub lanes: Lanes,
    hints: Mutex<Hints>,
    files: Mutex<HashMap<u64, Arc<File>>>,
    openings: AtomicU64,
}

impl Tree {
    pub fn new(namespace: &Namespace, rules: &[Rule]) -> Result<Self> {
        let volume = Arc::new(Volume::new(namespace));
        let root: Attributes = volume.ask(Call::Root)?;
        Ok(Self {
            nodes: Nodes::new(root.identity),
            lanes: Lanes::new(&volume, rules),
            volume,
            hints: Mutex::default(),
            files: Mutex::default(),
            openings: AtomicU64::new(1),
        })
    }

    fn name<'a>(&self, (directory, name): Place<'a>) -> Result<Name<'a>> {
        let directory = self.nodes.get(directory)?.identity;
        Ok(Name { directory, name })
    }

    /// A name that is about to be given to a file.
    fn new_name<'a>(&self, place: Place<'a>) -> Result<Name<'a>> {
        let name = self.name(place)?;
        lock(&self.hints).may_add(name.directory, name.name);
        Ok(name)
    }

    /// Makes a call that changes `files`, and creates nothing.
    fn alter<T: DeserializeOwned>(&self, call: Call<'_>, files: &[Identity]) -> Result<T> {
        let outcome = self.volume.change(call, |_| files.iter().copied());
        lock(&self.hints).changed();
        outcome
    }

    /// Tells dropsfs of all that is small and has waited, and notices a restart.
    pub fn catch_up(&self) {
        let files = Vec::from_iter(lock(&self.files).values().cloned());
        files
            .iter()
            .for_each(|file| file.opened.node.draft.deliver());
        lock(&self.hints).forget_old();
        if !files.is_empty() || self.volume.has_closed_any() {
            _ = self.volume.keep_in_touch();
        }
    }

    /// The attributes of a file that the kernel is about to learn of, from those that were `asked` for.
    fn enter(&self, (parent, name): Place<'_>, asked: Time, found: Attributes) -> Attributes {
        let node = self.nodes.remember(found.identity, parent, name);
        match node.was_behind_at(asked) {
            true => self.stat_node(&node).unwrap_or(found),
            false => found,
        }
    }

    pub fn lookup(&self, place: Place<'_>) -> Result<Attributes> {
        let (name, asked) = (self.name(place)?, clock::now());
        if lock(&self.hints).is_free(name.directory, name.name) {
            return Err(Errno::NOT_FOUND);
        }
        Ok(self.enter(place, asked, self.volume.ask(Call::Lookup(name))?))
    }

    pub fn stat(&self, number: u64) -> Result<Attributes> {
        let node = self.nodes.get(number)?;
        let hint = lock(&self.hints).attributes(node.identity);
        hint.map_or_else(|| self.stat_node(&node), Ok)
    }

    /// The lane is asked first. What leaves it in the meantime is then in dropsfs's answer.
    fn stat_node(&self, node: &Node) -> Result<Attributes> {
        node.draft.deliver();
        let unwritten = node.unwritten();
        let mut found: Attributes = self.volume.ask(Call::Stat(node.identity))?;
        if unwritten.is_some() && found.stat.mode & PRIVILEGES != 0 {
            // Nobody may see another user's data under the owner's privileges.
            node.settle();
            found = self.volume.ask(Call::Stat(node.identity))?;
        }
        if let Some(Range { end, .. }) = unwritten {
            // To tar and cp, a file with too few blocks has holes.
            found.stat.allocated += end.0.saturating_sub(found.stat.size);
            found.stat.size = found.stat.size.max(end.0);
        }
        Ok(found)
    }

    /// If the file is a draft that takes the changes, this is roughly what it is then like.
    pub fn change_draft(&self, number: u64, changes: Changes) -> Option<Attributes> {
        self.nodes.get(number).ok()?.draft.change(changes)
    }

    pub fn change(&self, number: u64, changes: Changes) -> Result<Attributes> {
        let node = self.nodes.get(number)?;
        let _alone = lock(&node.changing);
        // A write that came later would undo a truncation or a time.
        node.settle();
        let outcome = self.alter(Call::Change(node.identity, changes), &[node.identity]);
        changes.size.inspect(|&size| node.changed_from(size));
        outcome
    }

    pub fn read_link(&self, number: u64) -> Result<ByteBuf> {
        (self.volume).ask(Call::ReadLink(self.nodes.get(number)?.identity))
    }

    pub fn make(&self, caller: Caller, place: Place<'_>, new: &New) -> Result<Attributes> {
        let made = self.make_as(caller, place, new, None)?;
        if Format::from_raw_mode(new.mode) == Format::Directory {
            lock(&self.hints).made_directory(made.identity);
        }
        self.nodes.remember(made.identity, place.0, place.1);
        Ok(made)
    }

    fn make_as(
        &self,
        caller: Caller,
        place: Place<'_>,
        new: &New,
        number: Option<u64>,
    ) -> Result<Attributes> {
        let (name, asked) = (self.new_name(place)?, clock::now());
        let call = Call::Create {
            name,
            owner: owner(caller),
            mode: new.mode as u16,
            device: new.device,
            target: &new.target,
            number,
        };
        let both = |both: &[Attributes; 2]| both.each_ref().map(|file| file.identity);
        let [made, directory] = self.volume.change(call, both)?;
        lock(&self.hints).created_in(asked, directory);
        Ok(made)
    }

    pub fn link(&self, number: u64, place: Place<'_>) -> Result<Attributes> {
        let (file, name) = (self.nodes.get(number)?.identity, self.new_name(place)?);
        let asked = clock::now();
        Ok(self.enter(
            place,
            asked,
            self.alter(Call::Link(file, name), &[name.directory])?,
        ))
    }

    pub fn remove(&self, place: Place<'_>, is_directory: bool) -> Result<()> {
        let name = self.name(place)?;
        self.alter(Call::Remove { name, is_directory }, &[name.directory])
    }

    pub fn rename(&self, old: Place<'_>, new: Place<'_>, replace: bool) -> Result<()> {
        let (from, to) = (self.name(old)?, self.new_name(new)?);
        let call = Call::Rename { from, to, replace };
        self.alter::<()>(call, &[from.directory, to.directory])?;
        if let Ok(moved) = self.volume.ask::<Attributes>(Call::Lookup(to)) {
            self.nodes.moved(moved.identity, new.0, new.1);
        }
        Ok(())
    }

    pub fn open(&self, caller: Caller, number: u64, purpose: Purpose) -> Result<Arc<File>> {
        let node = self.nodes.get(number)?;
        node.draft.deliver();
        self.with_opening(|opening| {
            let applicants =
                self.apply(opening, caller, purpose, false, || self.nodes.path(number))?;
            let opened = self.opened(opening, caller, purpose, node);
            let found: Attributes = self.volume.ask(Call::Open(opened.opening))?;
            Ok(self.keep(File::new(opened, Bytes(found.stat.size), applicants)))
        })
    }

    /// A refusal that fails it leaves no file behind.
    pub fn create(
        &self,
        caller: Caller,
        place: Place<'_>,
        mode: u32,
        purpose: Purpose,
    ) -> Result<(Attributes, Arc<File>)> {
        let (parent, name) = place;
        let path = || {
            format!(
                "{}/{}",
                self.nodes.path(parent),
                String::from_utf8_lossy(name)
            )
        };
        self.with_opening(|opening| {
            let applicants = self.apply(opening, caller, purpose, true, path)?;
            let made = self.make_as(caller, place, &New::of(mode), Some(opening))?;
            let node = self.nodes.remember(made.identity, parent, name);
            let opened = self.opened(opening, caller, purpose, node);
            let file = File::new(opened, Bytes::ZERO, applicants);
            if !purpose.reads && !file.has_rule() {
                file.opened.node.draft.begin(&file.opened, &made);
            }
            Ok((made, self.keep(file)))
        })
    }

    fn with_opening<T>(&self, open: impl FnOnce(u64) -> Result<T>) -> Result<T> {
        let opening = self.openings.fetch_add(1, SeqCst);
        open(opening).inspect_err(|_| self.lanes.close(opening))
    }

    /// What an opening asks of the rules, for reading and for writing.
    ///
    /// A file that is opened to be written gets its reservation now. Any other must first show that it
    /// is more than a glance, and only makes sure that it need not fail.
    fn apply(
        &self,
        opening: u64,
        caller: Caller,
        purpose: Purpose,
        is_new: bool,
        path: impl FnOnce() -> String,
    ) -> Result<[Option<Applicant>; 2]> {
        if !self.lanes.has_rules() || !(purpose.reads || purpose.writes) {
            return Ok([None, None]);
        }
        let path = path();
        let applicant = |direction| self.lanes.applicant(opening, direction, caller, &path);
        let reading = purpose.reads.then(|| applicant(Direction::Read)).flatten();
        let mut writing = purpose
            .writes
            .then(|| applicant(Direction::Write))
            .flatten();
        if let Some(writing) = writing.as_mut().filter(|_| is_new || !purpose.reads) {
            writing.glance = Bytes::ZERO;
            self.lanes.reserved(writing, Bytes::ZERO)?;
        } else if let Some(applicant) = reading.as_ref().or(writing.as_ref()) {
            self.lanes.probe(applicant)?;
        }
        Ok([reading, writing])
    }

    fn opened(&self, number: u64, caller: Caller, purpose: Purpose, node: Arc<Node>) -> Opened {
        Opened {
            opening: Opening {
                number,
                file: node.identity,
                user: owner(caller),
                writable: purpose.writes,
            },
            node,
            volume: Arc::clone(&self.volume),
        }
    }

    fn keep(&self, file: File) -> Arc<File> {
        let file = Arc::new(file);
        lock(&self.files).insert(file.opened.opening.number, Arc::clone(&file));
        file
    }

    pub fn file(&self, opening: u64) -> Result<Arc<File>> {
        (lock(&self.files).get(&opening).cloned()).ok_or(Errno::BAD_HANDLE)
    }

    /// This does not wait for the disk: a draft has been delivered by the flush before it.
    pub fn release(&self, opening: u64) {
        self.lanes.close(opening);
        let file = lock(&self.files).remove(&opening);
        file.inspect(|file| file.opened.node.draft.deliver());
    }

    pub fn list(&self, opening: u64, from: u64) -> Result<Vec<Entry>> {
        (self.volume).ask(Call::List(self.file(opening)?.opened.opening, from))
    }
}

fn owner(Caller { uid, gid, .. }: Caller) -> Owner {
    Owner { uid, gid }
}
