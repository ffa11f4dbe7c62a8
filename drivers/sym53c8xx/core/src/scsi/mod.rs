//! SCSI disks, after the standards SPC and SBC.

mod commands;
mod disk;
mod retry;
mod sense;

pub use disk::{Disk, Identity};
pub use sense::Sense;

use crate::Fault;

/// Why a disk has not done what it was asked, after whatever retries could have helped.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Error {
    #[error(transparent)]
    Transport(#[from] Fault),
    #[error("the disk stays busy")]
    Busy,
    #[error("another initiator has reserved the disk")]
    Reserved,
    #[error("the disk is write-protected")]
    WriteProtected,
    #[error("the disk reports {0}")]
    Check(Sense),
    #[error("the disk answers with status {0:#04x}, and gives no reason")]
    Status(u8),
    #[error("the disk moved {moved} of {asked} bytes, and reports no error")]
    Short { asked: u64, moved: u32 },
    #[error("the disk's sectors have {0} bytes; powers of two from 512 to 4096 work")]
    SectorSize(u32),
    #[error("the disk gives a capacity that no disk has")]
    Capacity,
    #[error("the disk does not let its write cache be switched")]
    FixedCache,
    #[error("the request is not for whole sectors within the disk")]
    OutOfRange,
}
