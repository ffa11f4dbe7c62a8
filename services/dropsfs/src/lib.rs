//! dropsfs mounts a volume on one of qasd's disks, and offers it as `dropsfs:/`.
//!
//! Ordinary reads and writes go through the volume's cache, as best effort. For a stream, dropsfs
//! gets admission, tells qasd where the file lies, and lends qasd's buffer on to the client.
//!
//! It must never be on a stream's real-time path, never let a block go while the disk may still
//! touch it for a stream, and never make one client wait for another's disk requests.

#![forbid(unsafe_code)]

mod commits;
mod deadline;
mod device;
mod failure;
mod maps;
mod paths;
mod scheme;
mod streams;

use std::sync::Arc;
use std::time::Duration;

use ext2::{MountOptions, Volume};
use platform::{Errno, Namespace, clock, process};

pub use device::Device;
use scheme::FileScheme;

/// The time that qasd may need to finish the requests of a dropsfs that has died.
const HANDOVER: Duration = Duration::from_secs(2);

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("the system file has no section [dropsfs]; add one, with device = \"disk:/0\"")]
    NotInSystem,
    #[error("cannot open {device}: {cause}")]
    Disk {
        device: String,
        cause: qasd_api::Error,
    },
    #[error("{device} holds no volume; `drops mkfs` makes one")]
    NoVolume { device: String },
    #[error("{device}: {cause}")]
    Volume { device: String, cause: ext2::Error },
    #[error("another dropsfs is running; stop it, or set DROPS_RUN to another folder")]
    AlreadyRunning,
    #[error("cannot offer dropsfs:/: {0}")]
    Scheme(Errno),
}

/// Serves the system's volume until the process is asked to stop, and leaves it clean.
pub fn run(namespace: &Namespace, system: &config::System) -> Result<(), Error> {
    let settings = system.dropsfs.as_ref().ok_or(Error::NotInSystem)?;
    let name = &settings.device;
    let about_disk = |cause| Error::Disk {
        device: name.clone(),
        cause,
    };
    let about_volume = |cause| match (name.clone(), cause) {
        (device, ext2::Error::NotAVolume) => Error::NoVolume { device },
        (device, cause) => Error::Volume { device, cause },
    };

    let device = Arc::new(open_disk(namespace, name).map_err(about_disk)?);
    if process::is_restart() {
        device.disk().expect_returners().map_err(about_disk)?;
    }
    let mut options = MountOptions::default();
    options.cache = settings.cache.unwrap_or(options.cache);
    let volume = Volume::mount(device.clone(), &options).map_err(about_volume)?;
    let usage = volume.usage();
    match usage.read_only {
        Some(reason) => log::warn!("{name} is read-only: {reason}"),
        None if !usage.journaled => {
            log::warn!(
                "{name} has no journal, so a power cut can damage it; `tune2fs -j` adds one"
            );
        }
        None => {}
    }

    let scheme = Arc::new(FileScheme::new(name, device, volume));
    let server = match namespace.serve(dropsfs_api::SCHEME, scheme.clone()) {
        Err(Errno::EXISTS) => return Err(Error::AlreadyRunning),
        other => other.map_err(Error::Scheme)?,
    };
    let checked = Arc::clone(&scheme);
    process::prove_health_by(move || drop(checked.status()));
    process::announce_ready();
    process::drop_rights(&[qasd_api::SCHEME]).map_err(Error::Scheme)?;

    process::wait_for_stop();
    drop(server);
    scheme.shut_down().map_err(about_volume)
}

/// Until the requests of the last generation are done, the disk has another writer.
fn open_disk(namespace: &Namespace, name: &str) -> qasd_api::Result<Device> {
    let limit = clock::now() + HANDOVER;
    loop {
        match Device::open(namespace, name) {
            Err(error)
                if error.errno() == Errno::BUSY
                    && process::is_restart()
                    && clock::now() < limit =>
            {
                std::thread::sleep(Duration::from_millis(2));
            }
            outcome => return outcome,
        }
    }
}
