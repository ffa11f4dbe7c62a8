//! Commands that answer for a workload without touching a disk.

mod experiments;
mod plan;
mod report;
mod simulate;

use crate::failure::Outcome;

#[derive(clap::Subcommand)]
pub enum Command {
    /// Say whether a disk can carry a workload's streams, and what room is left
    Plan(plan::Arguments),
    /// Admit a workload, and run it through the scheduler on virtual time
    Simulate(simulate::Arguments),
    /// Rerun the experiments of the thesis on drive models, beside its published figures
    Experiments(experiments::Arguments),
}

impl Command {
    pub fn run(self) -> Outcome {
        match self {
            Self::Plan(arguments) => arguments.run(),
            Self::Simulate(arguments) => arguments.run(),
            Self::Experiments(arguments) => arguments.run(),
        }
    }
}
