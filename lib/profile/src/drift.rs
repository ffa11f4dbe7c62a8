//! Noticing that a disk has become slower than admission believes.
//!
//! Scheduling makes requests faster than the lone ones that were measured, so only slowness tells of
//! a change. It is also all that endangers a promise.

use std::{fmt, time::Duration};

use units::{Bytes, Direction};

/// Requests are compared with the next power of two, from 4 KiB to 64 MiB.
const SMALLEST: Bytes = Bytes::kib(4);
const SIZES: usize = 15;
const WINDOW: u32 = 200;
/// So many windows in a row must agree. One stall is no drift, and is reported as an overrun.
const AGREEING: u32 = 2;
const SLOW: f64 = 1.2;
const RECOVERED: f64 = 1.1;
/// How many standard deviations of a window's sum are beyond chance.
const BEYOND_CHANCE: f64 = 3.0;

/// Compares live service times with a disk's distributions. Only `new` allocates.
#[derive(Clone, Debug)]
pub struct Drift {
    expected: [[Moments; SIZES]; 2],
    window: Window,
    slowdown: Option<f64>,
    windows_against: u32,
}

/// In seconds, and seconds squared.
#[derive(Clone, Copy, Debug, Default)]
struct Moments {
    mean: f64,
    variance: f64,
}

#[derive(Clone, Copy, Debug, Default)]
struct Window {
    requests: u32,
    took: f64,
    expected: Moments,
}

/// News about a disk, to be shown to its user.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Change {
    /// Requests take this many times as long as they should.
    Slower(f64),
    Recovered,
}

impl Drift {
    pub fn new(disk: &qas::Disk) -> Self {
        let moments = |size, direction| {
            let times = disk.service_times(size, direction);
            Moments {
                mean: times.mean().as_secs_f64(),
                variance: times.deviation().as_secs_f64().powi(2),
            }
        };
        let by_size =
            |direction| std::array::from_fn(|power| moments(SMALLEST * (1 << power), direction));
        Self {
            expected: [Direction::Read, Direction::Write].map(by_size),
            window: Window::default(),
            slowdown: None,
            windows_against: 0,
        }
    }

    /// Takes note of one request. Each change is told once.
    pub fn observe(&mut self, size: Bytes, direction: Direction, took: Duration) -> Option<Change> {
        let power = size.div_ceil(SMALLEST).next_power_of_two().ilog2() as usize;
        let expected = self.expected[direction as usize][power.min(SIZES - 1)];
        self.window.requests += 1;
        self.window.took += took.as_secs_f64();
        self.window.expected.mean += expected.mean;
        self.window.expected.variance += expected.variance;
        (self.window.requests == WINDOW).then(|| self.judge_window())?
    }

    /// How many times as long as they should requests take, for as long as the disk is slow.
    pub fn slowdown(&self) -> Option<f64> {
        self.slowdown
    }

    fn judge_window(&mut self) -> Option<Change> {
        let Window { took, expected, .. } = std::mem::take(&mut self.window);
        let ratio = took / expected.mean;
        let against = match &mut self.slowdown {
            None => ratio > SLOW && took - expected.mean > BEYOND_CHANCE * expected.variance.sqrt(),
            Some(slowdown) => {
                *slowdown = ratio;
                ratio < RECOVERED
            }
        };
        self.windows_against = if against { self.windows_against + 1 } else { 0 };
        if self.windows_against < AGREEING {
            return None;
        }
        self.windows_against = 0;
        self.slowdown = self.slowdown.is_none().then_some(ratio);
        Some(self.slowdown.map_or(Change::Recovered, Change::Slower))
    }
}

impl fmt::Display for Change {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Slower(ratio) => write!(
                f,
                "the disk no longer matches its profile: requests take {ratio:.1} times as long, \
                 so promises may break; check the drive and what else uses it, \
                 and run `drops calibrate` again"
            ),
            Self::Recovered => f.write_str("the disk matches its profile again"),
        }
    }
}
