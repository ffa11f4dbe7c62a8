//! Commands that measure a disk, a film or a running system.

mod buffer;
mod calibrate;
mod top;

use crate::failure::Outcome;

#[derive(clap::Subcommand)]
pub enum Command {
    /// Measure a disk, and write its profile
    Calibrate(calibrate::Calibrate),
    /// Work out the lead time and the buffer size for a stream of variable rate
    Buffer(buffer::Buffer),
    /// Watch streams, service times and who has the disk, live
    Top(top::Top),
}

impl Command {
    pub fn run(self) -> Outcome {
        match self {
            Self::Calibrate(command) => command.run(),
            Self::Buffer(command) => command.run(),
            Self::Top(command) => command.run(),
        }
    }
}
