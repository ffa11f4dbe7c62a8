//! The answers to two questions that the kernel asks before it creates each file: what the directory is
//! like since the last one, and whether the name is free. They save an archiver a third of its calls.

use std::collections::{HashMap, HashSet};
use std::time::Duration;

use dropsfs_api::inodes::{Attributes, Identity};
use platform::clock;
use units::Time;

/// For so long they may overlook what dropsfs's other clients do.
const LIFETIME: Duration = Duration::from_millis(500);

#[derive(Default)]
pub struct Hints {
    /// The directory in which the last file was created, and when.
    directory: Option<(Time, Attributes)>,
    /// Counts the changes to anything.
    version: u64,
    /// When each new directory was made, and every name that it may have.
    new_directories: HashMap<Identity, (Time, HashSet<Vec<u8>>)>,
}

impl Hints {
    pub fn version(&self) -> u64 {
        self.version
    }

    pub fn changed(&mut self, files: &[Identity]) {
        self.version += 1;
        (self.directory).take_if(|(_, directory)| files.contains(&directory.identity));
    }

    /// A creation that began at this `version` has described its directory. That is still true, unless
    /// something else has changed meanwhile.
    pub fn created_in(&mut self, version: u64, directory: Attributes) {
        self.directory = (self.version == version + 1).then(|| (clock::now(), directory));
    }

    pub fn attributes(&self, file: Identity) -> Option<Attributes> {
        let (time, directory) = self.directory.as_ref()?;
        (directory.identity == file && is_young(*time)).then(|| directory.clone())
    }

    pub fn made_directory(&mut self, directory: Identity) {
        (self.new_directories).retain(|_, (made, _)| is_young(*made));
        self.new_directories
            .insert(directory, (clock::now(), HashSet::new()));
    }

    pub fn may_add(&mut self, directory: Identity, name: &[u8]) {
        if let Some((_, names)) = self
            .new_directories
            .get_mut(&directory)
            .filter(|it| is_young(it.0))
        {
            names.insert(name.into());
        }
    }

    pub fn is_free(&self, directory: Identity, name: &[u8]) -> bool {
        let is_name = name.len() <= usize::from(u8::MAX);
        (self.new_directories.get(&directory))
            .is_some_and(|(made, names)| is_name && is_young(*made) && !names.contains(name))
    }
}

fn is_young(since: Time) -> bool {
    clock::now() - since < LIFETIME
}
