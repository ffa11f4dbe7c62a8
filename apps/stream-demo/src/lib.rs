//! Streams against a greedy load, with every byte checked. It is also the example of a client.
//!
//! | module | what it shows |
//! | --- | --- |
//! | `clients` | a playback and a recording, each without a copy |
//! | `video` | substreams of different quality that start on the same period |
//! | `run` | admission, one stream too many, and live counters |
//! | `load` | ordinary reads |
//!
//! It uses nothing but `dropsfs-api`, and must never report a figure that it has not counted.

#![forbid(unsafe_code)]

mod clients;
mod load;
mod pattern;
mod run;
pub mod video;

pub use clients::StreamReport;
pub use load::LoadReport;
pub use pattern::Pattern;
pub use run::{Report, Run};
