//! The seek curve and the drive's buffer, which complete a geometry.
//!
//! A read takes the time to reach its track, and then waits for its block. Asking later shortens the
//! wait, until the block is missed. The shortest time seen before that is the time to reach it.

use std::time::Duration;

use disk_model::Geometry;
use units::Bytes;

use crate::Stage;
use crate::layout::Layout;
use crate::probe::{Stop, quantile};
use crate::spin::Spindle;

const STEPS: u32 = 32;
/// Each figure is the median of so many places.
const PLACES: u32 = 3;
/// Halvings of the first time seen, which leave a fifth of a percent.
const HALVINGS: u32 = 9;
const LEAST_SEEK: Duration = Duration::from_micros(1);

pub(crate) fn geometry(spindle: &mut Spindle<'_, '_>, layout: &Layout) -> Result<Geometry, Stop> {
    let overhead = reach(spindle, layout, 0)?;
    let stroke = layout.tracks() - 1;
    let mut seek = Vec::new();
    for step in 0..=STEPS {
        let along = f64::from(step) / f64::from(STEPS);
        (spindle.probe.progress)(Stage::Seeks, along);
        let tracks = ((along * along * stroke as f64) as u64).max(1).min(stroke);
        let time = reach(spindle, layout, tracks)?.saturating_sub(overhead);
        seek.push(time.max(*seek.last().unwrap_or(&LEAST_SEEK)));
    }
    Ok(Geometry {
        rotation: spindle.rotation,
        overhead,
        seek,
        // Reading cannot show it. Data sheets give less than this, which is the safe side.
        write_settle: spindle.rotation / 8,
        read_ahead: read_ahead(spindle, layout)?,
        buffer_time_per_mib: buffer_time_per_mib(spindle)?,
        zones: layout.zones(spindle.probe.device.sector()),
    })
}

/// The time from a command until the head is ready, `distance` tracks away. It goes backwards,
/// where the drive does not read ahead.
fn reach(spindle: &mut Spindle<'_, '_>, layout: &Layout, distance: u64) -> Result<Duration, Stop> {
    let places = (0..PLACES).map(|_| {
        let track = spindle.probe.random.u64(distance..layout.tracks());
        let (from, to) = (layout.track(track), layout.track(track - distance));
        let (from, to) = (
            from.start + (from.end - from.start) / 2,
            to.start + (to.end - to.start) / 4,
        );
        let mut after = |pause: Duration| -> Result<Duration, Stop> {
            spindle.evict()?;
            spindle.probe.read_anywhere()?;
            spindle.probe.read_block(from)?;
            spindle.probe.pause(pause);
            Ok(spindle.probe.read_block(to)?.took)
        };
        let mut shortest = after(Duration::ZERO)?;
        let (mut pause, mut step) = (Duration::ZERO, shortest);
        for _ in 0..HALVINGS {
            step /= 2;
            let took = after(pause + step)?;
            if took < shortest {
                (shortest, pause) = (took, pause + step);
            }
        }
        Ok(shortest)
    });
    Ok(quantile(places.collect::<Result<_, Stop>>()?, 0.5))
}

/// How far beyond a read the drive has got when it is left alone, as the time that it needs for it.
fn read_ahead(spindle: &mut Spindle<'_, '_>, layout: &Layout) -> Result<Duration, Stop> {
    let (probe, rotation) = (&mut *spindle.probe, spindle.rotation);
    let mut found = Duration::ZERO;
    for quarters in [1, 2, 3, 4, 6, 8] {
        let places = (0..PLACES).map(|_| {
            let track = layout.track(probe.random.u64(..layout.tracks().div_ceil(2)));
            let ahead = track.start + (track.end - track.start) * u64::from(quarters) / 4;
            probe.read_block(track.start)?;
            // Half a turn off the moment at which a miss could be as quick as a hit.
            probe.pause(rotation * (14 + quarters) / 4);
            Ok(probe.read_block(ahead.min(probe.blocks - 1))?.took)
        });
        if quantile(places.collect::<Result<_, Stop>>()?, 0.5) > rotation / 8 {
            break;
        }
        found = rotation * quarters / 4;
    }
    Ok(found)
}

fn buffer_time_per_mib(spindle: &mut Spindle<'_, '_>) -> Result<Duration, Stop> {
    let (probe, size) = (&mut *spindle.probe, Bytes::kib(128));
    let again = (0..PLACES).map(|_| Ok(probe.time(|disk| disk.read(Bytes::ZERO, size))?.took));
    Ok(quantile(again.collect::<Result<_, Stop>>()?, 0.5) * 8)
}
