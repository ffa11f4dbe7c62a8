//! Admission, judged by arithmetic, by the thesis's equations and by Monte Carlo runs.

mod hard;
mod refusals;
mod shapes;
mod soft;

use std::time::Duration;

use disk_model::Model;
use qas::{Demand, Disk, Rate, RequestSize};
use units::{Bytes, Quality};

fn ms(count: u64) -> Duration {
    Duration::from_millis(count)
}

fn ultrastar() -> Disk {
    Disk::of_model(Model::Ultrastar36z15)
}

/// So many requests of 64 KiB in each period.
fn stream(requests: u32, period_ms: u64, quality: f64) -> Demand {
    Demand {
        request_size: RequestSize::Exactly(Bytes::kib(64)),
        period: Some(ms(period_ms)),
        quality: Quality::new(quality).unwrap(),
        ..Demand::new(format!("{requests} at {quality}"), Rate::Requests(requests))
    }
}

/// A hard stream that leaves all else open.
fn flow(bandwidth: &str) -> Demand {
    Demand::new(bandwidth, Rate::Bandwidth(bandwidth.parse().unwrap()))
}
