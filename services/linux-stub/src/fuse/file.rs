//! An open file or directory, and the way that its data takes.

use std::ops::Range;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use dropsfs_api::relay::{Attributes, ByteBuf, Call, Identity, LONGEST_TRANSFER, Opening};
use platform::{Errno, Result, clock, lock};
use units::{Bytes, Direction, Time};

use super::lane::Lane;
use super::lanes::Lanes;
use super::nodes::Node;
use super::policy::{Applicant, Run};
use super::volume::Volume;

/// Closing a reserved file waits only for as long as the disk keeps this pace, so never for a period.
const CLOSING_PATIENCE: Duration = Duration::from_millis(50);
/// A reader that is this near to the end asks this often whether the file has grown.
const NEAR_THE_END: Bytes = Bytes::mib(64);
const SIZE_TRUST: Duration = Duration::from_millis(500);

/// A file that dropsfs holds open, for a program or for the pieces that it has left in a lane.
pub struct Opened {
    pub opening: Opening,
    pub node: Arc<Node>,
    pub volume: Arc<Volume>,
}

impl Opened {
    pub fn identity(&self) -> Identity {
        self.opening.file
    }

    /// A write has failed that the program was told had succeeded.
    pub fn lose(&self, errno: Errno) {
        let errno = gone_is_io(errno);
        log::warn!("data for inode {} is lost: {errno}", self.identity().inode);
        self.volume.losses().lose(self.identity(), errno);
    }
}

impl Drop for Opened {
    fn drop(&mut self) {
        self.volume.close(self.opening.number);
    }
}

pub struct File {
    pub opened: Arc<Opened>,
    reading: Mutex<Way>,
    writing: Mutex<Way>,
    /// The last loss that `fsync` has told of.
    known_loss: Mutex<u64>,
    /// The last loss, of any file, before it was opened.
    earlier_loss: u64,
}

#[derive(Default)]
struct Way {
    run: Run,
    /// If a rule covers it.
    applicant: Option<Applicant>,
    /// The file's size, as far as it is known. Nothing is read ahead beyond it.
    size: Bytes,
    sized: Time,
}

impl File {
    pub fn new(opened: Opened, size: Bytes, applicants: [Option<Applicant>; 2]) -> Self {
        let [reading, writing] = applicants.map(|applicant| {
            Mutex::new(Way {
                run: Run::default(),
                applicant,
                size,
                sized: clock::now(),
            })
        });
        let earlier_loss = opened.volume.losses().count();
        let known_loss = Mutex::new(opened.volume.losses().known(opened.identity()));
        Self {
            opened: Arc::new(opened),
            reading,
            writing,
            known_loss,
            earlier_loss,
        }
    }

    pub fn size(&self) -> Bytes {
        lock(&self.reading).size
    }

    pub fn has_rule(&self) -> bool {
        [&self.reading, &self.writing]
            .iter()
            .any(|way| lock(way).applicant.is_some())
    }

    /// The lane for this part of the file, and the run that the part belongs to.
    fn lane(
        &self,
        lanes: &Lanes,
        direction: Direction,
        way: &mut Way,
        range: Range<Bytes>,
    ) -> Result<(Option<Arc<Lane>>, Bytes)> {
        // The last bytes of a file are not worth getting a lane for.
        let is_over = direction == Direction::Read && range.end >= way.size;
        let run = way.run.advance(range);
        let merit = if is_over { Bytes::ZERO } else { run };
        let reserved = match &way.applicant {
            Some(applicant) => lanes.reserved(applicant, merit)?,
            None => None,
        };
        let plain = || lanes.plain(self.opened.opening.number, direction, run);
        Ok((reserved.or_else(plain), run))
    }

    /// Unless it fails, it calls `reply` once, if possible with the memory that the disk has read into.
    pub fn read(
        &self,
        lanes: &Lanes,
        offset: Bytes,
        size: usize,
        mut reply: impl FnMut(&[u8]),
    ) -> Result<()> {
        let range = offset..offset + Bytes(size as u64);
        self.opened.node.draft.deliver();
        let (mut data, mut is_done) = (Vec::new(), false);
        self.read_ahead(lanes, range.clone(), |part| {
            is_done = part.len() == size;
            match is_done {
                true => reply(part),
                false => data.extend(part),
            }
        })?;
        if !is_done {
            self.read_rest(range, &mut data)?;
            reply(&data);
        }
        Ok(())
    }

