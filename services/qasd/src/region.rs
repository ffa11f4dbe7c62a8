//! The part of a disk that a handle may reach.

use qasd_api::{Error, Result};
use units::Bytes;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Region {
    pub start: Bytes,
    pub size: Bytes,
    pub sector: Bytes,
}

impl Region {
    /// Where on the disk a client's range is, if it is whole sectors and lies inside.
    pub fn locate(&self, at: Bytes, size: Bytes) -> Result<Bytes> {
        let problem = if size == Bytes::ZERO {
            "it is empty".into()
        } else if !at.is_multiple_of(self.sector) || !size.is_multiple_of(self.sector) {
            format!("it is not in whole sectors of {}", self.sector)
        } else if at.checked_add(size).is_none_or(|end| end > self.size) {
            format!("the disk ends at byte {}", self.size.0)
        } else {
            return Ok(self.start + at);
        };
        let (size, at) = (size.0, at.0);
        Err(Error::Invalid(format!(
            "cannot transfer {size} bytes at byte {at}: {problem}"
        )))
    }

    pub fn overlaps(&self, other: &Self) -> bool {
        self.start < other.start + other.size && other.start < self.start + self.size
    }
}
