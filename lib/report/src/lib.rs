//! Plots as SVG, and the report of a run as one HTML page.
//!
//! Plain data goes in and text comes out. A page must never need the network or a script, and a
//! name must never become markup.
//!
//! ```
//! let plot = report::Plot::new("Buffer against bandwidth", "MiB/s", "MiB")
//!     .line("a film", [(1.0, 80.0), (1.2, 21.0), (1.5, 9.0)]);
//! assert!(plot.to_svg().starts_with("<svg"));
//! ```

#![forbid(unsafe_code)]

mod canvas;
mod page;
mod plot;
mod scale;
mod views;

use std::time::Duration;

use units::{Bandwidth, Histogram, Quality, Time};

pub use plot::{Bars, Plot};

/// What happened in one run.
#[derive(Clone, Debug, Default)]
pub struct Report {
    pub title: String,
    /// What was run and how, as pairs such as "Disk" and "ultrastar-36z15, a model".
    pub facts: Vec<(String, String)>,
    pub streams: Vec<Stream>,
    pub service_times: Histogram,
    pub worst_case: Option<Duration>,
    /// A few seconds of the run, in order.
    pub timeline: Vec<Turn>,
}

#[derive(Clone, Debug)]
pub struct Stream {
    pub name: String,
    pub bandwidth: Bandwidth,
    pub period: Duration,
    pub promised: Quality,
    /// Its requests, and those of them that were in time.
    pub due: u64,
    pub done: u64,
}

impl Stream {
    fn achieved(&self) -> f64 {
        match self.due {
            0 => 1.0,
            due => self.done as f64 / due as f64,
        }
    }

    fn kept(&self) -> bool {
        self.promised.is_kept_by(self.done, self.due)
    }
}

/// One request's time on the disk.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Turn {
    pub start: Time,
    pub took: Duration,
    pub owner: Owner,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Owner {
    /// An index into [`Report::streams`].
    Stream(usize),
    Deadline,
    BestEffort,
}
