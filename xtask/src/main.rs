//! Builds, tests and packs DROPS: `cargo xtask --help`.
//!
//! It builds this workspace's crates only. It must never build Redox itself.

mod check;
mod dist;
mod redox;
mod shell;
mod tally;
mod tools;

use std::process::ExitCode;

use clap::Parser;

use crate::tally::Tally;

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
    match Task::parse() {
        Task::Test => {
            let mut tally = Tally::default();
            let status = report(check::everything(&mut tally));
            println!("{tally}");
            status
        }
        Task::CheckRedox { package } => report(check::for_redox(&package)),
        Task::Dist => report(dist::pack()),
        Task::Redox(command) => report(command.run()),
    }
}

fn report(result: shell::Result) -> ExitCode {
    match result {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("xtask: {error}");
            ExitCode::FAILURE
        }
    }
}
