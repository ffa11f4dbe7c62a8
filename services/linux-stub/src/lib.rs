//! linux-stub lets Linux and its unmodified programs use the stack (Reuther 2006, 5.2.3).
//!
//! It offers disks as block devices over NBD, and the file system as a FUSE mount.
//!
//! It is a client of qasd and dropsfs like any other. It must never touch a disk itself, and never
//! let one of its own clients hold up another.

mod nbd;
mod status;

use std::sync::Arc;

use platform::process::{self, About};
use platform::{Errno, Namespace};

pub use nbd::ExportStatus;
pub use status::{Status, status};

/// The name of the service, and of the scheme that holds its [`Status`].
pub const NAME: &str = "linux-stub";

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
}

/// Whether the system has anything for this service to do.
pub fn is_wanted(system: &config::System) -> bool {
    !system.nbd.is_empty()
}

/// Serves the system's exports and its mount until the process is asked to stop.
pub fn run(namespace: &Namespace, system: &config::System) -> Result<(), Error> {
    let exports = Arc::new(nbd::Server::start(namespace, &system.nbd)?);
    let shown = Arc::clone(&exports);
    let _server = status::serve(namespace, move || Status {
        service: About::this_process(NAME),
        exports: shown.status(),
    })?;
    let checked = Arc::clone(&exports);
    process::prove_health_by(move || drop(checked.status()));
    process::announce_ready();
    process::wait_for_stop();
    exports.stop();
    Ok(())
}
