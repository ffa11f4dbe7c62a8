//! `drops top`: the three views of a report, live.

mod screen;
mod views;

use std::io::{self, IsTerminal};
use std::time::Duration;

use platform::{Namespace, clock, process};
use qasd_api::Status;

use crate::failure::Outcome;
use screen::{Line, Screen, Size};

const REFRESH: Duration = Duration::from_millis(500);
const KEY_POLL: Duration = Duration::from_millis(50);
const CONTROL_C: u8 = 3;

#[derive(clap::Args)]
#[command(after_help = "Keys: q quits, and Tab goes to the next disk. \
                        Without a terminal, it prints every disk once.")]
pub struct Top {}

impl Top {
    pub fn run(self) -> Outcome {
        let namespace = Namespace::from_env();
        let status = qasd_api::status(&namespace)?;
        if io::stdout().is_terminal() {
            return watch(&namespace, status);
        }
        let size = Size {
            columns: 100,
            rows: usize::MAX,
        };
        for disk in &status.disks {
            for line in views::of_disk(disk, None, &status.streams, size) {
                println!("{}", line.plain());
            }
        }
        Ok(())
    }
}

fn watch(namespace: &Namespace, first: Status) -> Outcome {
    process::catch_stop_signals();
    let mut screen = Screen::enter()?;
    let (mut before, mut latest) = (None::<Status>, Ok::<_, qasd_api::Error>(first));
    let mut chosen = 0;
    loop {
        let lines = match &latest {
            Ok(status) => frame(status, before.as_ref(), chosen, screen.size()),
            // The supervisor may be about to bring it back.
            Err(error) => vec![Line::of(format!("{error}. Waiting; q quits."))],
        };
        screen.show(&lines)?;

        let due = clock::now() + REFRESH;
        while clock::now() < due {
            match screen.key() {
                _ if process::stop_requested_within(KEY_POLL) => return Ok(()),
                Some(b'q' | b'Q' | CONTROL_C) => return Ok(()),
                Some(b'\t') => chosen += 1,
                _ => {}
            }
        }
        before = std::mem::replace(&mut latest, qasd_api::status(namespace)).ok();
    }
}

fn frame(status: &Status, before: Option<&Status>, chosen: usize, size: Size) -> Vec<Line> {
    let index = chosen % status.disks.len().max(1);
    let same_run = before.filter(|before| before.service == status.service);
    let before = same_run.and_then(|before| before.disks.get(index));
    let lines = |disk| views::of_disk(disk, before, &status.streams, size);
    status.disks.get(index).map(lines).unwrap_or_default()
}
