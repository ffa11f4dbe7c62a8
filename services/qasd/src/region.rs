//! The part of a disk that a handle may reach.

use qasd_api::{Error, Result};
use serde::{Deserialize, Serialize};
use units::Bytes;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Region {
    pub start: Bytes,
    pub size: Bytes,
    pub sector: Bytes,
}

enum Fault {
    Empty,
    Unaligned,
    Outside,
}

impl Region {
    /// Where on the disk a client's range is, if it is whole sectors and lies inside.
    pub fn locate(&self, at: Bytes, size: Bytes) -> Result<Bytes> {
        let Some(fault) = self.fault(at, size) else {
            return Ok(self.start + at);
        };
        let problem = match fault {
            Fault::Empty => "it is empty".into(),
            Fault::Unaligned => format!("it is not in whole sectors of {}", self.sector),
            Fault::Outside => format!("the disk ends at byte {}", self.size.0),
        };
        let (size, at) = (size.0, at.0);
        Err(Error::Invalid(format!(
            "cannot transfer {size} bytes at byte {at}: {problem}"
        )))
    }

    /// Whether [`Self::locate`] would succeed. This allocates nothing.
    pub fn holds(&self, at: Bytes, size: Bytes) -> bool {
        self.fault(at, size).is_none()
    }

    fn fault(&self, at: Bytes, size: Bytes) -> Option<Fault> {
        if size == Bytes::ZERO {
            Some(Fault::Empty)
        } else if !at.is_multiple_of(self.sector) || !size.is_multiple_of(self.sector) {
            Some(Fault::Unaligned)
        } else {
            (at.checked_add(size).is_none_or(|end| end > self.size)).then_some(Fault::Outside)
        }
    }

    pub fn overlaps(&self, other: &Self) -> bool {
        self.start < other.start + other.size && other.start < self.start + self.size
    }
}
