//! Service times for each request size and direction (Reuther 2006, 3.2.3).
//!
//! Requests go one at a time to places all over the disk. That is the slowest way to use a disk, so
//! what is admitted on these times holds for any layout of files and any order of requests.

use std::io;
use std::time::Duration;

use units::{Bytes, Direction};

use crate::device::LARGEST_REQUEST;
use crate::probe::Probe;
use crate::{Stage, Timing, Writes};

/// A short run sees a missed revolution or two. The thesis's drives missed up to four.
const UNSEEN_REVOLUTIONS: u32 = 3;
/// A pause of the device or the kernel that a short run is unlikely to have met.
const UNSEEN_STALL: Duration = Duration::from_millis(10);
/// No clock is finer, and admission cannot work with requests that take no time.
const SHORTEST: Duration = Duration::from_micros(1);

/// How long to spend on each size and direction.
#[derive(Clone, Copy)]
pub(crate) struct Effort {
    least_samples: usize,
    most_samples: usize,
    /// The time after which the least will do.
    time: Duration,
}

impl Effort {
    pub const THOROUGH: Self = Self {
        least_samples: 500,
        most_samples: 1000,
        time: Duration::from_secs(2),
    };
    pub const BRIEF: Self = Self {
        least_samples: 4,
        most_samples: 200,
        time: Duration::from_millis(250),
    };
}

pub(crate) fn measure(
    probe: &mut Probe<'_>,
    effort: Effort,
    writes: Writes,
    rotation: Option<Duration>,
) -> io::Result<Vec<Timing>> {
    let largest = LARGEST_REQUEST.min(Bytes(probe.capacity().0 / 4));
    let smallest = Bytes::kib(4).max(probe.device.sector());
    let sizes = std::iter::successors(Some(smallest), |size| {
        Some(*size * 4).filter(|next| *next <= largest)
    });
    let directions = match writes {
        Writes::Never => &[Direction::Read][..],
        Writes::PutBack => &[Direction::Read, Direction::Write],
    };
    let rounds = (sizes.clone().count() * directions.len()) as f64;

    let mut timings = Vec::new();
    for &direction in directions {
        let mut worst_case = Duration::ZERO;
        for size in sizes.clone() {
            let progress = |share| (timings.len() as f64 + share) / rounds;
            let samples = sample(probe, size, direction, effort, progress)?;
            let longest = samples
                .iter()
                .fold(full_stroke(probe, size, direction)?, |a, b| a.max(*b));
            let unseen =
                rotation.map_or(longest.max(UNSEEN_STALL), |turn| turn * UNSEEN_REVOLUTIONS);
            worst_case = worst_case.max(longest + unseen);
            timings.push(Timing {
                size,
                direction,
                worst_case,
                samples,
            });
        }
    }
    Ok(timings)
}

fn sample(
    probe: &mut Probe<'_>,
    size: Bytes,
    direction: Direction,
    effort: Effort,
    progress: impl Fn(f64) -> f64,
) -> io::Result<Vec<Duration>> {
    let places = probe.capacity().0 / size.0;
    let (started, mut samples) = (probe.device.now(), Vec::new());
    loop {
        let count = samples.len() as f64;
        let spent = (probe.device.now() - started).div_duration_f64(effort.time);
        let done = (count / effort.least_samples as f64)
            .min(spent)
            .max(count / effort.most_samples as f64);
        if done >= 1.0 {
            return Ok(samples);
        }
        (probe.progress)(Stage::ServiceTimes, progress(done));
        let [from, to] = [(); 2].map(|()| size * probe.random.u64(..places));
        samples.push(time_request(probe, from, to, size, direction)?);
    }
}

/// The longer of two requests from one end of the disk to the other.
fn full_stroke(probe: &mut Probe<'_>, size: Bytes, direction: Direction) -> io::Result<Duration> {
    let last = (probe.capacity() - size).round_down(size);
    probe.read_block(0)?;
    let inwards = time_request(probe, Bytes::ZERO, last, size, direction)?;
    Ok(inwards.max(time_request(probe, last, Bytes::ZERO, size, direction)?))
}

/// Times a request at `to`. A write has to read there first, so it then sends the head to `from`.
/// A read begins wherever the last request ended.
fn time_request(
    probe: &mut Probe<'_>,
    from: Bytes,
    to: Bytes,
    size: Bytes,
    direction: Direction,
) -> io::Result<Duration> {
    let timed = match direction {
        Direction::Read => probe.time(|device| device.read(to, size))?,
        Direction::Write => {
            probe.device.pick_up(to, size)?;
            probe.device.read(from, probe.device.sector())?;
            probe.time(|device| device.put_back())?
        }
    };
    Ok(timed.took.max(SHORTEST))
}
