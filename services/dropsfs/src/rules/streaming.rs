//! Whether one open file is being streamed, and through which buffer.

use std::ops::Range;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Mutex, Weak};
use std::time::Duration;

use config::mount::OnRefusal;
use platform::{clock, lock, process};
use units::{Bytes, Direction};

use super::Rules;
use super::policy::{Applicant, Run};
use crate::buffer::Buffer;
use crate::failure::Result;

/// A file under a rule gets its reservation after 2 s of its bandwidth in a row, within these limits. A look
/// at headers and indexes is shorter.
const RULE_THRESHOLD: (Bytes, Bytes) = (Bytes::kib(256), Bytes::kib(512));
const UNRESERVED_THRESHOLD: Bytes = Bytes::mib(1);

/// Who opens which regular file, and what for.
pub struct Opener<'a> {
    pub uid: u32,
    /// Of the process, or of any of its threads.
    pub pid: u32,
    /// From the volume's root.
    pub path: &'a str,
    pub reads: bool,
    pub writes: bool,
    pub is_new: bool,
    pub is_returning: bool,
    /// Its kernel caches the file's pages. So a long run gains nothing from our cache, and passes it by.
    pub has_page_cache: bool,
}

pub struct Streaming {
    rules: Arc<Rules>,
    opening: u64,
    has_page_cache: bool,
    has_written: AtomicBool,
    reading: Mutex<Side>,
    writing: Mutex<Side>,
}

#[derive(Default)]
struct Side {
    run: Run,
    /// That of the last read.
    buffer: Weak<Buffer>,
    /// If a rule covers it.
    applicant: Option<Applicant>,
}

impl Side {
    fn lender(&self) -> Option<Arc<Buffer>> {
        self.buffer.upgrade().filter(|it| !it.is_reserved())
    }
}

impl Streaming {
    /// For a file that is never streamed.
    pub fn none(rules: &Arc<Rules>) -> Self {
        Self {
            rules: Arc::clone(rules),
            opening: rules.openings.fetch_add(1, Relaxed),
            has_page_cache: false,
            has_written: AtomicBool::new(false),
            reading: Mutex::default(),
            writing: Mutex::default(),
        }
    }

    pub fn new(rules: &Arc<Rules>, opener: &Opener<'_>) -> Self {
        let mut this = Self::none(rules);
        this.has_page_cache = opener.has_page_cache;
        lock(&this.reading).applicant = this.applicant(opener, Direction::Read);
        lock(&this.writing).applicant = this.applicant(opener, Direction::Write);
        this
    }

    fn applicant(&self, opener: &Opener<'_>, direction: Direction) -> Option<Applicant> {
        let (is_wanted, is_recording) = match direction {
            Direction::Read => (opener.reads, false),
            Direction::Write => (opener.writes, opener.is_new || !opener.reads),
        };
        let mut rules = self.rules.rules.iter().enumerate().filter(|_| is_wanted);
        let (index, rule) = rules.find(|(_, rule)| rule.covers(opener.path, direction))?;
        let a_while = rule.bandwidth.over(Duration::from_secs(2));
        Some(Applicant {
            opening: self.opening,
            direction,
            rule: Some(index),
            threshold: match is_recording {
                true => Bytes::ZERO,
                false => a_while.clamp(RULE_THRESHOLD.0, RULE_THRESHOLD.1),
            },
            user: opener.uid,
            program: program_of(opener.pid),
            path: opener.path.to_owned(),
            fails_if_refused: rule.on_refusal == OnRefusal::Fail,
            is_returning: opener.is_returning,
        })
    }

    pub fn has_rule(&self) -> bool {
        self.sides().any(|side| lock(side).applicant.is_some())
    }

    /// Gets a recording its reservation now, and not at its first write. Any other file must first show
    /// that it is streamed, and only makes sure that it need not fail then.
    pub fn admit_at_open(&self) -> Result {
        let [reading, writing] =
            [&self.reading, &self.writing].map(|it| lock(it).applicant.clone());
        match (reading, writing) {
            (_, Some(recording)) if recording.threshold == Bytes::ZERO => {
                self.rules.reserved(&recording, Bytes::ZERO).map(drop)
            }
            (Some(applicant), _) | (_, Some(applicant)) => self.rules.probe(&applicant),
            (None, None) => Ok(()),
        }
    }

