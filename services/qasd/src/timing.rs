//! What admission and the scheduler are told about a disk, and where that comes from.

use std::io;
use std::time::Duration;

use config::system::{self, Word};
use disk_model::{Drive, Estimator};
use platform::{Memory, clock};
use units::{Bytes, Direction, Time};

use crate::clock::GREATEST_LAG;
use crate::device::Device;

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
        queue_limit: crate::engine::MOST_BEST_EFFORT,
        headroom: GREATEST_LAG,
        ..das::Settings::default()
    })
}

impl Timing {
    pub fn of(settings: &system::Disk, device: &dyn Device) -> io::Result<Self> {
        let capacity = device.size();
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
                profile::glance(&mut Probe::new(device)?)?.disk(),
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

/// A device, as a measurement that only reads needs it.
struct Probe<'a> {
    device: &'a dyn Device,
    scratch: Memory,
}

impl<'a> Probe<'a> {
    fn new(device: &'a dyn Device) -> io::Result<Self> {
        let scratch = Memory::new(Bytes::mib(4).as_usize())?;
        scratch.whole().zero();
        Ok(Self { device, scratch })
    }
}

impl profile::Device for Probe<'_> {
    fn capacity(&self) -> Bytes {
        self.device.size()
    }

    fn sector(&self) -> Bytes {
        self.device.sector()
    }

    fn now(&self) -> Time {
        clock::now()
    }

    fn wait_until(&mut self, moment: Time) {
        clock::sleep_until(moment);
    }

    fn read(&mut self, offset: Bytes, size: Bytes) -> io::Result<()> {
        let span = self.scratch.span(0..size.as_usize());
        let span = span.ok_or(io::ErrorKind::InvalidInput)?;
        Ok(self.device.transfer(Direction::Read, offset, span)?)
    }

    fn pick_up(&mut self, _: Bytes, _: Bytes) -> io::Result<()> {
        Err(io::ErrorKind::Unsupported.into())
    }

    fn put_back(&mut self) -> io::Result<()> {
        Err(io::ErrorKind::Unsupported.into())
    }
}
