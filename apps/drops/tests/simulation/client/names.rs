//! Opening, closing, renaming and removing.

use std::cell::Cell;
use std::rc::Rc;

use platform::OpenFlags;

use super::{Client, Descriptor, Outcome};
use crate::model::FileId;
use crate::opening::{Way, errno};
use crate::system::{url, volume};

const MOST_DESCRIPTORS: usize = 6;

impl Client {
    /// Mostly one that is open already, so that the ways meet.
    pub(super) fn any_named_file(&self) -> Option<(String, FileId)> {
        let latest = self.descriptors.borrow().last().map(|it| it.file);
        let names = self.model.borrow().names.clone();
        let open = names.clone().into_iter().find(|it| Some(it.1) == latest);
        open.filter(|_| fastrand::bool())
            .or_else(|| fastrand::choice(names))
    }

    pub(super) fn any_descriptor(&self, access: OpenFlags) -> Option<Rc<Descriptor>> {
        let all = self.descriptors.borrow();
        let fitting = Vec::from_iter(all.iter().filter(|it| it.flags.contains(access)));
        fastrand::choice(fitting).cloned()
    }

    pub(super) fn open(&self, path: &str, file: FileId, flags: OpenFlags) -> Outcome<Descriptor> {
        let way = Way::any();
        let descriptor = Descriptor {
            opening: way.open(path, flags)?,
            file,
            way,
            flags,
            position: Cell::new(0),
        };
        log::debug!("has opened {path}: {descriptor:?}");
        self.ensure_no_crash().map(|()| descriptor)
    }

    /// As [`open`](Self::open), for what only the library can do.
    pub(super) fn open_in_library(&self, path: &str) -> Outcome<dropsfs_api::File> {
        let file = volume().open_with(&url(path), OpenFlags::READ | OpenFlags::WRITE, 0)?;
        self.ensure_no_crash().map(|()| file)
    }

    pub(super) fn open_another(&self) -> Outcome {
        let (read, write) = (OpenFlags::READ, OpenFlags::WRITE);
        let flags = [read, write, read | write, write | OpenFlags::APPEND];
        let flags = fastrand::choice(flags).unwrap();
        let path = fastrand::choice(self.paths()).unwrap();
        let descriptor = if self.model.borrow().names.contains_key(&path) {
            let (path, file) = self.any_named_file().unwrap();
            Some(self.open(&path, file, flags)?)
        } else {
            self.create(&path, flags | write)?
        };
        self.descriptors
            .borrow_mut()
            .extend(descriptor.map(Rc::new));
        if self.descriptors.borrow().len() > MOST_DESCRIPTORS {
            self.close()?;
        }
        Ok(())
    }

    fn create(&self, path: &str, flags: OpenFlags) -> Outcome<Option<Descriptor>> {
        let (way, file) = (Way::any(), self.model.borrow_mut().add_file());
        log::debug!("creates {path}: file {file} by {way:?} {flags:?}");
        let names = (self.model.borrow_mut()).attempt_naming(|it| _ = it.insert(path.into(), file));
        let opening = way.open(path, flags | OpenFlags::CREATE | OpenFlags::EXCLUSIVE);
        if self.is_out_of_space(&opening) {
            return Ok(None);
        }
        let opening = opening?;
        self.model.borrow_mut().names = names;
        Ok(Some(Descriptor {
            opening,
            file,
            way,
            flags,
            position: Cell::new(0),
        }))
    }

    pub(super) fn close(&self) -> Outcome {
        let Some(closed) = self.any_descriptor(OpenFlags::empty()) else {
            return Ok(());
        };
        log::debug!("closes {closed:?}");
        (self.descriptors.borrow_mut()).retain(|other| !Rc::ptr_eq(other, &closed));
        Ok(closed.opening.flush()?)
    }

    pub(super) fn rename(&self) -> Outcome {
        let Some((from, file)) = self.any_named_file() else {
            return Ok(());
        };
        let to = fastrand::choice(self.paths()).unwrap();
        log::debug!("renames {from} to {to}");
        let names = self.model.borrow_mut().attempt_naming(|names| {
            names.remove(&from);
            names.insert(to.clone(), file);
        });
        let renamed = volume().rename(&url(&from), &url(&to)).map_err(errno);
        if !self.is_out_of_space(&renamed) {
            renamed?;
            self.model.borrow_mut().names = names;
        }
        Ok(())
    }

    /// Its descriptors go on working.
    pub(super) fn remove(&self) -> Outcome {
        let Some((path, _)) = self.any_named_file() else {
            return Ok(());
        };
        log::debug!("removes {path}");
        let names = (self.model.borrow_mut()).attempt_naming(|names| _ = names.remove(&path));
        volume().remove_file(&url(&path))?;
        self.model.borrow_mut().names = names;
        Ok(())
    }
}
