//! The services, and how this one program becomes each of them.

use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use config::{Snapshot, System};
use platform::Namespace;
use platform::process::{self, About};

use crate::failure::{Failure, Outcome};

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

    /// What the service says of itself, if it is running.
    fn about(self, namespace: &Namespace) -> Option<About> {
        Some(match self {
            Self::Qasd => qasd_api::status(namespace).ok()?.service,
            Self::Dropsfs => dropsfs_api::Dropsfs::new(namespace).status().ok()?.service,
            Self::LinuxStub => linux_stub::status(namespace).ok()??.service,
        })
    }

    /// Runs the service in this process.
    pub fn run(self, namespace: &Namespace, file: &Path) -> Outcome {
        process::begin_service(self.name());
        let snapshot = process::configuration().and_then(Snapshot::decode);
        let system = System::load_from(file, &mut snapshot.unwrap_or_default())?;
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
    /// The system file and the files that it names, as they were at the start. If a restarted service
    /// read them again, `disk:/0` could become another disk beneath a mounted volume.
    pub snapshot: Snapshot,
    /// Each needs only those before it.
    pub services: Vec<Service>,
}

impl Deployment {
    pub fn load(namespace: &Namespace, file: &Path) -> Outcome<Self> {
        let mut snapshot = Snapshot::default();
        let system = System::load_from(file, &mut snapshot).map_err(Failure::bad_input)?;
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
            snapshot,
            services: wanted.map(|(service, _)| service).collect(),
        })
    }

    /// The services that are running in the same place, whoever has started them.
    pub fn running(&self) -> Vec<About> {
        let all = [Service::Qasd, Service::Dropsfs, Service::LinuxStub].into_iter();
        all.filter_map(|it| it.about(&self.namespace)).collect()
    }

    pub fn command(&self, service: Service, generation: u32) -> std::io::Result<Command> {
        let mut command = Command::new(process::own_program()?);
        command
            .arg0("drops")
            .args(["service", service.name(), "--"])
            .arg(&self.file);

        command.env(process::GENERATION, generation.to_string());
        command.stdin(Stdio::piped()).stdout(Stdio::piped());
        // Ctrl-C must not reach qasd while dropsfs still needs it.
        command.process_group(0);
        self.namespace.pass_to(&mut command);
        Ok(command)
    }
}
