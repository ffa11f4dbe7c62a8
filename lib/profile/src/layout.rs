//! Which angle each block has, found from the angles of a few thousand.
//!
//! Along a track the angle grows evenly, and at its end it jumps by the skew. Two jumps give a
//! track's length. From track to track the angle then follows a straight line, which is fitted over
//! ever longer stretches. Where the line stops predicting, the next zone begins.
//! A cylinder's first track has a skew of its own, which shows as saw teeth on that line.

use disk_model::{SECTOR, Zone};

use crate::probe::{Stop, quantile};
use crate::spin::{Spindle, offset};
use crate::{NoGeometry, Stage};

/// In turns: the smallest jump that is a skew and not noise.
const JUMP: f64 = 0.05;
/// In turns: how far a track may be from its zone's line.
const TOLERANCE: f64 = 0.15;
/// A track beyond a zone's end may be on the line by chance, but hardly with all these before it.
/// The odd ones are sampled at their start, and the even ones at their end.
const WITNESSES: [u64; 6] = [0, 3, 10, 29, 84, 241];
const MOST_ZONES: f64 = 400.0;
const MOST_HEADS: u32 = 24;
const CHECKS: u32 = 200;

pub(crate) struct Layout {
    /// Counted in the device's blocks.
    bands: Vec<Zone>,
}

pub(crate) fn find(spindle: &mut Spindle<'_, '_>) -> Result<Layout, Stop> {
    let blocks = spindle.probe.blocks;
    let mut bands: Vec<Zone> = Vec::new();
    let mut start = 0;
    while let Some(second_track) = next_track(spindle, start)? {
        let done = start as f64 / blocks as f64;
        (spindle.probe.progress)(Stage::Layout, done);
        if bands.len() as f64 > 16.0 + MOST_ZONES * done {
            return Err(NoGeometry::Irregular.into());
        }
        let mut band = Band::new(start, second_track - start).follow(spindle)?;
        let last_middle = start + band.sectors - u64::from(band.sectors_per_track).div_ceil(2);
        let end = next_track(spindle, last_middle)?.unwrap_or(blocks);
        band.sectors = end - start;
        bands.push(band);
        start = end;
    }
    bands.last_mut().ok_or(NoGeometry::Irregular)?.sectors += blocks - start;

    let layout = Layout { bands };
    let errors = (0..CHECKS).map(|_| {
        let block = spindle.probe.random.u64(..blocks);
        Ok(offset(spindle.angle(block)? - layout.angle(block)).abs())
    });
    match quantile(errors.collect::<Result<_, Stop>>()?, 0.9) < TOLERANCE {
        true => Ok(layout),
        false => Err(NoGeometry::Irregular.into()),
    }
}

/// The first block of the track after the one that holds `from`, if the disk has one.
fn next_track(spindle: &mut Spindle<'_, '_>, from: u64) -> Result<Option<u64>, Stop> {
    let Some(room) = spindle.probe.blocks.checked_sub(from + 1) else {
        return Ok(None);
    };
    let origin = spindle.angle(from)?;
    // `near` blocks on is still this track, and `far` blocks on is not.
    let (mut near, mut far, mut turns_per_block) = (0, None, 0.0);
    loop {
        let next = match far {
            Some(far) if far == near + 1 => return Ok(Some(from + far)),
            Some(far) => u64::midpoint(near, far),
            None if near == room => return Ok(None),
            None => (near + 1 + near / 2).min(room),
        };
        let expected = turns_per_block * next as f64;
        let mut surprise = offset(spindle.angle(from + next)? - origin - expected);
        if surprise.abs() > JUMP {
            // The host may have been late just once.
            surprise = offset(spindle.angle(from + next)? - origin - expected);
        }
        match surprise.abs() > JUMP {
            true => far = Some(next),
            false => (near, turns_per_block) = (next, (expected + surprise) / next as f64),
        }
    }
}

/// A zone whose end is being looked for.
struct Band {
    start: u64,
    track: u64,
    /// Tracks, and the angles at which they begin, with as many whole turns as put them in line.
    points: Vec<(f64, f64)>,
}

impl Band {
    fn new(start: u64, track: u64) -> Self {
        let points = Vec::new();
        Self {
            start,
            track,
            points,
        }
    }

    fn follow(mut self, spindle: &mut Spindle<'_, '_>) -> Result<Zone, Stop> {
        let last = (spindle.probe.blocks - self.start) / self.track - 1;
        let first = self.sample(spindle, 0, true)?;
        let skew = (self.sample(spindle, last.min(1), true)? - first).rem_euclid(1.0);
        self.points = vec![(0.0, first), (1.0, first + skew)];

        let (mut good, mut bad) = (last.min(1), None);
        while good < last && bad != Some(good + 1) {
            let next = bad.map_or((good + 1 + good / 2).min(last), |bad| {
                u64::midpoint(good, bad)
            });
            match self.in_line(spindle, good, next)? {
                Some(points) if bad.is_none() => {
                    self.points.extend(points);
                    good = next;
                }
                // So close to the end, a point may be past it already, and would bend the line.
                Some(_) => good = next,
                None => bad = Some(next),
            }
        }

        self.into_zone(good + 1)
    }

