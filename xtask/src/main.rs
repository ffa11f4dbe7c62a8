//! Builds, tests and packs DROPS: `cargo xtask --help`.
//!
//! It builds this workspace's crates only. It must never build Redox itself.

mod check;
mod dist;
mod redox;
mod shell;
mod tools;

use std::process::ExitCode;

use clap::Parser;

/// Builds, tests and packs DROPS
#[derive(Parser)]
#[command(bin_name = "cargo xtask")]
enum Task {
    /// Install what the tests need, then run every check and test
    Test,
    /// Type-check and lint the source for Redox
    CheckRedox {
        /// Check these packages only
        #[arg(short, long)]
        package: Vec<String>,
    },
    /// Make the release archive for Linux, in target/dist
    Dist,
    #[command(flatten)]
    Redox(redox::Command),
}

fn main() -> ExitCode {
    let result = match Task::parse() {
        Task::Test => check::everything(),
        Task::CheckRedox { package } => check::for_redox(&package),
        Task::Dist => dist::pack(),
        Task::Redox(command) => command.run(),
    };
    match result {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("xtask: {error}");
            ExitCode::FAILURE
        }
    }
}
