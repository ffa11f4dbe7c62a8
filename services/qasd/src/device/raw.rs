//! A disk as the operating system offers it: a file, a block device or a driver's scheme.

use std::io::ErrorKind;
use std::time::Duration;

use config::system;
use platform::{Access, Caching, RawDisk, Result, Span, clock};
use units::{Bytes, Direction};

use super::Device;

/// A qasd that has just withdrawn its scheme holds the disk until its process is gone.
const BUSY_TIMEOUT: Duration = Duration::from_secs(1);

pub fn open(disk: &system::Disk) -> Result<RawDisk, String> {
    // Under a model the host's own disk should add as little time as it can.
    let caching = match disk.model {
        Some(_) => Caching::Allow,
        None => Caching::Bypass,
    };
    let limit = clock::now() + BUSY_TIMEOUT;
    loop {
        match RawDisk::open(&disk.path, Access::Exclusive, caching) {
            Err(error) if error.kind() == ErrorKind::ResourceBusy && clock::now() < limit => {
                clock::sleep_until(clock::now() + BUSY_TIMEOUT / 50);
            }
            Err(error) if error.kind() == ErrorKind::NotFound => {
                return Err("it does not exist; `drops mkfs` makes an image".into());
            }
            outcome => return outcome.map_err(|error| error.to_string()),
        }
    }
}

impl Device for RawDisk {
    fn size(&self) -> Bytes {
        self.size()
    }

    fn sector(&self) -> Bytes {
        self.sector()
    }

    fn transfer(&self, direction: Direction, at: Bytes, data: Span<'_>) -> Result<()> {
        Ok(match direction {
            Direction::Read => self.read(at, data),
            Direction::Write => self.write(at, data),
        }?)
    }

    fn flush(&self) -> Result<()> {
        Ok(self.flush()?)
    }

    fn is_image(&self) -> bool {
        self.is_image()
    }

    fn is_cached(&self) -> bool {
        self.is_cached()
    }
}
