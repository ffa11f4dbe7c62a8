//! dropsfs mounts a volume on one of qasd's disks, and offers it as `dropsfs:/`.
//!
//! A file's data takes one of two paths, cached or direct: [`data`] describes them, and is the place to
//! start reading. For a stream, dropsfs gets admission, tells qasd where the file lies, and lends qasd's
//! buffer on to the client. For an ordinary program under a rule, it keeps the [`buffer`] itself.
//!
//! It must never accept a byte that it has no space for, never let a block go while the disk may still
//! touch it, and never make one client wait for another's disk requests.

#![forbid(unsafe_code)]

mod buffer;
mod commits;
mod data;
mod device;
mod failure;
mod paths;
mod rules;
mod scheme;
mod streams;

use std::sync::Arc;
use std::time::Duration;

use ext2::{MountOptions, Volume};
use platform::{Errno, Namespace, process};

use data::Store;
pub use device::Device;
use rules::Rules;
use scheme::FileScheme;

/// Well within the time for which a restarted qasd keeps the disk for its former writer.
const UPKEEP_INTERVAL: Duration = Duration::from_millis(500);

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
    #[error("{device}: cannot save what the last dropsfs had buffered: {cause}")]
    Recovery { device: String, cause: String },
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

    let device = Arc::new(Device::open(namespace, name).map_err(about_disk)?);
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

    let store = Store::new(Arc::clone(&device), volume);
    // Before a first start, anything may have been done to the volume.
    let recovered = process::is_restart().then(|| buffer::recovery::recover(&store));
    let recovered = recovered.transpose().map_err(|failure| Error::Recovery {
        device: name.clone(),
        cause: failure.to_string(),
    })?;
    device.disk().discard_recovered().map_err(about_disk)?;

    let rules = Rules::new(&store, &system.rules);
    let scheme = Arc::new(FileScheme::new(
        name,
        &store,
        &rules,
        recovered.unwrap_or_default(),
    ));
    let server = match namespace.serve(dropsfs_api::SCHEME, scheme.clone()) {
        Err(Errno::EXISTS) => return Err(Error::AlreadyRunning),
        other => other.map_err(Error::Scheme)?,
    };
    process::prove_health_by(move || drop(store.volume.usage()));
    process::announce_ready();
    process::drop_rights(&[qasd_api::SCHEME]).map_err(Error::Scheme)?;

    while !process::stop_requested_within(UPKEEP_INTERVAL) {
        rules.expire();
        // If qasd stays away, the next transfer says so.
        _ = device.disk().renew();
    }
    drop(server);
    scheme.shut_down().map_err(about_volume)
}
