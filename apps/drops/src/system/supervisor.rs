//! Starts a system's services, each as a process of its own, and stops them in reverse.
//!
//! It must never wait for a service without a limit, and never leave one behind. A service's
//! standard input is its lifeline: when that closes, for whatever reason, the service stops.

use std::io::{BufRead, BufReader};
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::{Child, Command, ExitStatus, Stdio};
use std::thread;
use std::time::Duration;

use platform::{Namespace, clock, process};
use units::show_duration;

use crate::failure::{Failure, Outcome};

/// Enough to replay a journal or to write back a full cache, on a slow and busy disk.
const PATIENCE: Duration = Duration::from_secs(120);
const GLANCE: Duration = Duration::from_millis(5);

#[derive(Clone, Copy, clap::ValueEnum)]
pub enum Service {
    Qasd,
    Dropsfs,
}

impl Service {
    fn name(self) -> &'static str {
        match self {
            Self::Qasd => "qasd",
            Self::Dropsfs => "dropsfs",
        }
    }

    /// Runs the service in this process.
    pub fn run(self, namespace: &Namespace, system: &config::System) -> Outcome {
        process::begin_service(self.name());
        let outcome = match self {
            Self::Qasd => qasd::run(namespace, system).map_err(|error| error.to_string()),
            Self::Dropsfs => Err(String::new()),
        };
        outcome.map_err(|error| {
            log::error!("{error}");
            Failure::already_shown()
        })
    }
}

pub struct Supervisor {
    running: Vec<Running>,
}

impl Supervisor {
    /// Returns once every service of the system in `file` is ready.
    pub fn start(namespace: &Namespace, file: &Path) -> Outcome<Self> {
        let system = super::load(file)?;
        let services = [
            Some(Service::Qasd),
            system.dropsfs.map(|_| Service::Dropsfs),
        ];
        let mut supervisor = Self {
            running: Vec::new(),
        };
        for service in services.into_iter().flatten() {
            let mut running = Running::spawn(service, namespace, file)?;
            let ready = running.wait_until_ready();
            supervisor.running.push(running);
            ready?;
        }
        Ok(supervisor)
    }

    /// Returns when this process is asked to stop, and fails if a service ends before that.
    pub fn watch(&mut self) -> Outcome {
        while !process::stop_requested_within(Duration::from_millis(100)) {
            for running in &mut self.running {
                if let Some(status) = running.child.try_wait()? {
                    return Err(running.failure(format!("has ended ({status})")));
                }
            }
        }
        Ok(())
    }

    /// Stops every service, and fails if one did not stop cleanly.
    pub fn stop(&mut self) -> Outcome {
        let outcomes: Vec<_> = self.running.drain(..).rev().map(Running::stop).collect();
        outcomes.into_iter().collect()
    }
}

impl Drop for Supervisor {
    fn drop(&mut self) {
        _ = self.stop();
    }
}

struct Running {
    service: Service,
    child: Child,
}

impl Running {
    fn spawn(service: Service, namespace: &Namespace, file: &Path) -> Outcome<Self> {
        let mut command = Command::new(std::env::current_exe()?);
        command.args(["service", service.name(), "--"]).arg(file);
        command.env(process::GENERATION, "1");
        command.stdin(Stdio::piped()).stdout(Stdio::piped());
        // Ctrl-C must not reach qasd while dropsfs still needs it.
        command.process_group(0);
        namespace.pass_to(&mut command);
        let child = command.spawn().map_err(|error| {
            Failure::failed(format!("cannot start {}: {error}", service.name()))
        })?;
        Ok(Self { service, child })
    }

    fn wait_until_ready(&mut self) -> Outcome {
        let output = self.child.stdout.take().map(BufReader::new);
        let first_line = thread::spawn(|| output?.lines().next()?.ok());
        let limit = clock::now() + PATIENCE;
        while !first_line.is_finished() {
            if process::stop_requested_within(GLANCE) {
                return Err(self.failure("was interrupted as it started"));
            }
            if clock::now() > limit {
                return Err(self.failure(format!("is not ready after {}", show_duration(PATIENCE))));
            }
        }
        match first_line.join() {
            Ok(Some(line)) if line == "ready" => Ok(()),
            _ => Err(self.failure("could not start")),
        }
    }

    fn stop(mut self) -> Outcome {
        drop(self.child.stdin.take());
        match self.wait_for_end()? {
            Some(status) if status.success() => Ok(()),
            Some(status) => Err(self.failure(format!("did not stop cleanly ({status})"))),
            None => {
                self.child.kill()?;
                self.child.wait()?;
                Err(self.failure("did not stop, and has been killed"))
            }
        }
    }

    fn wait_for_end(&mut self) -> Outcome<Option<ExitStatus>> {
        let limit = clock::now() + PATIENCE;
        while self.child.try_wait()?.is_none() && clock::now() < limit {
            thread::sleep(GLANCE);
        }
        Ok(self.child.try_wait()?)
    }

    fn failure(&self, what: impl std::fmt::Display) -> Failure {
        Failure::failed(format!("{} {what}", self.service.name()))
    }
}
