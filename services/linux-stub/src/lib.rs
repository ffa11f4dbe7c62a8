//! linux-stub lets Linux and its unmodified programs use the stack (Reuther 2006, 5.2.3).
//!
//! It offers disks as block devices over NBD, and the file system as a FUSE mount.
//!
//! It is a client of qasd and dropsfs like any other. It must never touch a disk itself, and never
//! let one of its own clients hold up another.

#[cfg_attr(not(target_os = "linux"), path = "fuse/absent.rs")]
mod fuse;
mod nbd;
mod status;

use std::sync::{Arc, OnceLock};

use platform::process::{self, About};
use platform::{Errno, Namespace};

pub use fuse::MountStatus;
pub use nbd::ExportStatus;
pub use status::{Status, status};

/// The name of the service, and of the scheme that holds its [`Status`].
pub const NAME: &str = "linux-stub";

/// What it opens once it has its sockets: the disks after qasd's restart, and Redox's event queues.
const NEEDED_SCHEMES: &[&str] = &[qasd_api::SCHEME, "event"];

#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    #[error("another {NAME} is running; stop it, or set DROPS_RUN to another folder")]
    AlreadyRunning,
    #[error("cannot offer {NAME}:/: {0}")]
    Scheme(Errno),
    #[error("cannot export {device} as {name:?}: {cause}")]
    Export {
        name: String,
        device: String,
        cause: String,
    },
    #[error("cannot listen on {address}: {cause}")]
    Listen {
        address: String,
        cause: std::io::Error,
    },
    #[error("{0}")]
    Mount(String),
}

/// Whether the system has anything for this service to do.
pub fn is_wanted(system: &config::System) -> bool {
    !system.nbd.is_empty() || system.fuse.is_some()
}

/// Serves the system's exports and its mount until the process is asked to stop.
pub fn run(namespace: &Namespace, system: &config::System) -> Result<(), Error> {
    let exports = Arc::new(nbd::Server::open(namespace, &system.nbd)?);
    let outcome = serve(namespace, system, &exports);
    exports.stop();
    outcome.map(drop)
}

/// The name on offer is returned, so that no other linux-stub starts before this one has finished.
fn serve(
    namespace: &Namespace,
    system: &config::System,
    exports: &Arc<nbd::Server>,
) -> Result<platform::Server, Error> {
    let mount = Arc::new(OnceLock::new());
    let parts = (Arc::clone(exports), Arc::clone(&mount));
    let status = move || Status {
        service: About::this_process(NAME),
        exports: parts.0.status(),
        mount: parts.1.get().map(fuse::Mount::status),
    };
    let server = status::serve(namespace, status)?;
    // An ordinary user mounts and unmounts through `fusermount3`, which has to gain root's rights.
    if system.fuse.is_none() || process::uid() == 0 {
        process::drop_rights(NEEDED_SCHEMES).map_err(Error::Scheme)?;
    }
    exports.serve()?;
    if let Some(settings) = &system.fuse {
        _ = mount.set(fuse::Mount::start(namespace, settings, system).map_err(Error::Mount)?);
    }
    let parts = (Arc::clone(exports), Arc::clone(&mount));
    process::prove_health_by(move || {
        drop((
            parts.0.status(),
            parts.1.get().map(fuse::Mount::check_health),
        ))
    });
    process::announce_ready();
    process::wait_for_stop();
    mount.get().inspect(|mount| mount.stop());
    Ok(server)
}
