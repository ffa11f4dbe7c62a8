//! The mechanics of a disk drive: how long a request will take, and how long it does take.
//!
//! An [`Estimator`] answers the first question for a scheduler. It works from a [`Geometry`], which
//! is either a [`Model`]'s own or one that calibration found. A [`Drive`] answers the second for a
//! simulator, or to slow a real image, and adds the mishaps that no estimator can foresee.
//!
//! Nothing here reads a clock or does I/O, and a drive never exceeds its model's worst case.
//!
//! ```
//! use disk_model::{Drive, Estimator, Model};
//! use units::{Bytes, Direction, Time};
//!
//! let model = Model::Ultrastar36z15;
//! let mut drive = Drive::new(model, 1);
//! let mut estimator = Estimator::new(&model.geometry());
//!
//! let (now, offset, size) = (Time::ZERO, Bytes::gib(9), Bytes::kib(64));
//! let target = estimator.locate(offset, size, Direction::Read);
//! let expected = estimator.service_time(now, &target);
//! let took = drive.serve(now, offset, size, Direction::Read);
//! estimator.completed(&target, now, now + took);
//!
//! assert!(expected <= took && took <= model.worst_case(size));
//! ```

#![forbid(unsafe_code)]

mod drive;
mod estimator;
mod geometry;
mod layout;
mod model;

pub use drive::Drive;
pub use estimator::{Estimator, Target};
pub use geometry::{Geometry, SECTOR, Zone};
pub use layout::{Blocks, Layout};
pub use model::Model;

/// A name that is none of the known models or layouts.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{name:?} is no {kind}; use one of {known}")]
pub struct UnknownName {
    name: String,
    kind: &'static str,
    known: String,
}

/// The one of `all` that is shown as `name`, whatever the letter case and the separators.
fn by_name<T: Copy + ToString>(
    all: &[T],
    kind: &'static str,
    name: &str,
) -> Result<T, UnknownName> {
    let wanted = name.trim().to_lowercase().replace(['_', ' '], "-");
    let names: Vec<_> = all.iter().map(T::to_string).collect();
    match names.iter().position(|known| *known == wanted) {
        Some(index) => Ok(all[index]),
        None => Err(UnknownName {
            name: name.chars().take(60).collect(),
            kind,
            known: names.join(", "),
        }),
    }
}
