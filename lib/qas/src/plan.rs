//! What admission grants.

use std::time::Duration;

use disk_model::Layout;
use serde::{Deserialize, Serialize};
use units::{Bandwidth, Bytes, Direction, Quality};

use crate::{Demand, Rate, RequestSize};

/// Streams that the disk can carry together, in the order of their demands.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Plan {
    pub streams: Vec<Admitted>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Admitted {
    pub name: String,
    pub terms: Terms,
    pub direction: Direction,
    pub layout: Layout,
    /// The period that was asked for, if it had to be shortened to fit those of the others.
    pub shortened_from: Option<Duration>,
}

/// All that the scheduler needs to know of a stream.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Terms {
    /// In each period.
    pub requests: u32,
    pub request_size: Bytes,
    pub period: Duration,
    pub quality: Quality,
    /// The disk time in each period that the stream may take ahead of lesser streams.
    pub reservation: Duration,
    /// Of one request's service time, as are the next two.
    pub mean: Duration,
    pub deviation: Duration,
    pub worst_case: Duration,
}

/// What one more stream could have beside a plan.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Room {
    /// At quality 1.
    pub hard: Bandwidth,
    /// At `soft_quality`.
    pub soft: Bandwidth,
    pub soft_quality: Quality,
}

impl Plan {
    /// The share of the disk's time that the promises take on average.
    pub fn load(&self) -> f64 {
        let terms = self.streams.iter().map(|stream| &stream.terms);
        terms.map(Terms::load).fold(0.0, |sum, load| sum + load)
    }

    /// The share of the disk's time that the hard streams take at worst.
    pub fn hard_load(&self) -> f64 {
        let terms = self.streams.iter().map(|stream| &stream.terms);
        terms
            .filter(|terms| terms.quality.is_hard())
            .map(|terms| terms.reservation.div_duration_f64(terms.period))
            .fold(0.0, |sum, load| sum + load)
    }
}

impl Admitted {
    /// The demand that keeps this stream as it is. Change its `rate` to keep all else.
    pub fn demand(&self) -> Demand {
        Demand {
            name: self.name.clone(),
            rate: Rate::Requests(self.terms.requests),
            request_size: RequestSize::Exactly(self.terms.request_size),
            period: Some(self.terms.period),
            quality: self.terms.quality,
            direction: self.direction,
            layout: self.layout,
        }
    }
}

impl Terms {
    /// With every request done (Reuther 2006, Eq. 3.3). Rounding makes it more than was asked for.
    pub fn bandwidth(&self) -> Bandwidth {
        Bandwidth::of(self.request_size * self.requests.into(), self.period)
    }

    fn load(&self) -> f64 {
        f64::from(self.requests) * self.quality.get() * self.mean.div_duration_f64(self.period)
    }
}
