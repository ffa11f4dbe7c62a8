//! Commands that run the services.

mod demo;
mod rules;
mod service;
mod status;
mod supervisor;

use std::path::{Path, PathBuf};

use platform::{Namespace, process};

use crate::failure::Outcome;
use service::{Deployment, Service};
use supervisor::Supervisor;

#[derive(clap::Subcommand)]
pub enum Command {
    /// Run the whole stack on a scratch image: streams under load, with guarantees and without
    Demo(demo::Demo),
    /// Start the services of a system file, and keep them until interrupted
    Up {
        /// A file that names the disks and services
        system: PathBuf,
    },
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
            Self::Demo(demo) => demo.run(),
            Self::Up { system } => up(&namespace, &system),
            Self::Status { json } => status::show(&namespace, json),
            Self::Service { service, system } => service.run(&namespace, &system),
        }
    }
}

fn up(namespace: &Namespace, file: &Path) -> Outcome {
    process::log_as("drops");
    process::catch_stop_signals();
    let mut supervisor = Supervisor::start(Deployment::load(namespace, file)?)?;
    process::announce_ready();
    supervisor.watch();
    supervisor.stop()
}
