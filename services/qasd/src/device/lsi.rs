//! A Linux disk behind QEMU's LSI adapter, reached through our own driver.

use config::system;
use platform::{Errno, RawDisk, Result, Span};
use sym53c8xx::qemu::{Attachment, Machine};
use sym53c8xx::{Drive, Error, Fault};
use units::{Bytes, Direction};

use super::{Device, raw};

pub struct Lsi {
    drive: Drive,
    /// Only QEMU moves data. While we hold this, no other program takes the disk.
    claim: RawDisk,
}

pub fn open(disk: &system::Disk, write_cache: bool) -> Result<Lsi, String> {
    let claim = raw::open(disk)?;
    if claim.size() == Bytes::ZERO {
        return Err("it is empty".into());
    }
    let mut attachment = Attachment::new(0, &disk.path);
    attachment.sector_size = claim.sector().0 as u32;
    if !claim.is_cached() {
        attachment = attachment.option("cache.direct=on");
    }
    let controller = Machine::new(vec![attachment]).start();
    let found = controller.map_err(|error| error.to_string())?.scan().pop();
    let (_, drive) = found.ok_or("QEMU's adapter shows no disk")?;
    let drive = drive.map_err(|error| error.to_string())?;
    (drive.set_write_cache(write_cache)).map_err(|error| error.to_string())?;
    Ok(Lsi { drive, claim })
}

impl Lsi {
    /// Without QEMU every request would fail from here on, whereas clients outlast a restart.
    fn failure(&self, error: Error) -> Errno {
        if error == Fault::Gone.into() {
            log::error!("QEMU has ended");
            std::process::exit(1);
        }
        self.drive.errno(error)
    }
}

impl Device for Lsi {
    /// QEMU rounds an image up to whole sectors, and would let a write make it longer.
    fn size(&self) -> Bytes {
        self.drive.size().min(self.claim.size())
    }

    fn sector(&self) -> Bytes {
        self.drive.sector()
    }

    fn transfer(&self, direction: Direction, at: Bytes, data: Span<'_>) -> Result<()> {
        (self.drive.transfer(direction, at, data)).map_err(|error| self.failure(error))
    }

    fn flush(&self) -> Result<()> {
        self.drive.flush().map_err(|error| self.failure(error))
    }

    fn write_cache(&self) -> Option<bool> {
        self.drive.write_cache()
    }

    fn is_cached(&self) -> bool {
        self.claim.is_cached()
    }
}
