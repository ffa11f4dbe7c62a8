//! `drops`: the one command for planning, running and using DROPS.
//!
//! It parses arguments, calls the libraries and prints. On Linux it also holds every service, so
//! that one installed file is enough. No rule of admission, scheduling or storage lives here.

#![forbid(unsafe_code)]

mod analyse;
mod failure;
mod files;
mod manual;
mod measure;
mod system;
mod table;

use std::process::ExitCode;

use clap::Parser;

const NOTES: &str = "\
Quantities carry units: 64KiB, 2MiB/s, 8Mbit/s, 40ms, 2h. A quality is 0.95 or 95%.
DROPS_RUN names the folder with a running system's sockets, if that is not the usual one.
Exit status: 0 done, 1 refused or failed, 2 bad input.";

/// Disk bandwidth that is admitted, and then guaranteed
#[derive(Parser)]
#[command(
    name = "drops",
    version,
    after_help = NOTES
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
    #[command(flatten)]
    Manual(manual::Command),
}

fn main() -> ExitCode {
    match run(Command::parse()) {
        Ok(()) => ExitCode::SUCCESS,
        Err(failure) => failure.report(std::env::args_os().any(|argument| argument == "--json")),
    }
}

fn run(command: Command) -> failure::Outcome {
    // Those that run services have to clean up, whoever has stopped listening.
    if !matches!(command, Command::System(_)) {
        platform::process::end_quietly_on_closed_pipe();
    }
    match command {
        Command::System(command) => command.run(),
        Command::Files(command) => command.run(),
        Command::Analyse(command) => command.run(),
        Command::Measure(command) => command.run(),
        Command::Manual(command) => command.run(),
    }
}
