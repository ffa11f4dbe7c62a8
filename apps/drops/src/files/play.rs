//! `drops play`.

use std::fs::File;
use std::io::{self, IsTerminal, Write};
use std::os::fd::AsFd;
use std::path::{Path, PathBuf};
use std::time::Duration;

use dropsfs_api::{Dropsfs, Playback, Stream};
use indicatif::ProgressBar;
use platform::{clock, process};
use units::{Bytes, Direction, parse_duration};

use super::input::GLANCE;
use super::terms::{Summary, Terms};
use super::{cannot, parse_path, progress_bar, unwritable};
use crate::failure::{Failure, Outcome};
use crate::table::print_json;

/// The output goes in steps of so much playing time.
const STEP: Duration = Duration::from_millis(20);

#[derive(clap::Args)]
pub struct Play {
    #[arg(value_name = "dropsfs:/PATH", value_parser = parse_path)]
    path: String,
    #[command(flatten)]
    terms: Terms,
    /// For a variable rate: wait so long after the disk has begun, and then let the reader set the
    /// pace. `drops buffer` works it out [default: one period, and then an even pace]
    #[arg(long, value_name = "T", value_parser = parse_duration)]
    lead: Option<Duration>,
    /// Where the data goes [default: standard output, or nowhere with --json]
    #[arg(short, long, value_name = "FILE")]
    output: Option<PathBuf>,
    /// Print one JSON object
    #[arg(long)]
    json: bool,
}

impl Play {
    pub fn run(self, dropsfs: &Dropsfs) -> Outcome {
        let to_stdout = (self.output.as_ref()).map_or(!self.json, |path| path == Path::new("-"));
        if to_stdout && self.json {
            return Err(Failure::bad_input(
                "--json takes standard output; give -o a file",
            ));
        }
        if to_stdout && self.output.is_none() && io::stdout().is_terminal() {
            return Err(Failure::bad_input(
                "the data would go to the terminal; pipe it to a player, or use -o FILE or --json",
            ));
        }
        let demand = self.terms.demand(&self.path, Direction::Read);
        let mut playback = dropsfs
            .play(&self.path, &demand)
            .map_err(cannot("play", &self.path))?;

        let output = match &self.output {
            _ if to_stdout => Some(io::stdout().as_fd().try_clone_to_owned()?.into()),
            Some(path) => Some(File::create(path).map_err(|error| self.unwritable(&error))?),
            None => None,
        };
        // A reader of a pipe can make us wait for ever, and may want the terminal for itself.
        let is_piped =
            (output.as_ref()).is_some_and(|file| !file.metadata().is_ok_and(|it| it.is_file()));
        let bar = if is_piped {
            process::end_quietly_on_closed_pipe();
            ProgressBar::hidden()
        } else {
            process::catch_stop_signals();
            progress_bar(Some(playback.size()))
        };
        self.deliver(&mut playback, output, bar)?;

        let summary = Summary {
            bytes: playback.position(),
            grant: playback.grant(),
            account: playback.close().map_err(cannot("play", &self.path))?,
        };
        match self.json {
            true => print_json(&summary.json())?,
            false => eprintln!("Played {summary}."),
        }
        match summary.account.errors {
            0 if !process::stop_requested() => return Ok(()),
            0 => eprintln!("drops: interrupted"),
            errors => {
                eprintln!("drops: the disk failed {errors} requests, which were played as zeros")
            }
        }
        Err(Failure::already_shown())
    }

    fn deliver(
        &self,
        playback: &mut Playback,
        mut output: Option<File>,
        bar: ProgressBar,
    ) -> Outcome {
        let failed = cannot("play", &self.path);
        let (bandwidth, grant) = (self.terms.bandwidth, playback.grant());
        let step = bandwidth.over(STEP).as_usize().min(playback.capacity());
        let begin = playback.start().map_err(&failed)? + self.lead.unwrap_or(grant.period);
        while !playback.is_over() && !process::stop_requested() {
            let played = if self.lead.is_some() {
                Bytes::ZERO
            } else {
                playback.position()
            };
            let due = begin + bandwidth.time_for(played);
            // Waiting also keeps in touch with the services, as a restart needs.
            if !playback.wait(1, GLANCE).map_err(&failed)? {
                continue;
            }
            if clock::now() < due {
                clock::sleep_until(due.min(clock::now() + GLANCE));
                continue;
            }
            let size = playback.ready().map_err(&failed)?.min(step);
            let window = playback.window(size).map_err(&failed)?;
            if let Some(output) = &mut output {
                output
                    .write_all(window.data)
                    .map_err(|error| self.unwritable(&error))?;
            }
            playback.advance(size).map_err(&failed)?;
            bar.set_position(playback.position().0);
        }
        Ok(())
    }

    fn unwritable(&self, error: &io::Error) -> Failure {
        let output = self
            .output
            .as_deref()
            .unwrap_or(Path::new("standard output"));
        unwritable(output.display(), error)
    }
}
