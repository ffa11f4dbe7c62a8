//! What happens in the course of a simulated workload, beside the streams' steady flow.

use std::ops::RangeInclusive;
use std::time::Duration;

use units::Bandwidth;

use crate::Result;
use crate::section::Section;
use crate::workload::Stream;

const MONTH: Duration = Duration::from_secs(30 * 86_400);
const INTERVALS: RangeInclusive<Duration> = Duration::from_micros(100)..=MONTH;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Event {
    pub at: Duration,
    /// Its place among the workload's streams.
    pub stream: usize,
    pub action: Action,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Action {
    Start,
    /// The stream keeps its reservation.
    Stop,
    Leave,
    Change(Bandwidth),
}

/// A client that reads at random places, `every` so often, and needs each answer `within` a time.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Deadlines {
    pub every: Duration,
    pub within: Duration,
    /// The part of the disk's time that is kept for it: below 1.
    pub share: f64,
}

impl Event {
    pub(crate) fn read(section: &Section<'_>, streams: &[Stream]) -> Result<Self> {
        section.only(&["at", "stream", "action", "bandwidth"])?;
        let name = section.required("stream", "\"camera-1\"")?;
        let wanted = name.text()?;
        let stream = streams.iter().position(|stream| stream.name == wanted);
        let actions = [
            ("start", Action::Start),
            ("stop", Action::Stop),
            ("leave", Action::Leave),
        ];
        let action = match (section.get("action"), section.get("bandwidth")) {
            (Some(action), None) => action.choice(&actions)?,
            (None, Some(bandwidth)) => Action::Change(bandwidth.parse()?),
            _ => return Err(section.error("needs either an action or a new bandwidth")),
        };
        Ok(Self {
            at: section
                .required("at", "\"10s\"")?
                .duration(Duration::ZERO..=MONTH)?,
            stream: stream.ok_or_else(|| {
                name.error(format!(
                    "no stream is called {wanted:?}; copies end in -1, -2 and so on"
                ))
            })?,
            action,
        })
    }
}

impl Deadlines {
    pub(crate) fn read(section: &Section<'_>) -> Result<Self> {
        section.only(&["every", "within", "share"])?;
        Ok(Self {
            every: section
                .required("every", "\"100ms\"")?
                .duration(INTERVALS)?,
            within: section
                .required("within", "\"500ms\"")?
                .duration(INTERVALS)?,
            share: section
                .optional("share", |value| value.share(..1.0))?
                .unwrap_or(0.0),
        })
    }
}
