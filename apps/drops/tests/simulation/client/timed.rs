//! Requests with a deadline, playbacks and recordings.

use std::io::Read;
use std::time::Duration;

use dropsfs_api::{Demand, Error, Recording, Stream};
use platform::{Errno, clock};
use units::{Bytes, Direction, Time};

use super::{Client, LONGEST_CALL, Outcome};
use crate::model::{self, Change, FileId};
use crate::opening::{errno, filled};
use crate::{SECOND, any_size, any_time, noise, one_in, sleep};

/// Some are too soon to be promised.
fn any_deadline() -> Time {
    clock::now() + any_time(if one_in(4) { SECOND / 5 } else { 10 * SECOND })
}

fn demand(direction: Direction) -> Demand {
    let mut demand = Demand::new("simulation", direction, "2 MiB/s".parse().unwrap());
    demand.period = fastrand::bool().then_some(Duration::from_millis(500));
    demand
}

impl Client {
    pub(super) fn write_by_deadline(&self) -> Outcome {
        let Some((path, file)) = self.any_named_file() else {
            return Ok(());
        };
        self.write_with_deadline(&path, file, self.any_offset(file), any_size(LONGEST_CALL))
    }

    pub(super) fn write_with_deadline(
        &self,
        path: &str,
        file: FileId,
        offset: usize,
        size: usize,
    ) -> Outcome {
        log::debug!("writes {size} at {offset} of file {file} by a deadline");
        let writer = self.open_in_library(path)?;
        let write = |data: &[u8]| match writer.write_by(any_deadline(), Bytes(offset as u64), data)
        {
            Err(Error::DeadlineRefused) => Ok(0),
            written => written.map_err(errno),
        };
        self.write_with(file, offset, size, write).map(drop)
    }

    pub(super) fn read_by_deadline(&self) -> Outcome {
        let Some((path, file)) = self.any_named_file() else {
            return Ok(());
        };
        let (offset, size) = (self.any_offset(file), any_size(LONGEST_CALL));
        log::debug!("reads {size} at {offset} of file {file} by a deadline");
        let (reader, at) = (self.open_in_library(&path)?, Bytes(offset as u64));
        match filled(size, |data| reader.read_by(any_deadline(), at, data)) {
            Err(Error::DeadlineRefused) => Ok(()),
            found => self.check_read(file, offset, size, &found?),
        }
    }

    pub(super) fn play(&self) -> Outcome {
        let Some((path, file)) = self.any_named_file() else {
            return Ok(());
        };
        let start = fastrand::usize(..=self.size(file)) * usize::from(one_in(3));
        log::debug!("plays file {file} from {start}");
        let mut playback = match self.open_in_library(&path)?.play(&demand(Direction::Read)) {
            Err(Error::Refused(_) | Error::Scattered { .. }) => return Ok(()),
            playback => playback?,
        };
        self.streams_admitted.update(|count| count + 1);
        let play = || -> Outcome {
            let mut found = Vec::new();
            playback.seek(Bytes(start as u64))?;
            playback.start()?;
            playback.read_to_end(&mut found)?;
            playback.close()?;
            Ok(model::compare(&found, &self.file(file).content[start..])?)
        };
        // No crash excuses a playback of what is durable.
        match play() {
            Err(failure) if self.model.borrow().is_durable(file) => panic!("{}", failure.0),
            outcome => outcome,
        }
    }

    /// Empties a file, and records it anew.
    pub(super) fn record(&self) -> Outcome {
        let Some((path, file)) = self.any_named_file() else {
            return Ok(());
        };
        let data = noise(fastrand::usize(1..3 << 20));
        let limit = fastrand::bool().then_some(Bytes::of(&data));
        log::debug!("records {} to file {file}, within {limit:?}", data.len());
        let recorder = self.open_in_library(&path)?;
        self.resize_with(file, &recorder, 0)?;
        let recording = match recorder.record(&demand(Direction::Write), limit) {
            Err(Error::Refused(_) | Error::Scattered { .. }) => return Ok(()),
            Err(error) if self.may_run_out_of_space && error.errno() == Errno::NO_SPACE => {
                return Ok(());
            }
            recording => recording?,
        };
        self.streams_admitted.update(|count| count + 1);
        self.ensure_no_crash()?;
        self.model.borrow_mut().sync(file);
        self.file(file).attempt(Change::Write {
            offset: 0,
            data: data.clone(),
        });

        // From here on, a crash excuses only one failure: claims do not outlive it, so others may take the space.
        let size = match record_all(recording, &data) {
            Err(error) if self.has_crashed() && self.is_out_of_space::<()>(&Err(error.errno())) => {
                // What the disk had written is still being attached.
                sleep(5 * SECOND);
                return Err(error.into());
            }
            size => size.expect("the recording goes on"),
        };
        // Without a limit, it claims its space as it goes, and says where that has ended.
        assert!(size == data.len() || (self.may_run_out_of_space && limit.is_none()));
        self.file(file).write(0, &data[..size]);
        self.model.borrow_mut().sync(file);
        Ok(())
    }
}

/// Says how much is durable.
fn record_all(mut recording: Recording, data: &[u8]) -> Result<usize, Error> {
    recording.start()?;
    for part in data.chunks(recording.capacity().min(fastrand::usize(1000..200_000))) {
        match recording.window(part.len()) {
            Err(Error::Full) => break,
            window => window?.copy_from_slice(part),
        }
        recording.advance(part.len())?;
    }
    let recorded = recording.finish()?;
    assert_eq!((recorded.account.gaps, recorded.account.errors), (0, 0));
    Ok(recorded.durable.as_usize())
}
