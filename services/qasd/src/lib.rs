//! qasd owns the disks. It admits streams, schedules every request, and offers `disk:/`.
//!
//! Each disk has one dispatcher thread, which asks the scheduler what goes next and waits for the
//! device. Clients' calls run on other threads and meet it only at the [`engine`]'s lock.
//!
//! The dispatcher must never wait for anything but its disk. So admission, logging and the claiming
//! and freeing of buffers all happen outside that lock, and results go to clients through shared
//! memory, which cannot block.

#![forbid(unsafe_code)]

mod admission;
mod blocking;
mod clock;
mod device;
mod disk;
mod dispatcher;
mod engine;
mod partition;
mod port;
mod probe;
mod queue;
mod region;
mod retained;
mod scheme;
mod single_flight;
mod statistics;
mod stream;
mod throttle;
mod timing;
mod writers;

use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use platform::{Errno, Namespace, lock, process, split_path};

use disk::Disk;
use scheme::DiskScheme;

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error(transparent)]
    Setting(#[from] config::Error),
    #[error("cannot use {}: {cause}", path.display())]
    Disk { path: PathBuf, cause: String },
    #[error("another qasd is running; stop it, or set DROPS_RUN to another folder")]
    AlreadyRunning,
    #[error("cannot offer disk:/: {0}")]
    Scheme(Errno),
}

/// Finds the mistakes in a system file that only qasd can see, without touching a disk.
pub fn check(system: &config::System) -> Result<(), config::Error> {
    (system.disks.iter()).try_for_each(|disk| timing::settings(disk).map(drop))
}

/// Serves the system's disks until the process is asked to stop.
pub fn run(namespace: &Namespace, system: &config::System) -> Result<(), Error> {
    let ids = Ids::default();
    let disks =
        (system.disks.iter().enumerate()).map(|(number, disk)| Disk::start(number, disk, &ids));
    let disks = disks.collect::<Result<Vec<_>, _>>()?;
    let scheme = Arc::new(DiskScheme::new(&disks));
    let server = match namespace.serve(qasd_api::SCHEME, Arc::clone(&scheme)) {
        Err(Errno::EXISTS) => return Err(Error::AlreadyRunning),
        other => other.map_err(Error::Scheme)?,
    };
    let all = disks.clone();
    process::prove_health_by(move || all.iter().for_each(|disk| disk.dispatcher.look(|_, _| ())));
    process::announce_ready();
    process::drop_rights(&[]).map_err(Error::Scheme)?;

    while !process::stop_requested_within(Duration::from_secs(1)) {
        disks.iter().for_each(|disk| disk.log_faults());
    }
    // Without a supervisor all services stop at once, and dropsfs has yet to write its buffers.
    if process::is_orphaned()
        && let Some((_, volume)) = (system.dropsfs.as_ref()).and_then(|it| split_path(&it.device))
        && let Ok((disk, region)) = scheme.find(volume)
    {
        disk.writers.wait_for_none(region, process::STOP_TIMEOUT);
    }
    let outcomes: Vec<_> = disks.iter().map(|disk| disk.stop()).collect();
    drop(server);
    outcomes.into_iter().collect()
}

/// Numbers the streams and queues of all disks. The scheduler takes both for best-effort clients, so
/// they must differ.
#[derive(Clone, Default)]
struct Ids(Arc<AtomicU64>);

impl Ids {
    fn next(&self) -> u64 {
        self.0.fetch_add(1, Relaxed) + 1
    }
}

fn invalid(cause: impl ToString) -> qasd_api::Error {
    qasd_api::Error::Invalid(cause.to_string())
}
