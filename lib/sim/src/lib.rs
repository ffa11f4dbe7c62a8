//! The real scheduler on virtual time, between made-up clients and a made-up disk.
//!
//! The same seed gives the same run, to the nanosecond. The simulator must never make a scheduling
//! decision of its own: whatever it shows of the guarantees is then true of qasd.

#![forbid(unsafe_code)]

mod file;
mod hardware;
mod results;
mod script;
mod simulation;
pub mod workload;

pub use file::{FILE_SIZE, Placement};
pub use hardware::Hardware;
pub use results::{BestEffortResults, DeadlineResults, Dispatch, Results, User};
pub use simulation::Simulation;
