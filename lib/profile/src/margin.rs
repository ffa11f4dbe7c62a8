//! How much to add to the seek curve, found by trying SATF on the disk itself.
//!
//! A geometry is never exact, and SATF picks the very requests that leave no time to spare. To be
//! early costs a little each time, and to be late costs a revolution.

use std::io;
use std::time::Duration;

use disk_model::{Estimator, Geometry};
use units::Direction;

use crate::Stage;
use crate::probe::Probe;

/// In turns.
const MARGINS: [f64; 7] = [0.003, 0.01, 0.02, 0.035, 0.05, 0.08, 0.12];
const QUEUE: usize = 32;
const REQUESTS: u32 = 2_000;

/// `geometry` with the margin that makes SATF fastest.
pub(crate) fn add(probe: &mut Probe<'_>, mut geometry: Geometry) -> io::Result<Geometry> {
    let mut best = (Duration::MAX, Duration::ZERO);
    for (index, turns) in MARGINS.into_iter().enumerate() {
        (probe.progress)(Stage::Trial, index as f64 / MARGINS.len() as f64);
        let margin = geometry.rotation.mul_f64(turns);
        let took = satf(probe, Estimator::new(&geometry).with_margin(margin))?;
        best = best.min((took, margin));
    }
    for seek in &mut geometry.seek {
        *seek += best.1;
    }
    Ok(geometry)
}

fn satf(probe: &mut Probe<'_>, mut estimator: Estimator) -> io::Result<Duration> {
    let (size, mut queue, mut all) = (probe.device.sector(), Vec::new(), Duration::ZERO);
    for _ in 0..REQUESTS {
        queue.resize_with(QUEUE, || {
            let block = probe.random.u64(..probe.blocks);
            (block, estimator.locate(size * block, size, Direction::Read))
        });
        let now = probe.device.now();
        let nearest = (0..QUEUE).min_by_key(|index| estimator.service_time(now, &queue[*index].1));
        let (block, target) = queue.swap_remove(nearest.unwrap_or(0));
        let timed = probe.read_block(block)?;
        estimator.completed(&target, now, timed.finished);
        all += timed.took;
    }
    Ok(all)
}
