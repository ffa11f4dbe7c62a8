//! What admission and the scheduler are told about a disk, and where that comes from.

use std::io;
use std::time::Duration;

use config::system::{self, Word};
use disk_model::{Drive, Estimator};
use platform::clock;
use profile::Profile;
use units::{Bytes, Direction};

use crate::clock::MAX_LAG;

/// qasd's own work between two requests, and the spread of that.
const OVERHEAD: Duration = Duration::from_micros(50);
const MARGIN: Duration = Duration::from_micros(200);

pub struct Timing {
    pub disk: qas::Disk,
    pub estimator: Option<Estimator>,
    /// The drive to whose pace the device is slowed.
    pub drive: Option<Drive>,
    /// In words.
    pub source: String,
}

pub fn settings(disk: &system::Disk) -> Result<das::Settings, config::Error> {
    let kind = disk.scheduler.as_ref().map(Word::parse).transpose()?;
    Ok(das::Settings {
        kind: kind.unwrap_or(das::Kind::Drops),
        policy: disk.policy.as_ref().map(Word::parse).transpose()?,
        queue_limit: crate::engine::MAX_BEST_EFFORT,
        headroom: MAX_LAG,
        ..das::Settings::default()
    })
}

impl Timing {
    /// `probe` measures the disk, if there is nothing else to go by.
    pub fn of(
        settings: &system::Disk,
        capacity: Bytes,
        probe: impl FnOnce() -> io::Result<Profile>,
    ) -> io::Result<Self> {
        let (mut disk, geometry, source) = match (&settings.profile, settings.model) {
            (Some(profile), _) => (
                profile.disk(),
                profile.geometry.clone(),
                "its profile".into(),
            ),
            (None, Some(model)) => (
                qas::Disk::of_model(model),
                Some(model.geometry_for(capacity)),
                format!("the drive model {model}"),
            ),
            (None, None) => (
                probe()?.disk(),
                None,
                "a brief measurement of reads; `drops calibrate` makes a full profile".into(),
            ),
        };
        let mut estimator = geometry.as_ref().map(Estimator::new);
        // A model keeps its own time, in which software takes none.
        if settings.model.is_none() {
            let limit = best_effort_limit(&disk);
            disk = disk.with_overhead(OVERHEAD).with_best_effort_limit(limit);
            // An idle dispatcher that oversleeps holds up a period just as a flush would.
            disk = disk.with_longest_flush(2 * clock::TICK);
            estimator = estimator.map(|estimator| estimator.with_margin(MARGIN));
        }
        let drive = settings
            .model
            .map(|model| Drive::with_capacity(model, capacity, 0));
        Ok(Self {
            disk,
            estimator,
            drive,
            source,
        })
    }
}

/// Larger pieces move more data, and hold up a stream for longer. A quarter longer is a fair price.
fn best_effort_limit(disk: &qas::Disk) -> Bytes {
    let usual = qas::Disk::USUAL_REQUEST;
    let worst_case = |size| disk.service_times(size, Direction::Write).worst_case();
    let larger = [2, 4, 8, 16].map(|factor| usual * factor).into_iter();
    let cheap = larger.take_while(|&size| worst_case(size) <= worst_case(usual) * 5 / 4);
    cheap.last().unwrap_or(usual)
}
