//! What qasd needs of a disk: one transfer at a time.

#[cfg(target_os = "linux")]
mod lsi;
mod raw;

use std::sync::Arc;

use config::system;
use platform::{Result, Span};
use units::{Bytes, Direction};

pub trait Device: Send + Sync {
    fn size(&self) -> Bytes;

    fn sector(&self) -> Bytes;

    /// Moves whole sectors, and returns when the device is done with them.
    fn transfer(&self, direction: Direction, at: Bytes, data: Span<'_>) -> Result<()>;

    /// Makes every finished write durable. It may be called while a transfer runs.
    fn flush(&self) -> Result<()>;

    /// Whether the drive's write cache is on, if the device can tell.
    fn write_cache(&self) -> Option<bool> {
        None
    }

    /// Whether it is a file in a file system that others use too.
    fn is_image(&self) -> bool {
        false
    }

    /// Whether the page cache stands between us and the disk.
    fn is_cached(&self) -> bool {
        false
    }
}

/// Takes the disk for this process alone. An error is the cause, in words.
pub fn open(disk: &system::Disk) -> Result<Arc<dyn Device>, String> {
    match disk.via {
        None => Ok(Arc::new(raw::open(disk)?)),
        #[cfg(target_os = "linux")]
        Some(system::Via::QemuLsi { write_cache }) => Ok(Arc::new(lsi::open(disk, write_cache)?)),
        #[cfg(not(target_os = "linux"))]
        Some(_) => Err("`via` is for Linux; here, name the driver's scheme as the path".into()),
    }
}
