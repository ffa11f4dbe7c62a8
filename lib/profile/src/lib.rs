//! Measuring a disk, and the profile that holds the result.
//!
//! [`calibrate`] takes minutes, and finds from timing alone what SATF needs (Reuther 2006, 5.2.2) as
//! well as what admission needs (3.2.3). [`glance`] takes a second or two, and serves admission only.
//! [`Drift`] then watches whether the disk stays as it was measured.
//!
//! Measuring must never change a byte on the disk, and never claim a geometry that it has not
//! checked. The `config` crate stores profiles in files.

#![forbid(unsafe_code)]

mod device;
mod drift;
mod layout;
mod margin;
mod probe;
mod seek;
mod spin;
mod timings;

use std::time::Duration;
use std::{fmt, io};

use disk_model::Geometry;
use units::{Bytes, Direction};

pub use device::{Device, RealDisk, Warning};
pub use drift::{Change, Drift};

use probe::{Probe, Stop};
use timings::Effort;

/// What calibration found out about one disk.
#[derive(Clone, Debug, PartialEq)]
pub struct Profile {
    pub capacity: Bytes,
    /// `None` where timing shows no platters, or none that can be mapped. SATF needs it.
    pub geometry: Option<Geometry>,
    /// Reads are always among them.
    pub timings: Vec<Timing>,
}

/// The service times of requests of one size and direction, all over the disk.
#[derive(Clone, Debug, PartialEq)]
pub struct Timing {
    pub size: Bytes,
    pub direction: Direction,
    /// No less than the longest sample.
    pub worst_case: Duration,
    /// In the order in which they were measured. There is at least one.
    pub samples: Vec<Duration>,
}

impl Profile {
    /// The disk as admission sees it.
    ///
    /// # Panics
    /// If there is no timing, or one without samples. Neither is ever measured or loaded.
    pub fn disk(&self) -> qas::Disk {
        let measured = self.timings.iter().map(|timing| {
            let times = qas::ServiceTimes::new(timing.samples.iter().copied(), timing.worst_case);
            (
                timing.size,
                timing.direction,
                times.expect("a timing has samples"),
            )
        });
        qas::Disk::new(measured).expect("a profile has timings")
    }
}

/// Whether calibration may write.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Writes {
    Never,
    /// It times writes too, by putting back the very bytes that it has just read.
    PutBack,
}

/// The steps of a calibration, in their order.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Stage {
    Rotation,
    Layout,
    Seeks,
    Trial,
    ServiceTimes,
}

impl fmt::Display for Stage {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Rotation => "rotation",
            Self::Layout => "layout",
            Self::Seeks => "seek curve",
            Self::Trial => "trying SATF",
            Self::ServiceTimes => "service times",
        })
    }
}

/// Why a profile has no geometry.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum NoGeometry {
    #[error("its timing shows no rotation, as with an SSD, an array or a virtual disk")]
    NoRotation,
    #[error("its cache answers in place of its platters")]
    Cached,
    #[error("it turns, but its tracks are too irregular to map")]
    Irregular,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Calibration {
    pub profile: Profile,
    /// One revolution, which may be known even where the layout is not.
    pub rotation: Option<Duration>,
    pub no_geometry: Option<NoGeometry>,
}

/// Measures all of `device`, which nothing else should be using.
/// `progress` is told the stage, and how much of that is done, from 0 to 1.
pub fn calibrate(
    device: &mut dyn Device,
    writes: Writes,
    progress: &mut dyn FnMut(Stage, f64),
) -> io::Result<Calibration> {
    let mut probe = Probe::new(device, progress)?;
    let mut rotation = None;
    let found = spin::Spindle::find(&mut probe).and_then(|mut spindle| {
        rotation = Some(spindle.rotation);
        let layout = layout::find(&mut spindle)?;
        let geometry = seek::geometry(&mut spindle, &layout)?;
        Ok(margin::add(spindle.probe, geometry)?)
    });
    let (geometry, no_geometry) = match found {
        Ok(geometry) => (Some(geometry), None),
        Err(Stop::NoGeometry(why)) => (None, Some(why)),
        Err(Stop::Io(error)) => return Err(error),
    };
    let profile = Profile {
        timings: timings::measure(&mut probe, Effort::THOROUGH, writes, rotation)?,
        capacity: probe.capacity(),
        geometry,
    };
    Ok(Calibration {
        profile,
        rotation,
        no_geometry,
    })
}

/// A rough profile, without a geometry, from a second or two of reading.
pub fn glance(device: &mut dyn Device) -> io::Result<Profile> {
    let mut unwatched = |_, _| ();
    let mut probe = Probe::new(device, &mut unwatched)?;
    Ok(Profile {
        timings: timings::measure(&mut probe, Effort::BRIEF, Writes::Never, None)?,
        capacity: probe.capacity(),
        geometry: None,
    })
}
