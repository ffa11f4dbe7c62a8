//! A program that does everything to a few files of its own, in any order, and checks each answer.

mod names;
mod ordinary;
mod timed;

use std::cell::{Cell, RefCell, RefMut};
use std::collections::BTreeMap;
use std::fmt::Debug;
use std::rc::Rc;

use platform::{Errno, OpenFlags};

use crate::model::{self, FileId, Model};
use crate::opening::{Opening, Way};
use crate::system::{self, Crashes, url, volume};
use crate::{SECOND, any_size, any_time, one_in, sleep};

const LARGEST_FILE: usize = 5 << 20;
const LONGEST_CALL: usize = 512 << 10;

/// A call has failed, or has given a wrong answer. Only a crash of dropsfs excuses that.
struct Failure(String);

type Outcome<T = ()> = Result<T, Failure>;

impl<E: Debug> From<E> for Failure {
    #[track_caller]
    fn from(error: E) -> Self {
        Self(format!("{error:?}, at {}", std::panic::Location::caller()))
    }
}

/// Each with its weight.
type Step = (u32, fn(&Rc<Client>) -> Outcome);
const STEPS: &[Step] = &[
    (8, |it| it.open_another()),
    (3, |it| it.close()),
    (2, |it| it.rename()),
    (1, |it| it.remove()),
    (10, |it| it.write_once()),
    (6, |it| it.write_a_run()),
    (3, Client::write_side_by_side),
    (10, |it| it.read_once()),
    (5, |it| it.read_a_run()),
    (3, |it| it.resize()),
    (3, |it| it.sync_one()),
    (3, |it| it.use_a_map()),
    (4, |it| it.write_by_deadline()),
    (3, |it| it.read_by_deadline()),
    (2, |it| it.record()),
    (2, |it| it.play()),
    (2, |_| pause()),
];

/// It outlives its process, so that another can go on after a power cut.
pub struct Client {
    number: usize,
    may_run_out_of_space: bool,
    steps_left: Cell<u32>,
    is_running: Cell<bool>,
    pub syncs: Cell<u32>,
    pub writes_refused: Cell<u32>,
    pub streams_admitted: Cell<u32>,
    model: RefCell<Model>,
    descriptors: RefCell<Vec<Rc<Descriptor>>>,
    crashes: Crashes,
    /// The model is exact for as long as there has been no further one.
    crashes_seen: Cell<u32>,
}

struct Descriptor {
    opening: Rc<dyn Opening>,
    file: FileId,
    way: Way,
    flags: OpenFlags,
    /// Where its last read or write has ended.
    position: Cell<usize>,
}

impl Debug for Descriptor {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let flags = Vec::from_iter(self.flags.iter_names().map(|(name, _)| name)).join("|");
        write!(formatter, "file {} by {:?} {flags}", self.file, self.way)
    }
}

fn pause() -> Outcome {
    log::debug!("pauses");
    sleep(any_time(if one_in(4) { 7 * SECOND } else { SECOND }));
    Ok(())
}

impl Client {
    pub fn new(number: usize, steps: u32, may_run_out_of_space: bool, crashes: &Crashes) -> Self {
        Self {
            number,
            may_run_out_of_space,
            steps_left: Cell::new(steps),
            is_running: Cell::new(false),
            syncs: Cell::new(0),
            writes_refused: Cell::new(0),
            streams_admitted: Cell::new(0),
            model: RefCell::new(Model::of(BTreeMap::new())),
            descriptors: RefCell::default(),
            crashes: Rc::clone(crashes),
            crashes_seen: Cell::new(0),
        }
    }

    /// Takes the steps that are left. It leaves its last files open, and their changes unsynced.
    pub fn run(self: &Rc<Self>) {
        let steps = STEPS.iter().flat_map(|step| (0..step.0).map(|_| step.1));
        let steps = Vec::from_iter(steps);
        self.is_running.set(true);
        while self.has_steps_left() || self.has_crashed() {
            let outcome = if self.has_crashed() {
                self.recover()
            } else {
                self.steps_left.set(self.steps_left.get() - 1);
                fastrand::choice(&steps).unwrap()(self)
            };
            if let Err(Failure(why)) = outcome {
                assert!(self.has_crashed(), "client {}: {why}", self.number);
            }
        }
        self.is_running.set(false);
    }

