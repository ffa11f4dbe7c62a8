//! What the mount tells of itself.

use std::path::PathBuf;

use dropsfs_api::rules::ReservedFile;
use serde::{Deserialize, Serialize};

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct MountStatus {
    pub mountpoint: PathBuf,
    /// This and `refusals` are dropsfs's.
    pub files: Vec<ReservedFile>,
    pub refusals: u64,
    /// How many times a file has lost changes, to a restart or a failed write.
    pub losses: u64,
}
