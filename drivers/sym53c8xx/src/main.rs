//! The driver as Redox's pcid starts it: `sym53c8xx [--write-cache=off|on|keep]`.

use std::error::Error;
use std::process::ExitCode;
use std::sync::Arc;

use platform::{Namespace, process};
use sym53c8xx::{Disks, Drive};

#[cfg(target_os = "redox")]
use sym53c8xx::pcid::claim;

#[cfg(not(target_os = "redox"))]
fn claim() -> Result<(Arc<sym53c8xx::Controller>, String), &'static str> {
    Err("this program is for Redox; here, via = \"qemu-lsi\" in a system file uses the driver")
}

fn main() -> ExitCode {
    process::begin_service("sym53c8xx");
    let arguments: Vec<_> = std::env::args_os().skip(1).collect();
    let write_cache = match &arguments.iter().map(|it| it.to_str()).collect::<Vec<_>>()[..] {
        [] | [Some("--write-cache=off")] => Some(false),
        [Some("--write-cache=on")] => Some(true),
        [Some("--write-cache=keep")] => None,
        _ => {
            log::error!("usage: sym53c8xx [--write-cache=off|on|keep]");
            return ExitCode::from(2);
        }
    };
    match run(write_cache) {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            log::error!("{error}");
            ExitCode::FAILURE
        }
    }
}

fn run(write_cache: Option<bool>) -> Result<(), Box<dyn Error>> {
    let (controller, slot) = claim()?;
    let name = format!("disk.{slot}_sym53c8xx");
    log::info!("{name} is a {}", controller.model().name);

    let drives = controller.scan().into_iter().filter_map(|(target, drive)| {
        let drive = drive.inspect_err(|error| log::error!("target {target} is left out: {error}"));
        drive.ok().inspect(|drive| prepare(drive, write_cache))
    });
    let disks = Arc::new(Disks::new(drives));
    let server = Namespace::from_env().serve(&name, Arc::clone(&disks))?;

    process::raise_priority();
    process::drop_rights(&[])?;
    process::announce_ready();

    process::wait_for_stop();
    drop(server);
    Ok(disks.drives().try_for_each(Drive::flush)?)
}

fn prepare(drive: &Drive, write_cache: Option<bool>) {
    let (target, identity) = (drive.target(), drive.identity());
    if let Some(Err(error)) = write_cache.map(|on| drive.set_write_cache(on)) {
        log::warn!("target {target}: {error}");
    }
    let cache = match drive.write_cache() {
        Some(true) => "on",
        Some(false) => "off",
        None => "unknown",
    };
    let (size, sector) = (drive.size(), drive.sector());
    log::info!(
        "target {target} is a {identity}: {size} in sectors of {sector}, write cache {cache}"
    );
}
