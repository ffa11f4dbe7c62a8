//! The brief measurement of a disk that has neither a model nor a profile.
//!
//! It is made once, and saved for qasd's later generations. Measuring again would delay a restart, and
//! might leave no room for a stream that had been admitted.

use std::io;
use std::time::Duration;

use platform::{Memory, clock, process};
use profile::{Profile, Timing};
use units::{Bytes, Direction, Time};

use crate::device::Device;

/// So few that the restart state fits into an environment variable.
const SAMPLES_KEPT: usize = 64;

/// A request size, its worst case and its samples, in nanoseconds.
type Kept = (Bytes, u64, Vec<u64>);

pub fn profile(disk: usize, device: &dyn Device) -> io::Result<Profile> {
    let key = format!("PROBE_{disk}");
    let kept: Vec<Kept> = match process::restart_state(&key) {
        Some(text) => serde_json::from_str(&text)?,
        None => {
            let measured = profile::glance(&mut Reader::new(device)?)?;
            measured.timings.into_iter().map(keep).collect()
        }
    };
    process::save_restart_state(&key, &serde_json::to_string(&kept)?);
    let timing = |(size, worst_case, samples): Kept| Timing {
        size,
        direction: Direction::Read,
        worst_case: Duration::from_nanos(worst_case),
        samples: samples.into_iter().map(Duration::from_nanos).collect(),
    };
    Ok(Profile {
        capacity: device.size(),
        geometry: None,
        timings: kept.into_iter().map(timing).collect(),
    })
}

/// Lets the slowest of each run of like samples stand for it.
fn keep(mut timing: Timing) -> Kept {
    timing.samples.sort();
    let nanos = |time: &Duration| time.as_nanos() as u64;
    let runs = timing
        .samples
        .chunks(timing.samples.len().div_ceil(SAMPLES_KEPT));
    (
        timing.size,
        nanos(&timing.worst_case),
        runs.filter_map(<[_]>::last).map(nanos).collect(),
    )
}

/// A device, as a measurement that only reads needs it.
struct Reader<'a> {
    device: &'a dyn Device,
    scratch: Memory,
}

impl<'a> Reader<'a> {
    fn new(device: &'a dyn Device) -> io::Result<Self> {
        let scratch = Memory::new(Bytes::mib(4).as_usize())?;
        scratch.whole().zero();
        Ok(Self { device, scratch })
    }
}

impl profile::Device for Reader<'_> {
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