    pub fn has_steps_left(&self) -> bool {
        self.steps_left.get() > 0
    }

    pub fn is_done(&self) -> bool {
        !(self.has_steps_left() || self.has_crashed() || self.is_running.get())
    }

    /// Compares the stopped system's image with the model.
    pub fn check_image(&self) {
        let model = self.model.borrow();
        for path in self.paths() {
            let expected = model.names.get(&path).map(|&id| &model.files[id].content);
            let found = system::stored(&path);
            assert_eq!(found.is_some(), expected.is_some(), "{path}");
            if let Some((found, expected)) = found.zip(expected) {
                assert_eq!(model::compare(&found, expected), Ok(()), "{path}");
            }
        }
    }

    fn has_crashed(&self) -> bool {
        self.crashes.get() != self.crashes_seen.get()
    }

    /// What is opened or synced after a crash may not be what the model takes it for.
    fn ensure_no_crash(&self) -> Outcome {
        match self.has_crashed() {
            true => Err("dropsfs has crashed".into()),
            false => Ok(()),
        }
    }

    /// Checks what a crash has left, and makes that the model.
    fn recover(&self) -> Outcome {
        drop(self.descriptors.take());
        let crashes = self.crashes.get();
        let found = self.read_and_sync_all();
        if self.crashes.get() == crashes {
            self.crashes_seen.set(crashes);
            let found = found?;
            self.model.borrow().check_after_crash(&found)?;
            log::debug!("has recovered {:?}", found.keys());
            self.model.replace(Model::of(found));
        }
        Ok(())
    }

    fn read_and_sync_all(&self) -> Outcome<BTreeMap<String, Vec<u8>>> {
        volume().wait_for_restart()?;
        let mut found = BTreeMap::new();
        for path in self.paths() {
            match system::namespace().open(&url(&path), OpenFlags::READ) {
                Err(Errno::NOT_FOUND) => {}
                file => {
                    let file = file?;
                    found.insert(path, file.read(0, file.size()?)?);
                    file.sync()?;
                }
            }
        }
        volume().durably(|| Ok::<_, dropsfs_api::Error>(()))?;
        Ok(found)
    }

    fn paths(&self) -> [String; 4] {
        ["plain/a", "plain/b", "reserved/a", "reserved/b"].map(|it| format!("{it}{}", self.number))
    }

    /// It must not be kept across a call, in which the process may be killed.
    fn file(&self, id: FileId) -> RefMut<'_, model::File> {
        RefMut::map(self.model.borrow_mut(), |model| &mut model.files[id])
    }

    fn size(&self, id: FileId) -> usize {
        self.file(id).content.len()
    }

    /// Often the file's end or the edge of a block, and sometimes beyond the end.
    fn any_offset(&self, id: FileId) -> usize {
        let size = self.size(id);
        let offset = match fastrand::u32(..6) {
            0 => size,
            1 => size + any_size(1 << 20),
            2 => size.saturating_sub(any_size(1 << 20)),
            3 => fastrand::usize(..=size) / 4096 * 4096,
            _ => fastrand::usize(..=size),
        };
        offset % LARGEST_FILE
    }

    fn check_read(&self, id: FileId, offset: usize, size: usize, found: &[u8]) -> Outcome {
        let verdict = model::compare(found, self.file(id).read(offset..offset + size));
        Ok(verdict.map_err(|why| format!("reading {size} at {offset} of file {id}: {why}"))?)
    }

    /// Whether a call has failed for lack of space, and was allowed to.
    fn is_out_of_space<T>(&self, outcome: &Result<T, Errno>) -> bool {
        self.may_run_out_of_space && matches!(outcome, Err(Errno::NO_SPACE))
    }
}