    /// A restart could not recover the writes to a file whose creation it has undone.
    pub fn note_creation(&self) {
        if self.has_rule() {
            self.rules.store.commits.request();
        }
    }

    /// The buffer without a reservation that its last read came from. Only its own reads change that.
    pub fn lender(&self) -> Option<Arc<Buffer>> {
        lock(&self.reading).lender()
    }

    pub fn last_read_buffer(&self) -> Option<Arc<Buffer>> {
        lock(&self.reading).buffer.upgrade()
    }

    pub fn ignore_rules(&self) {
        self.sides().for_each(|side| lock(side).applicant = None);
    }

    /// Lets it go on as best effort after a refusal, whatever its rule says.
    pub fn tolerate_refusal(&self) {
        for side in self.sides() {
            lock(side)
                .applicant
                .iter_mut()
                .for_each(|it| it.fails_if_refused = false);
        }
    }

    /// The buffer for this `range` of a file of this `size`, and how far that is to read ahead.
    pub fn read_buffer(
        &self,
        range: Range<Bytes>,
        size: Bytes,
    ) -> Result<Option<(Arc<Buffer>, Bytes)>> {
        let mut side = lock(&self.reading);
        let skipped = side.run.end..range.start;
        if (side.lender()).is_some_and(|it| skipped.end <= skipped.start + it.slot_size) {
            // That has been read from what was lent.
            side.run
                .advance(skipped.start..skipped.end.max(skipped.start));
        }
        let run = side.run.advance(range.clone());
        // The last bytes of a file are not worth getting a buffer for.
        let merit = if range.end < size { run } else { Bytes::ZERO };
        let buffer = self.buffer(Direction::Read, &side, merit)?;
        side.buffer = buffer.as_ref().map_or_else(Weak::new, Arc::downgrade);
        Ok(buffer.map(|buffer| {
            // A stream's whole buffer is what its guarantee rests on. One read after a seek is no run.
            let horizon = match run > range.end - range.start {
                true if buffer.is_reserved() => size,
                true => size.min(range.end + run * 2),
                false => range.end,
            };
            (buffer, horizon)
        }))
    }

    pub fn write_buffer(&self, range: Range<Bytes>) -> Result<Option<Arc<Buffer>>> {
        let mut side = lock(&self.writing);
        let run = side.run.advance(range);
        let buffer = self.buffer(Direction::Write, &side, run)?;
        self.has_written.fetch_or(buffer.is_some(), Relaxed);
        Ok(buffer)
    }

    /// Whether it has ever had a write buffer.
    pub fn has_written(&self) -> bool {
        self.has_written.load(Relaxed)
    }

    pub fn end_write_run(&self) {
        lock(&self.writing).run = Run::default();
    }

    /// Process `pid` has closed a descriptor. Says whether that may have been the last. It was not
    /// if a child has closed what it inherited.
    pub fn closing(&self, pid: u32) -> bool {
        let opener = (self.sides()).find_map(|side| Some(lock(side).applicant.as_ref()?.program));
        let may_be_last = opener.is_none_or(|opener| opener == program_of(pid));
        if may_be_last {
            lock(&self.rules.reserved).closing(self.opening);
        }
        may_be_last
    }

    fn buffer(&self, direction: Direction, side: &Side, run: Bytes) -> Result<Option<Arc<Buffer>>> {
        if let Some(applicant) = &side.applicant
            && let Some(reserved) = self.rules.reserved(applicant, run)?
        {
            return Ok(Some(reserved));
        }
        let applicant = || Applicant::without_rule(self.opening, direction, UNRESERVED_THRESHOLD);
        let is_wanted = self.has_page_cache && side.run.length > UNRESERVED_THRESHOLD;
        Ok(is_wanted
            .then(|| self.rules.unreserved(&applicant(), run))
            .flatten())
    }

    fn sides(&self) -> impl Iterator<Item = &Mutex<Side>> {
        [&self.reading, &self.writing].into_iter()
    }
}

/// A program may close a file on one thread, and open the next on another.
fn program_of(pid: u32) -> u32 {
    process::program(pid).map_or(pid, |program| program.pid)
}

impl Drop for Streaming {
    fn drop(&mut self) {
        for policy in [&self.rules.reserved, &self.rules.unreserved] {
            lock(policy).close(clock::now(), self.opening);
        }
    }
}
