//! What a file system must hold, and what it may hold after a crash.

use std::collections::BTreeMap;
use std::ops::Range;

pub type FileId = usize;
pub type Names = BTreeMap<String, FileId>;

/// Some names, and the files that they have had.
pub struct Model {
    pub files: Vec<File>,
    pub names: Names,
    /// The names at the last sync, and as each attempted change since would leave them. The journal keeps
    /// changes in order, so a crash leaves one of these.
    possible_names: Vec<Names>,
}

#[derive(Default)]
pub struct File {
    pub content: Vec<u8>,
    synced: Vec<u8>,
    /// Since the last sync. A crash may keep any part of each, whether its call has returned or not.
    attempts: Vec<Change>,
}

pub enum Change {
    Write { offset: usize, data: Vec<u8> },
    Resize(usize),
}

impl Model {
    /// All of it is durable.
    pub fn of(files: BTreeMap<String, Vec<u8>>) -> Self {
        let names = Names::from_iter(files.keys().cloned().zip(0..));
        let file = |content: Vec<u8>| File {
            synced: content.clone(),
            content,
            attempts: Vec::new(),
        };
        Self {
            files: files.into_values().map(file).collect(),
            possible_names: vec![names.clone()],
            names,
        }
    }

    pub fn add_file(&mut self) -> FileId {
        self.files.push(File::default());
        self.files.len() - 1
    }

    /// Gives the names as they will be if the `change` succeeds.
    pub fn attempt_naming(&mut self, change: impl FnOnce(&mut Names)) -> Names {
        let mut names = self.names.clone();
        change(&mut names);
        self.possible_names.push(names.clone());
        names
    }

    /// Syncing any file also commits all changes of names.
    pub fn sync(&mut self, id: FileId) {
        let file = &mut self.files[id];
        file.synced.clone_from(&file.content);
        file.attempts.clear();
        self.possible_names = vec![self.names.clone()];
    }

    pub fn is_durable(&self, id: FileId) -> bool {
        self.files[id].attempts.is_empty() && self.possible_names.len() == 1
    }

    /// Says why no crash can have left what was `found`, if so.
    pub fn check_after_crash(&self, found: &BTreeMap<String, Vec<u8>>) -> Result<(), String> {
        let mut verdict = Err(format!(
            "the names are {:?}, and none of {:?}",
            found.keys(),
            self.possible_names
        ));
        for names in &self.possible_names {
            if verdict.is_err() && names.keys().eq(found.keys()) {
                verdict = names.iter().try_for_each(|(name, &id)| {
                    let verdict = self.files[id].check_after_crash(&found[name]);
                    verdict.map_err(|why| format!("{name} (file {id}): {why}"))
                });
            }
        }
        verdict
    }
}

impl File {
    pub fn attempt(&mut self, change: Change) {
        self.attempts.push(change);
    }

    pub fn write(&mut self, offset: usize, data: &[u8]) {
        if !data.is_empty() {
            let size = self.content.len().max(offset + data.len());
            self.content.resize(size, 0);
            self.content[offset..][..data.len()].copy_from_slice(data);
        }
    }

    /// What a read of `range` must give.
    pub fn read(&self, range: Range<usize>) -> &[u8] {
        let size = self.content.len();
        &self.content[range.start.min(size)..range.end.min(size)]
    }

    fn check_after_crash(&self, found: &[u8]) -> Result<(), String> {
        let (mut shortest, mut longest) = (self.synced.len(), self.synced.len());
        let mut is_explained = vec![false; found.len()];
        let mut explain = |offset: usize, data: &[u8]| {
            for (index, byte) in (offset..found.len()).zip(data) {
                is_explained[index] |= found[index] == *byte;
            }
        };
        explain(0, &self.synced);
        for change in &self.attempts {
            match *change {
                Change::Write { offset, ref data } => {
                    explain(offset, data);
                    longest = longest.max(offset + data.len());
                }
                Change::Resize(size) => {
                    (shortest, longest) = (shortest.min(size), longest.max(size))
                }
            }
        }
        explain(shortest, &vec![0; longest - shortest]);

        if !(shortest..=longest).contains(&found.len()) {
            let size = found.len();
            return Err(format!("it has {size} bytes, not {shortest} to {longest}"));
        }
        describe(found, |index| !is_explained[index])
    }
}

/// Says how `found` differs, if it does.
pub fn compare(found: &[u8], expected: &[u8]) -> Result<(), String> {
    match (found.len(), expected.len()) {
        _ if found == expected => Ok(()),
        (found, expected) if found != expected => Err(format!("{found} bytes, not {expected}")),
        _ => describe(found, |index| found[index] != expected[index]),
    }
}

fn describe(found: &[u8], is_wrong: impl Fn(usize) -> bool) -> Result<(), String> {
    let wrong = Vec::from_iter((0..found.len()).filter(|&index| is_wrong(index)));
    let (Some(&first), Some(&last)) = (wrong.first(), wrong.last()) else {
        return Ok(());
    };
    let sample = &found[first..=last.min(first + 7)];
    let count = wrong.len();
    Err(format!(
        "{count} bytes are wrong, from {first} to {last}, beginning with {sample:02x?}"
    ))
}

#[test]
fn a_crash_may_take_any_part_of_what_is_not_synced_and_nothing_else() {
    let files = |name: &str, content: &[u8]| BTreeMap::from([(name.into(), content.to_vec())]);
    let mut model = Model::of(files("a", b"old"));
    let (offset, data) = (2, b"NEW".to_vec());
    model.files[0].attempt(Change::Write { offset, data });
    let is_possible = |name, content| model.check_after_crash(&files(name, content)).is_ok();
    for content in [&b"old"[..], b"olNEW", b"old\0W"] {
        assert!(is_possible("a", content));
    }
    for content in [&b"ol"[..], b"ol\0EW", b"olNEx", b"olNEW\0"] {
        assert!(!is_possible("a", content));
    }
    assert!(!is_possible("b", b"old"));
}
