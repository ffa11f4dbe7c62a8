//! Reads, writes, truncation, maps and syncs.

use std::rc::Rc;

use platform::{Errno, OpenFlags, PAGE, sim};

use super::{Client, Descriptor, LARGEST_FILE, LONGEST_CALL, Outcome};
use crate::model::{Change, FileId};
use crate::opening::Opening;
use crate::{SECOND, any_size, any_time, noise, one_in, sleep};

impl Client {
    /// Has `write` put `size` new bytes at `offset`, and says whether all were accepted.
    pub(super) fn write_with(
        &self,
        file: FileId,
        offset: usize,
        size: usize,
        write: impl FnOnce(&[u8]) -> Result<usize, Errno>,
    ) -> Outcome<bool> {
        let data = noise(size);
        self.file(file).attempt(Change::Write {
            offset,
            data: data.clone(),
        });
        let written = write(&data);
        let accepted = if self.is_out_of_space(&written) {
            self.writes_refused.update(|count| count + 1);
            self.accepted_part(file, offset, &data)?
        } else {
            written?
        };
        if accepted < size {
            log::debug!("{accepted} of {size} at {offset} were accepted");
        }
        self.file(file).write(offset, &data[..accepted]);
        Ok(accepted == size)
    }

    /// How much of `data` a write has stored before it failed. Later reads check that it did no more.
    fn accepted_part(&self, file: FileId, offset: usize, data: &[u8]) -> Outcome<usize> {
        let names = self.model.borrow().names.clone();
        let (path, _) = names
            .iter()
            .find(|it| *it.1 == file)
            .ok_or("it has no name")?;
        let found = Opening::read(&self.open_in_library(path)?, offset, data.len())?;
        Ok(found.iter().zip(data).take_while(|(a, b)| a == b).count())
    }

    /// Writes at the descriptor's position, and says whether all was accepted.
    fn write_on(&self, descriptor: &Descriptor, size: usize) -> Outcome<bool> {
        let (file, given) = (descriptor.file, descriptor.position.get());
        let offset = match descriptor.flags.contains(OpenFlags::APPEND) {
            true => self.size(file),
            false => given,
        };
        if offset > LARGEST_FILE {
            descriptor.position.set(0);
            return Ok(false);
        }
        descriptor.position.set(offset + size);
        let write = |data: &[u8]| descriptor.opening.write(given, data);
        let is_whole = self.write_with(file, offset, size, write)?;
        match is_whole || self.may_run_out_of_space {
            true => Ok(is_whole),
            false => Err("the write was short".into()),
        }
    }

    /// Says whether there is more to read.
    fn read_on(&self, descriptor: &Descriptor, size: usize) -> Outcome<bool> {
        let offset = descriptor.position.get();
        let found = descriptor.opening.read(offset, size)?;
        self.check_read(descriptor.file, offset, size, &found)?;
        descriptor.position.set(offset + found.len());
        Ok(found.len() == size)
    }

    /// One with this `access`, which has perhaps been moved.
    fn any_positioned(&self, access: OpenFlags) -> Option<Rc<Descriptor>> {
        let descriptor = self.any_descriptor(access)?;
        // What a failed write has done to a file without a name, nobody could find out.
        let names = self.model.borrow().names.clone();
        let has_name = names.values().any(|&file| file == descriptor.file);
        if access == OpenFlags::WRITE && self.may_run_out_of_space && !has_name {
            return None;
        }
        match fastrand::u32(..6) {
            0 => descriptor.position.set(0),
            1 | 2 => descriptor.position.set(self.any_offset(descriptor.file)),
            _ => {}
        }
        Some(descriptor)
    }

    /// Reads or writes up to so many bytes in a row, in calls of one size, and perhaps at a slow pace.
    fn transfer(&self, access: OpenFlags, call: usize, total: usize) -> Outcome {
        let Some(descriptor) = self.any_positioned(access) else {
            return Ok(());
        };
        let (calls, position) = (total.div_ceil(call), descriptor.position.get());
        let verb = if access == OpenFlags::READ {
            "reads"
        } else {
            "writes"
        };
        log::debug!("{verb} {calls} × {call} at {position} of {descriptor:?}");
        let pause = any_time(2 * SECOND) * u32::from(calls > 1 && one_in(3)) / calls as u32;
        for _ in 0..calls {
            let goes_on = match access == OpenFlags::READ {
                true => self.read_on(&descriptor, call)?,
                false => self.write_on(&descriptor, call)?,
            };
            if !goes_on {
                break;
            }
            sleep(pause);
        }
        if access == OpenFlags::WRITE && one_in(5) {
            log::debug!("syncs it");
            self.sync_with(descriptor.file, &*descriptor.opening)?;
        }
        let (found, expected) = (descriptor.opening.size()?, self.size(descriptor.file));
        match found == expected {
            true => Ok(()),
            false => Err(format!("{descriptor:?} has {found} bytes, not {expected}").into()),
        }
    }

