//! The services, and how this one program becomes each of them.

use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use platform::{Namespace, process};

use crate::failure::{Failure, Outcome};

/// A service gets the system file as it was at the start. If it read an edited one after a restart,
/// `disk:/0` could become another disk beneath a mounted volume.
const SYSTEM_TEXT: &str = "DROPS_SYSTEM_TEXT";

#[derive(Clone, Copy, clap::ValueEnum)]
pub enum Service {
    Qasd,
    Dropsfs,
    LinuxStub,
}

impl Service {
    pub fn name(self) -> &'static str {
        match self {
            Self::Qasd => "qasd",
            Self::Dropsfs => "dropsfs",
            Self::LinuxStub => linux_stub::NAME,
        }
    }

    /// Runs the service in this process.
    pub fn run(self, namespace: &Namespace, file: &Path) -> Outcome {
        process::begin_service(self.name());
        let text = std::env::var(SYSTEM_TEXT).or_else(|_| config::read_text(file))?;
        let system = config::System::parse(file, text)?;
        let outcome = match self {
            Self::Qasd => qasd::run(namespace, &system).map_err(|error| error.to_string()),
            Self::Dropsfs => dropsfs::run(namespace, &system).map_err(|error| error.to_string()),
            Self::LinuxStub => {
                linux_stub::run(namespace, &system).map_err(|error| error.to_string())
            }
        };
        outcome.map_err(|error| {
            log::error!("{error}");
            Failure::already_shown()
        })
    }
}

/// A system file that has been checked, and the place where its services are to run.
pub struct Deployment {
    namespace: Namespace,
    file: PathBuf,
    text: String,
    /// Each needs only those before it.
    pub services: Vec<Service>,
}

impl Deployment {
    pub fn load(namespace: &Namespace, file: &Path) -> Outcome<Self> {
        let text = config::read_text(file).map_err(Failure::bad_input)?;
        let system = config::System::parse(file, text.clone()).map_err(Failure::bad_input)?;
        qasd::check(&system).map_err(Failure::bad_input)?;
        let services = [
            (Service::Qasd, true),
            (Service::Dropsfs, system.dropsfs.is_some()),
            (Service::LinuxStub, linux_stub::is_wanted(&system)),
        ];
        let wanted = services.into_iter().filter(|&(_, wanted)| wanted);
        Ok(Self {
            namespace: namespace.clone(),
            file: file.to_owned(),
            text,
            services: wanted.map(|(service, _)| service).collect(),
        })
    }

    pub fn command(&self, service: Service, generation: u32) -> std::io::Result<Command> {
        let mut command = Command::new(process::own_program()?);
        command
            .arg0("drops")
            .args(["service", service.name(), "--"])
            .arg(&self.file);
        command.env(SYSTEM_TEXT, &self.text);
        command.env(process::GENERATION, generation.to_string());
        command.stdin(Stdio::piped()).stdout(Stdio::piped());
        // Ctrl-C must not reach qasd while dropsfs still needs it.
        command.process_group(0);
        self.namespace.pass_to(&mut command);
        Ok(command)
    }
}
