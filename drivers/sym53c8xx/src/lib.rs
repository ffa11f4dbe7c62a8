//! A driver for Symbios and LSI 53C8xx SCSI adapters.
//!
//! The chip and SCSI are in `sym53c8xx-core`. This crate adds threads, memory for DMA, a scheme,
//! and the two ways to a chip: `pcid` on Redox, and `qemu` on Linux. Each gives a [`Controller`],
//! whose scan gives the [`Drive`]s.
//!
//! It must never queue, reorder or cache: whoever schedules a drive has to know what it is doing.
//! A request for one drive does not wait for another drive's to end.

mod controller;
mod dma;
mod drive;
#[cfg(target_os = "redox")]
pub mod pcid;
#[cfg(target_os = "linux")]
pub mod qemu;
mod scheme;
#[cfg(all(test, target_os = "linux"))]
mod tests;

#[cfg(target_os = "redox")]
use pcid as back_end;
#[cfg(target_os = "linux")]
use qemu as back_end;

pub use controller::{Controller, Patience};
pub use drive::Drive;
pub use scheme::Disks;
pub use sym53c8xx_core::{Error, Fault, Identity, Model, Sense, Target};
