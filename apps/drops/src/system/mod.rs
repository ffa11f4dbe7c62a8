//! Commands that run the services.

mod status;
mod supervisor;

use std::path::{Path, PathBuf};

use platform::{Namespace, process};

use crate::failure::{Failure, Outcome};
use supervisor::{Service, Supervisor};

#[derive(clap::Subcommand)]
pub enum Command {
    /// Start the services of a system file, and keep them until interrupted
    Up { system: PathBuf },
    /// Show the running services, disks and streams
    Status {
        /// Print one JSON object
        #[arg(long)]
        json: bool,
    },
    /// Be one of the services. `up` starts each this way
    #[command(hide = true)]
    Service { service: Service, system: PathBuf },
}

impl Command {
    pub fn run(self) -> Outcome {
        let namespace = Namespace::from_env();
        match self {
            Self::Up { system } => up(&namespace, &system),
            Self::Status { json } => status::show(&namespace, json),
            Self::Service { service, system } => service.run(&namespace, &load(&system)?),
        }
    }
}

fn up(namespace: &Namespace, file: &Path) -> Outcome {
    process::catch_stop_signals();
    let mut supervisor = Supervisor::start(namespace, file)?;
    process::announce_ready();
    supervisor.watch()?;
    supervisor.stop()
}

fn load(file: &Path) -> Outcome<config::System> {
    let system = config::System::load(file).map_err(Failure::bad_input)?;
    qasd::check(&system).map_err(Failure::bad_input)?;
    Ok(system)
}
