//! `drops record`.

use std::io;
use std::time::Duration;

use dropsfs_api::{Dropsfs, Error, Recorded, Recording, Stream};
use indicatif::ProgressBar;
use platform::{Errno, clock, process};
use units::{Bytes, Direction, Time, milliseconds, show_duration};

use super::input::{GLANCE, Input, Next};
use super::terms::{Summary, Terms, parse_time};
use super::{cannot, parse_path, progress_bar};
use crate::failure::{Failure, Outcome};
use crate::table::print_json;

/// Ctrl-C reaches the source too, which gets so long to say its last.
const LAST_WORDS: Duration = Duration::from_millis(500);
/// The disk has stalled if it takes nothing of what waits for it in two periods and this.
const STALL: Duration = Duration::from_secs(1);
/// The last commit is best effort, and so gets longer.
const SLOW_COMMIT: Duration = Duration::from_secs(8);

#[derive(clap::Args)]
pub struct Record {
    #[arg(value_name = "dropsfs:/PATH", value_parser = parse_path)]
    path: String,
    #[command(flatten)]
    terms: Terms,
    /// Claim the space for so long now, and end then [default: until the input ends]
    #[arg(long, value_name = "T", value_parser = parse_time)]
    duration: Option<Duration>,
    /// Print one JSON object
    #[arg(long)]
    json: bool,
}

/// Why a recording has ended.
#[derive(Clone, Copy, PartialEq, Eq, serde::Serialize)]
#[serde(rename_all = "lowercase")]
enum End {
    Input,
    Duration,
    Interrupt,
    Space,
    /// The input could not be read.
    Error,
}

impl Record {
    pub fn run(self, dropsfs: &Dropsfs) -> Outcome {
        let failed = cannot("record", &self.path);
        let demand = self.terms.demand(&self.path, Direction::Write);
        let limit = self
            .duration
            .map(|duration| demand.bandwidth.over(duration));
        let mut recording = match dropsfs.record(&self.path, &demand, limit) {
            Err(Error::System(Errno::EXISTS)) => {
                let advice = "a recording replaces nothing, so remove it or choose another name";
                return Err(Failure::failed(format!("{} exists; {advice}", self.path)));
            }
            other => other.map_err(&failed)?,
        };
        process::catch_stop_signals();
        let mut recorder = Recorder {
            moved: recording.start().map_err(&failed)?,
            recording,
            bar: progress_bar(limit),
            seen: Recorded::default(),
            is_ending: false,
            longest_stall: Duration::ZERO,
        };
        let end = recorder.take_input(self.duration).map_err(&failed)?;
        let is_saved = recorder.finish().map_err(&failed)?;
        recorder.bar.finish_and_clear();
        self.report(&recorder, end, is_saved)
    }

    fn report(&self, recorder: &Recorder, end: End, is_saved: bool) -> Outcome {
        let Recorded {
            account,
            size,
            durable,
        } = recorder.seen;
        let unwritten = recorder.recording.position().saturating_sub(size);
        let summary = Summary {
            bytes: size,
            grant: recorder.recording.grant(),
            account,
        };
        if self.json {
            let mut object = summary.json();
            object["ended"] = serde_json::to_value(end)?;
            object["durable_bytes"] = durable.0.into();
            object["unwritten_bytes"] = unwritten.0.into();
            object["longest_stall_ms"] = milliseconds(recorder.longest_stall).into();
            print_json(&object)?;
        } else {
            println!("Recorded {summary}.");
        }
        if !recorder.longest_stall.is_zero() {
            let stall = show_duration(recorder.longest_stall);
            eprintln!("drops: the disk stalled for {stall}, and a live source may have lost data");
        }
        match end {
            _ if !is_saved => {
                eprintln!("drops: the last {unwritten} were lost, and {durable} are durable")
            }
            End::Space => eprintln!("drops: the volume is full, so the recording ended early"),
            End::Error => {}
            _ if account.errors > 0 => {
                eprintln!(
                    "drops: the disk failed {} requests, which read as zeros",
                    account.errors
                );
            }
            End::Duration => {
                eprintln!("drops: the duration is over, and any further input was left out");
                return Ok(());
            }
            End::Input | End::Interrupt => return Ok(()),
        }
        Err(Failure::already_shown())
    }
}

struct Recorder {
    recording: Recording,
    bar: ProgressBar,
    seen: Recorded,
    is_ending: bool,
    /// When the disk last took something, or had nothing to take.
    moved: Time,
    longest_stall: Duration,
}

impl Recorder {
    /// The `duration` runs from the first byte, and not while the source has to wait for us.
    fn take_input(&mut self, duration: Option<Duration>) -> Result<End, Error> {
        let input = Input::new(io::stdin());
        let allowed = duration.map_or(Duration::MAX, |duration| {
            duration + self.recording.grant().period
        });
        let (mut over, mut interrupted) = (Time::NEVER, Time::NEVER);
        let (mut chunk, mut taken) = (Vec::new(), 0);
        loop {
            let (now, has_stalled) = (clock::now(), self.has_stalled()?);
            if process::stop_requested() {
                interrupted = interrupted.min(now);
                if has_stalled || now > interrupted + LAST_WORDS {
                    return Ok(End::Interrupt);
                }
            }
            if taken < chunk.len() {
                match self.recording.wait(1, GLANCE) {
                    Ok(true) => taken += self.recording.offer(&chunk[taken..])?,
                    Ok(false) => {}
                    Err(Error::Full) if duration.is_some() => return Ok(End::Duration),
                    Err(Error::Full) => return Ok(End::Space),
                    Err(error) => return Err(error),
                }
                over = over.min(now + allowed) + (clock::now() - now);
                continue;
            }
            match input.next() {
                Ok(Next::End) if process::stop_requested() => return Ok(End::Interrupt),
                Ok(Next::End) => return Ok(End::Input),
                Ok(_) if now > over => return Ok(End::Duration),
                Ok(Next::Data(data)) => (chunk, taken) = (data, 0),
                Ok(Next::Silence) => {}
                Err(error) => {
                    eprintln!("drops: cannot read standard input: {error}");
                    return Ok(End::Error);
                }
            }
        }
    }

    /// Says whether all was saved. After Ctrl-C it does not wait for a disk that has stalled.
    fn finish(&mut self) -> Result<bool, Error> {
        self.is_ending = true;
        loop {
            if let Some(recorded) = self.recording.finish_within(GLANCE)? {
                self.seen = recorded;
                return Ok(true);
            }
            if self.has_stalled()? && process::stop_requested() {
                return Ok(false);
            }
        }
    }

    fn has_stalled(&mut self) -> Result<bool, Error> {
        let before = std::mem::replace(&mut self.seen, self.recording.progress()?);
        self.bar.set_position(self.seen.size.0);
        let (now, grant) = (clock::now(), self.recording.grant());
        let waiting = self.recording.position().saturating_sub(self.seen.size);
        let patience = match self.is_ending {
            false if waiting < grant.request_size => None,
            true if waiting == Bytes::ZERO => Some(SLOW_COMMIT),
            _ => Some(grant.period * 2 + STALL),
        };
        if self.seen.size != before.size || patience.is_none() {
            self.moved = self.moved.max(now);
        }
        let has_stalled = patience.is_some_and(|patience| now - self.moved > patience);
        if has_stalled && waiting > Bytes::ZERO {
            if self.longest_stall.is_zero() {
                let warn = || eprintln!("drops: the disk has stalled, so the input has to wait");
                self.bar.suspend(warn);
            }
            self.longest_stall = self.longest_stall.max(now - self.moved);
        }
        Ok(has_stalled)
    }
}
