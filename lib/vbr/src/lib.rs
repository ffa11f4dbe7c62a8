//! Lead times and buffer sizes for streams of variable rate (Reuther 2006, 4.3.1 and 6.5.2).
//!
//! The disk delivers at a constant rate, and a film's frames differ in size. Starting the disk early
//! and keeping a buffer makes up the difference. This crate says how early and how large. It must
//! never count on more than is promised: a period's requests need their memory when it begins, and
//! their data is there only when it ends.
//!
//! ```
//! use std::time::Duration;
//! use units::Bytes;
//! use vbr::{Delivery, Film};
//!
//! // A quiet second, and then a busy one.
//! let frames = [[Bytes::kib(16); 4], [Bytes::kib(112); 4]].concat();
//! let film = Film::new(&frames, 4.0).unwrap();
//! let delivery = Delivery::new(film.average(), Duration::from_secs(1), Bytes::kib(64));
//! let needs = film.buffering(delivery, Duration::ZERO);
//! assert_eq!((needs.lead, needs.size), (Duration::from_secs(1), Bytes::kib(512)));
//! ```

#![forbid(unsafe_code)]

use std::time::Duration;

use units::{Bandwidth, Bytes};

/// What the disk promises: so many requests in each period (Eq. 3.2).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Delivery {
    requests: u64,
    request_size: Bytes,
    period: Duration,
}

impl Delivery {
    /// At least `bandwidth`, in whole requests (Eq. 3.4).
    ///
    /// # Panics
    /// If the period or the request size is zero.
    pub fn new(bandwidth: Bandwidth, period: Duration, request_size: Bytes) -> Self {
        assert!(!period.is_zero(), "a period takes time");
        Self {
            requests: bandwidth.over(period).div_ceil(request_size).max(1),
            request_size,
            period,
        }
    }

    pub fn requests(self) -> u64 {
        self.requests
    }

    pub fn bandwidth(self) -> Bandwidth {
        Bandwidth::of(self.bytes(self.requests.into()), self.period)
    }

    /// The buffer of a stream of constant rate, whose client needs each period's data for `valid`
    /// after that period ends (Eq. 4.1).
    pub fn steady_buffer(self, valid: Duration) -> Bytes {
        let periods = 1 + valid.as_nanos().div_ceil(self.period.as_nanos());
        self.bytes(i128::from(self.requests).saturating_mul(periods as i128))
    }

    fn bytes(self, requests: i128) -> Bytes {
        let bytes = requests.saturating_mul(self.request_size.0.into());
        Bytes(bytes.try_into().unwrap_or(u64::MAX))
    }
}

/// What a film needs so as never to stall.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Buffering {
    /// From the start of the disk's first period to the first frame (Eq. 6.5).
    pub lead: Duration,
    /// The smallest buffer that will do, since the disk pauses when it is full (Eq. 6.8 and 6.9).
    pub size: Bytes,
    /// The buffer with which the disk never has to pause (Eq. 6.6 and 6.7).
    pub size_without_pauses: Bytes,
}

/// Frames that are taken from the buffer whole, at even intervals.
#[derive(Clone, Debug)]
pub struct Film {
    /// The bytes before each frame, and then those of all frames.
    before: Vec<u64>,
    frames_per_second: f64,
}

impl Film {
    /// `None` if there is no frame, or the rate is not from a frame a day to a million a second.
    pub fn new(frames: &[Bytes], frames_per_second: f64) -> Option<Self> {
        let sums = frames.iter().scan(0u64, |sum, frame| {
            *sum = sum.saturating_add(frame.0);
            Some(*sum)
        });
        let plays = !frames.is_empty() && (1.0 / 86_400.0..=1e6).contains(&frames_per_second);
        plays.then(|| Self {
            before: std::iter::once(0).chain(sums).collect(),
            frames_per_second,
        })
    }

    pub fn duration(&self) -> Duration {
        Duration::from_secs_f64(self.frames() as f64 / self.frames_per_second)
    }

    pub fn average(&self) -> Bandwidth {
        Bandwidth::of(Bytes(self.before[self.frames()]), self.duration())
    }

    /// The least lead, and the least buffer with that lead. The player keeps each frame in the buffer
    /// for `hold` after its time, as a decoder does with frames that others refer to.
    ///
    /// The thesis searches for the size. One pass backwards gives it: by the end of each period the
    /// disk must have read what is due, and whatever more it could not catch up on later.
    pub fn buffering(&self, delivery: Delivery, hold: Duration) -> Buffering {
        // Amounts are in requests here, and times in nanoseconds.
        let (per_period, period) = (
            i128::from(delivery.requests),
            delivery.period.as_nanos() as i128,
        );
        let size = delivery.request_size.0;
        let needed = |frame: usize| i128::from(self.before[frame + 1].div_ceil(size));
        let freed_before = |frame: usize| i128::from(self.before[frame] / size);
        let shown = |frame: usize| (frame as f64 * 1e9 / self.frames_per_second).round() as i128;

        let frames = 0..self.frames();
        let arrives = |frame| (needed(frame) + per_period - 1) / per_period * period;
        let lead = frames
            .clone()
            .map(|frame| arrives(frame) - shown(frame))
            .fold(0, i128::max);
        let periods_over = |frame| (lead + shown(frame)) / period;

        let (mut least, mut without_pauses) = (0, 0);
        // Of the frames from `later` on, how far the neediest is above a disk that never pauses.
        let (mut later, mut excess) = (self.frames(), i128::MIN);
        for frame in frames.rev() {
            let periods_begun = (lead + shown(frame) + hold.as_nanos() as i128) / period + 1;
            while periods_over(later - 1) >= periods_begun {
                later -= 1;
                excess = excess.max(needed(later) - periods_over(later) * per_period);
            }
            let unpaused = periods_begun * per_period;
            let claimed = needed(later - 1).max(unpaused + excess);
            least = least.max(claimed - freed_before(frame));
            let unpaused = unpaused.min(needed(self.frames() - 1));
            without_pauses = without_pauses.max(unpaused - freed_before(frame));
        }
        Buffering {
            lead: Duration::from_nanos(lead.try_into().unwrap_or(u64::MAX)),
            size: delivery.bytes(least),
            size_without_pauses: delivery.bytes(without_pauses),
        }
    }

    fn frames(&self) -> usize {
        self.before.len() - 1
    }
}
