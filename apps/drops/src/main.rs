//! `drops`: the one command for planning, running and using DROPS.
//!
//! It parses arguments, calls the libraries and prints. On Linux it also holds every service, so
//! that one installed file is enough. No rule of admission, scheduling or storage lives here.

#![forbid(unsafe_code)]

mod analyse;
mod failure;
mod files;
mod measure;
mod system;
mod table;

use std::process::ExitCode;

use clap::Parser;

/// Disk bandwidth that is admitted, and then guaranteed
#[derive(Parser)]
#[command(
    name = "drops",
    version,
    after_help = "Exit status: 0 done, 1 refused or failed, 2 bad input."
)]
enum Command {
    #[command(flatten)]
    System(system::Command),
    #[command(flatten)]
    Files(files::Command),
    #[command(flatten)]
    Analyse(analyse::Command),
    #[command(flatten)]
    Measure(measure::Command),
}

fn main() -> ExitCode {
    match run(Command::parse()) {
        Ok(()) => ExitCode::SUCCESS,
        Err(failure) => failure.report(std::env::args_os().any(|argument| argument == "--json")),
    }
}

fn run(command: Command) -> failure::Outcome {
    match command {
        Command::System(command) => command.run(),
        Command::Files(command) => command.run(),
        Command::Analyse(command) => command.run(),
        Command::Measure(command) => command.run(),
    }
}