    /// Shows `take` as much of `range` as a lane has for it.
    fn read_ahead(
        &self,
        lanes: &Lanes,
        range: Range<Bytes>,
        take: impl FnMut(&[u8]),
    ) -> Result<()> {
        let opened = &self.opened;
        let mut way = lock(&self.reading);
        if way.size < range.end + NEAR_THE_END && clock::now() - way.sized >= SIZE_TRUST {
            let found: Attributes =
                (opened.volume.ask(Call::Open(opened.opening))).map_err(gone_is_io)?;
            (way.size, way.sized) = (Bytes(found.stat.size), clock::now());
        }
        let (lane, run) = self.lane(lanes, Direction::Read, &mut way, range.clone())?;
        let end = way.size;
        drop(way);
        if let Some(lane) = lane.filter(|_| range.start < end)
            && let Some(view) = opened.node.view(end)
        {
            // A stream's whole buffer is what its guarantee rests on. One read after a seek is no run.
            let horizon = match run > range.end - range.start {
                true if lane.is_reserved() => end,
                true => end.min(range.end + run * 2),
                false => range.end,
            };
            lane.read(opened, view, range.start..range.end.min(end), horizon, take);
        }
        Ok(())
    }

    /// Adds what `data` lacks of `range`: what the volume has, under what a lane still held just before.
    fn read_rest(&self, range: Range<Bytes>, data: &mut Vec<u8>) -> Result<()> {
        let node = &self.opened.node;
        let reached = node
            .unwritten()
            .map_or(range.start, |it| it.end.clamp(range.start, range.end));
        let unwritten = node
            .behind()
            .map(|lane| lane.unwritten(node.identity, &range));
        self.read_through(range.clone(), data)?;
        data.resize(data.len().max((reached - range.start).as_usize()), 0);
        for (offset, part) in unwritten.into_iter().flatten() {
            let start = (offset - range.start).as_usize();
            data.resize(data.len().max(start + part.len()), 0);
            data[start..][..part.len()].copy_from_slice(&part);
        }
        Ok(())
    }

    fn read_through(&self, range: Range<Bytes>, data: &mut Vec<u8>) -> Result<()> {
        loop {
            let offset = range.start + Bytes::of(data);
            let size = (range.end - offset).as_usize().min(LONGEST_TRANSFER);
            if size == 0 {
                return Ok(());
            }
            let call = Call::Read(self.opened.opening, offset, size);
            let part: ByteBuf = self.opened.volume.ask(call).map_err(gone_is_io)?;
            data.extend_from_slice(&part);
            if part.len() < size {
                return Ok(());
            }
        }
    }

    /// Says how much was written, which is less than all only if the rest would give an error.
    pub fn write(&self, lanes: &Lanes, offset: Bytes, data: &[u8]) -> Result<usize> {
        let (node, range) = (&self.opened.node, offset..offset + Bytes::of(data));
        let _alone = lock(&node.changing);
        let (lane, _) = self.lane(lanes, Direction::Write, &mut lock(&self.writing), range)?;
        let mut done = 0;
        if node.draft.write(offset, data) {
            done = data.len();
        } else if let Some(lane) = lane {
            if !node.behind().is_some_and(|last| Arc::ptr_eq(&last, &lane)) {
                node.settle();
                node.write_behind(&lane);
            }
            done = lane.write(&self.opened, offset, data);
        }
        let outcome = self.write_through(offset, data, done);
        node.changed_from(offset);
        outcome
    }

    fn write_through(&self, offset: Bytes, data: &[u8], mut done: usize) -> Result<usize> {
        let opened = &self.opened;
        while done < data.len() {
            opened.node.settle();
            let part = &data[done..data.len().min(done + LONGEST_TRANSFER)];
            let call = Call::Write(opened.opening, offset + Bytes(done as u64), part);
            match (opened.volume).change(call, |_: &usize| [opened.identity()]) {
                Ok(size) => done += size,
                Err(errno) if done == 0 => return Err(gone_is_io(errno)),
                Err(_) => break,
            }
        }
        Ok(done)
    }

    /// For each `close`. It tells of a loss since the opening, and leaves it for `fsync` to tell again,
    /// since few programs check.
    pub fn flush(&self, lanes: &Lanes) -> Result<()> {
        let opened = &self.opened;
        lanes.closing(opened.opening.number);
        opened.node.draft.deliver();
        if let Some(lane) = opened.node.behind() {
            let patience = lane.is_reserved().then_some(CLOSING_PATIENCE);
            lane.drain(opened.identity(), patience);
        }
        opened.volume.keep_in_touch()?;
        let known = self.earlier_loss.max(*lock(&self.known_loss));
        opened.volume.losses().peek(opened.identity(), known)
    }

    pub fn sync(&self) -> Result<()> {
        let opened = &self.opened;
        // A file that is synced after every few writes gains nothing from a plain lane.
        lock(&self.writing).run = Run::default();
        opened.node.settle();
        opened.volume.sync()?;
        let known = &mut lock(&self.known_loss);
        opened.volume.losses().check(opened.identity(), known)
    }
}

/// A file that is open can vanish only if a restart has lost it.
fn gone_is_io(errno: Errno) -> Errno {
    match errno {
        Errno::NOT_FOUND => Errno::IO,
        errno => errno,
    }
}