    fn transfer_a_run(&self, access: OpenFlags) -> Outcome {
        let call = match fastrand::bool() {
            true => 16 << 10 << fastrand::u32(..5),
            false => fastrand::usize(10_000..300_000),
        };
        self.transfer(access, call, fastrand::usize(call..3 << 20))
    }

    pub(super) fn write_once(&self) -> Outcome {
        self.transfer(OpenFlags::WRITE, any_size(LONGEST_CALL), 1)
    }

    pub(super) fn read_once(&self) -> Outcome {
        self.transfer(OpenFlags::READ, any_size(LONGEST_CALL), 1)
    }

    pub(super) fn write_a_run(&self) -> Outcome {
        self.transfer_a_run(OpenFlags::WRITE)
    }

    pub(super) fn read_a_run(&self) -> Outcome {
        self.transfer_a_run(OpenFlags::READ)
    }

    /// Threads write neighbouring ranges at once, each in its own way. Most of them share a block.
    pub(super) fn write_side_by_side(self: &Rc<Self>) -> Outcome {
        let Some((path, file)) = self.any_named_file() else {
            return Ok(());
        };
        let (start, size) = (self.any_offset(file), any_size(20_000));
        log::debug!("writes 4 × {size} side by side at {start} of file {file}");
        let writers = [0, 1, 2, 3].map(|index| {
            let (this, path, offset) = (Rc::clone(self), path.clone(), start + index * size);
            sim::spawn(move || {
                if fastrand::bool() {
                    return this.write_with_deadline(&path, file, offset, size);
                }
                let opening = this.open(&path, file, OpenFlags::WRITE)?.opening;
                sleep(any_time(SECOND / 50));
                this.write_with(file, offset, size, |data| opening.write(offset, data))?;
                Ok(opening.flush()?)
            })
        });
        let outcomes = writers.map(sim::Thread::join);
        outcomes.into_iter().collect::<Outcome>()?;
        let reader = self.open(&path, file, OpenFlags::READ)?;
        reader.position.set(start.saturating_sub(PAGE));
        self.read_on(&reader, 4 * size + 2 * PAGE).map(drop)
    }

    pub(super) fn resize(&self) -> Outcome {
        let Some(descriptor) = self.any_descriptor(OpenFlags::WRITE) else {
            return Ok(());
        };
        let size = self.any_offset(descriptor.file) * usize::from(!one_in(4));
        log::debug!("resizes {descriptor:?} to {size}");
        self.resize_with(descriptor.file, &*descriptor.opening, size)
    }

    pub(super) fn resize_with(&self, file: FileId, opening: &dyn Opening, size: usize) -> Outcome {
        self.file(file).attempt(Change::Resize(size));
        opening.set_size(size)?;
        self.file(file).content.resize(size, 0);
        Ok(())
    }

    pub(super) fn sync_one(&self) -> Outcome {
        let Some(descriptor) = self.any_descriptor(OpenFlags::empty()) else {
            return Ok(());
        };
        log::debug!("syncs {descriptor:?}");
        self.sync_with(descriptor.file, &*descriptor.opening)
    }

    pub(super) fn sync_with(&self, file: FileId, opening: &dyn Opening) -> Outcome {
        opening.sync()?;
        self.ensure_no_crash()?;
        self.model.borrow_mut().sync(file);
        self.syncs.update(|count| count + 1);
        Ok(())
    }

    /// A map shows the file and ordinary writes to it, and a sync keeps what is stored there.
    pub(super) fn use_a_map(&self) -> Outcome {
        let Some((path, file)) = self.any_named_file().filter(|it| self.size(it.1) > 0) else {
            return Ok(());
        };
        let start = fastrand::usize(..self.size(file)) / PAGE * PAGE;
        let size = (self.size(file) - start).min(any_size(64) * PAGE);
        log::debug!("maps {size} at {start} of file {file}");
        let mapper = self.open_in_library(&path)?;
        let map = (mapper.handle()).map(start as u64, size.next_multiple_of(PAGE))?;
        let check_map = || {
            let mut found = vec![0; size];
            map.whole().copy_to(&mut found);
            self.check_read(file, start, size, &found)
        };
        check_map()?;

        // This also fills any hole, for which a store could not be refused.
        let writer = self.open(&path, file, OpenFlags::WRITE)?.opening;
        let is_allocated = self.write_with(file, start, size, |data| writer.write(start, data))?;
        check_map()?;
        if is_allocated {
            let skipped = fastrand::usize(..size);
            self.write_with(file, start + skipped, any_size(size - skipped), |data| {
                map.span(skipped..size).unwrap().copy_from(data);
                Ok(data.len())
            })?;
        }
        self.sync_with(file, &mapper)
    }
}
