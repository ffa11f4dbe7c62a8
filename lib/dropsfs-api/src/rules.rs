//! What dropsfs tells of the files under its `[[reserve]]` rules.

use serde::{Deserialize, Serialize};
use units::Direction;

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct RulesStatus {
    /// Those that have a reservation or have asked for one, and those lately refused.
    pub files: Vec<ReservedFile>,
    /// How many files admission has refused.
    pub refusals: u64,
    /// How many buffered writes have failed.
    pub losses: u64,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct ReservedFile {
    /// From the volume's root.
    pub path: String,
    /// The `path` of its rule.
    pub rule: String,
    pub direction: Direction,
    pub pid: u32,
    pub standing: Standing,
    /// How many files its reservation has served, with this one.
    pub files_served: u64,
    pub refusal: Option<String>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Standing {
    Reserved,
    /// It is closed, and its reservation waits for the program's next file.
    Kept,
    /// It was refused, and went on without a reservation.
    BestEffort,
    /// It was refused, and the program got an error.
    Failed,
}
