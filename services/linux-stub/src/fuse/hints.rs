//! The answers to two questions that the kernel asks before it creates each file: what the directory is
//! like since the last one, and whether the name is free.

use std::collections::{HashMap, HashSet};
use std::time::Duration;

use dropsfs_api::relay::{Attributes, Identity};
use platform::clock;
use units::Time;

/// For so long they may overlook what dropsfs's other clients do.
const TRUST: Duration = Duration::from_millis(500);

#[derive(Default)]
pub struct Hints {
    /// The directory in which the last file was created, and when that was asked for.
    directory: Option<(Time, Attributes)>,
    /// When something was last changed, other than by creating it.
    changed: Time,
    /// When each new directory was made, and every name that it may have.
    new_directories: HashMap<Identity, (Time, HashSet<Vec<u8>>)>,
}

impl Hints {
    pub fn created_in(&mut self, asked: Time, directory: Attributes) {
        self.directory = Some((asked, directory));
    }

    pub fn changed(&mut self) {
        self.changed = clock::now();
    }

    pub fn attributes(&self, file: Identity) -> Option<Attributes> {
        let (asked, directory) = self.directory.as_ref()?;
        let is_good = *asked > self.changed && clock::now() - *asked < TRUST;
        (is_good && directory.identity == file).then(|| directory.clone())
    }

    pub fn made_directory(&mut self, directory: Identity) {
        (self.new_directories).insert(directory, (clock::now(), HashSet::new()));
    }

    pub fn may_add(&mut self, directory: Identity, name: &[u8]) {
        if let Some((_, names)) = self.new_directories.get_mut(&directory) {
            names.insert(name.into());
        }
    }

    pub fn is_free(&self, directory: Identity, name: &[u8]) -> bool {
        let known = self.new_directories.get(&directory);
        let is_name = name.len() <= usize::from(u8::MAX);
        known.is_some_and(|(made, names)| {
            is_name && clock::now() - *made < TRUST && !names.contains(name)
        })
    }

    pub fn forget_old(&mut self) {
        let now = clock::now();
        (self.new_directories).retain(|_, (made, _)| now - *made < TRUST);
    }
}
