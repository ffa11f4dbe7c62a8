//! The public operations.

mod changes;
mod claim;
mod extents;
mod file;
mod format;
mod promise;
mod volume;

pub use changes::{Changes, SetTime};
pub use claim::Claim;
pub use extents::{Extent, Extents};
pub use file::File;
pub use format::{FormatOptions, format, is_volume};
pub use promise::Promise;
pub use volume::{AllocationGroup, MountOptions, New, Replace, Usage, Volume};
