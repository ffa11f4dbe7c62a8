//! Keeps writes to the same part of a file from being on their way at the same time.

use std::ops::Range;
use std::sync::Arc;

use platform::Monitor;
use units::Bytes;

use super::overlap;

/// Ranges that overlap are granted in the order in which they were asked for.
#[derive(Default)]
pub struct RangeLock(Arc<Monitor<Requests>>);

#[derive(Default)]
struct Requests {
    /// Granted or waiting, each with its number.
    ranges: Vec<(u64, Range<Bytes>)>,
    count: u64,
}

/// Any thread may drop it.
pub struct RangeGuard {
    requests: Arc<Monitor<Requests>>,
    number: u64,
}

impl RangeLock {
    pub fn lock(&self, range: Range<Bytes>) -> RangeGuard {
        let mut requests = self.0.lock();
        let number = requests.count;
        requests.count += 1;
        requests.ranges.push((number, range.clone()));
        let is_ahead = |other: &(u64, _)| other.0 < number && !overlap(&other.1, &range).is_empty();
        while requests.ranges.iter().any(is_ahead) {
            requests = self.0.wait(requests);
        }
        let requests = Arc::clone(&self.0);
        RangeGuard { requests, number }
    }
}

impl Drop for RangeGuard {
    fn drop(&mut self) {
        let ranges = &mut self.requests.lock().ranges;
        ranges.retain(|&(number, _)| number != self.number);
        if !ranges.is_empty() {
            self.requests.notify_all();
        }
    }
}
