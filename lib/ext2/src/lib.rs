//! An ext2 or ext3 volume on which each file has a block size of its own.
//!
//! A [`Volume`] lives on a [`BlockDevice`] and is called from any number of threads. It serves
//! ordinary reads and writes through a bounded cache. Streams move their data themselves: a player
//! asks for a file's [`Extents`], and a recorder for a [`Claim`].
//!
//! It must never hold its lock across disk I/O, never leave an operation half done, never show one
//! file the old data of another, and never panic or loop, whatever the disk holds.
//!
//! | module | its job |
//! | --- | --- |
//! | `disk` | the on-disk structures, as bytes in and values out |
//! | `tx` | what an operation does to them, in memory and all or nothing |
//! | `engine` | the lock, the cache, and all waiting for the disk |
//! | `journal` | the ext3 log: writing it and replaying it |
//! | `api` | the public operations, each a transaction or a series of them |
//!
//! ```
//! use ext2::{Access, FileDevice, FormatOptions, Ino, MountOptions, New, User, Volume};
//! use std::sync::Arc;
//! use units::Bytes;
//!
//! let image = tempfile::tempfile()?;
//! image.set_len(Bytes::mib(64).0)?;
//! let device = Arc::new(FileDevice::new(image)?);
//! ext2::format(device.clone(), &FormatOptions::default())?;
//!
//! let volume = Volume::mount(device, &MountOptions::default())?;
//! let film = New::File { block_size: Some(Bytes::mib(1)) };
//! let stat = volume.create(Ino::ROOT, b"film", film, 0o644, &User::ROOT)?;
//! let file = volume.open(stat.ino, Access::READ | Access::WRITE, &User::ROOT)?;
//! file.write(Bytes::ZERO, &vec![7; 3 << 20])?;
//! assert!(file.extents(..)?.largest_request() >= Bytes::mib(1));
//! volume.unmount()?;
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

#![forbid(unsafe_code)]

mod api;
mod device;
mod disk;
mod engine;
mod error;
mod journal;
mod runs;
mod stat;
mod tx;
mod user;

use platform::lock;

pub use api::{
    AllocationGroup, Changes, Claim, Extent, Extents, File, FormatOptions, MountOptions, New,
    Promise, Replace, SetTime, Usage, Volume, format, is_volume,
};
pub use device::{BlockDevice, FileDevice};
pub use error::{Error, Result};
pub use stat::{Cursor, Entry, Ino, Kind, Stat, Timestamp};
pub use user::{Access, User};

/// The parsers, for the fuzz targets.
#[cfg(fuzzing)]
pub mod parsers {
    pub use crate::disk::*;
    pub use crate::journal::records;
}

/// The largest block size that a file can have. The smallest is the volume's own.
pub const MAX_BLOCK_SIZE: units::Bytes = units::Bytes::mib(4);

/// The most bytes in a name.
pub const MAX_NAME: usize = 255;