    fn into_zone(mut self, tracks: u64) -> Result<Zone, Stop> {
        let teeth = self.teeth();
        for (track, angle) in &mut self.points {
            *angle -= teeth.slope * teeth.head(*track);
        }
        let (base, mean_skew) = line(&self.points);
        let track_skew = mean_skew + teeth.slope;
        Ok(Zone {
            sectors: tracks * self.track,
            sectors_per_track: self.track.try_into().map_err(|_| NoGeometry::Irregular)?,
            tracks_per_cylinder: teeth.heads,
            first_head: teeth.first_head,
            angle: (base + teeth.slope * teeth.head(0.0)).rem_euclid(1.0),
            track_skew: track_skew.rem_euclid(1.0),
            cylinder_skew: (track_skew - teeth.slope * f64::from(teeth.heads)).rem_euclid(1.0),
        })
    }

    /// The cylinders that best explain how the points stray from their line, if any explain much.
    fn teeth(&self) -> Teeth {
        let mut best = Teeth {
            heads: 1,
            first_head: 0,
            slope: 0.0,
        };
        let (first, skew) = line(&self.points);
        let strays: Vec<_> = self
            .points
            .iter()
            .map(|(track, angle)| (*track, angle - first - skew * track))
            .collect();
        let mut least = strays.iter().map(|(_, stray)| stray * stray).sum::<f64>() * 0.6;
        // A few points would fit some large cylinder by chance.
        for heads in 2..=MOST_HEADS.min(strays.len() as u32 / 4) {
            for first_head in 0..heads {
                let teeth = Teeth {
                    heads,
                    first_head,
                    slope: 0.0,
                };
                let by_head: Vec<_> = strays
                    .iter()
                    .map(|(track, stray)| (teeth.head(*track), *stray))
                    .collect();
                let (base, slope) = line(&by_head);
                let left = by_head
                    .iter()
                    .map(|(head, stray)| (stray - base - slope * head).powi(2))
                    .sum();
                if left < least {
                    (least, best) = (left, Teeth { slope, ..teeth });
                }
            }
        }
        best
    }

    /// Where `track` begins, going by a block close to one of its ends.
    ///
    /// Spare and defective sectors move the tracks' ends. Such a block is then the first to land on
    /// another track, and so it ends the zone before many blocks are misplaced.
    fn sample(&self, spindle: &mut Spindle<'_, '_>, track: u64, early: bool) -> Result<f64, Stop> {
        let inset = self.track / 50;
        let block = if early { inset } else { self.track - 1 - inset };
        let angle = spindle.angle(self.start + track * self.track + block)?;
        Ok(angle - (block + 1) as f64 / self.track as f64)
    }

    /// The points of `track` and some before it, back to `good`, if they are all on the line.
    fn in_line(
        &self,
        spindle: &mut Spindle<'_, '_>,
        good: u64,
        track: u64,
    ) -> Result<Option<Vec<(f64, f64)>>, Stop> {
        let (first, skew) = line(&self.points);
        let mut points = Vec::new();
        for back in WITNESSES.into_iter().filter(|back| *back < track - good) {
            let expected = first + skew * (track - back) as f64;
            let surprise = offset(self.sample(spindle, track - back, back % 2 == 1)? - expected);
            if surprise.abs() > TOLERANCE {
                return Ok(None);
            }
            points.push(((track - back) as f64, expected + surprise));
        }
        Ok(Some(points))
    }
}

/// How a track's angle depends on its place in its cylinder.
struct Teeth {
    heads: u32,
    first_head: u32,
    /// The turns that each further head adds to the line.
    slope: f64,
}

impl Teeth {
    fn head(&self, track: f64) -> f64 {
        ((track as u64 + u64::from(self.first_head)) % u64::from(self.heads)) as f64
    }
}

/// The value at zero and the slope, by least squares.
fn line(points: &[(f64, f64)]) -> (f64, f64) {
    let mean = |of: &dyn Fn(f64, f64) -> f64| {
        points.iter().map(|&(x, y)| of(x, y)).sum::<f64>() / points.len() as f64
    };
    let (mid_x, mid_y) = (mean(&|x, _| x), mean(&|_, y| y));
    let slope = mean(&|x, y| (x - mid_x) * (y - mid_y)) / mean(&|x, _| (x - mid_x).powi(2));
    (mid_y - slope * mid_x, slope)
}

impl Layout {
    /// Where `block` should end.
    fn angle(&self, mut block: u64) -> f64 {
        for band in &self.bands {
            if block < band.sectors {
                return band.angle + band.turns_to(block) + 1.0 / f64::from(band.sectors_per_track);
            }
            block -= band.sectors;
        }
        unreachable!("the bands cover the disk")
    }

    pub fn tracks(&self) -> u64 {
        self.bands.iter().map(Zone::tracks).sum()
    }

    /// The blocks of `track`.
    pub fn track(&self, mut track: u64) -> std::ops::Range<u64> {
        let mut start = 0;
        for band in &self.bands {
            if track < band.tracks() {
                let length = u64::from(band.sectors_per_track);
                return start + track * length..start + band.sectors.min((track + 1) * length);
            }
            track -= band.tracks();
            start += band.sectors;
        }
        unreachable!("the disk has that track")
    }

    pub fn zones(&self, block: units::Bytes) -> Vec<Zone> {
        let sectors = block.div_ceil(SECTOR);
        let zone = |band: &Zone| Zone {
            sectors: band.sectors * sectors,
            sectors_per_track: band.sectors_per_track.saturating_mul(sectors as u32),
            ..*band
        };
        self.bands.iter().map(zone).collect()
    }
}
