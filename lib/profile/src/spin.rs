//! The rotation period, and with it the angle of any block.
//!
//! A read that comes off the platter ends just as its block has passed the head. So two reads of one
//! block end a whole number of revolutions apart, and what is left over between two different
//! blocks is the angle between them. Seek times and missed revolutions drop out of both.

use std::f64::consts::TAU;
use std::time::Duration;

use units::Time;

use crate::probe::{Probe, Stop, quantile};
use crate::{NoGeometry, Stage};

/// From 3,000 to 24,000 rpm.
const SLOWEST_HERTZ: f64 = 50.0;
const FASTEST_HERTZ: f64 = 400.0;
/// Nothing with an arm reads at random as fast as this.
const TOO_FAST_TO_SEEK: Duration = Duration::from_millis(1);
const VISITS: u32 = 64;
const MOST_EVICTIONS: u32 = 64;

pub(crate) struct Spindle<'p, 'a> {
    pub probe: &'p mut Probe<'a>,
    pub rotation: Duration,
    /// A long seek that seems to take less than this was a cache hit.
    shortest_long_seek: Duration,
    /// How many reads it takes to push a block out of the drive's cache.
    evictions: u32,
    /// The angle of the last block. That of the first is zero.
    last_block: f64,
}

impl<'p, 'a> Spindle<'p, 'a> {
    pub fn find(probe: &'p mut Probe<'a>) -> Result<Self, Stop> {
        let reads = (0..32).map(|_| Ok(probe.read_anywhere()?.took));
        let usual = quantile(reads.collect::<Result<_, Stop>>()?, 0.5);
        if usual < TOO_FAST_TO_SEEK {
            return Err(NoGeometry::NoRotation.into());
        }
        let mut spindle = Self {
            probe,
            rotation: Duration::ZERO,
            shortest_long_seek: usual / 3,
            evictions: 0,
            last_block: 0.0,
        };
        spindle.rotation = spindle.find_rotation()?;
        let last = spindle.probe.blocks - 1;
        let angles = (0..9).map(|_| spindle.angle(last));
        let angles = angles.collect::<Result<Vec<_>, _>>()?;
        let around_first = angles.iter().map(|angle| offset(angle - angles[0]));
        spindle.last_block = angles[0] + quantile(around_first.collect(), 0.5);
        Ok(spindle)
    }

    /// Goes back to the first block again and again, from elsewhere and after pauses of any length.
    fn find_rotation(&mut self) -> Result<Duration, Stop> {
        let (mut home, mut away) = (Vec::new(), Vec::new());
        for visit in 0..VISITS {
            let pause = Duration::from_secs_f64(self.probe.random.f64() / SLOWEST_HERTZ);
            self.probe.pause(pause);
            let elsewhere = self
                .probe
                .random
                .u64(self.probe.blocks / 2..self.probe.blocks);
            let (there, back) = self.across(elsewhere, 0)?;
            away.push(there);
            home.push(back);
            (self.probe.progress)(Stage::Rotation, f64::from(visit) / f64::from(VISITS));
        }
        // A device that answers on a timer's tick has a period too, but for every block alike.
        let period = common_period(&gaps(&home));
        let period = period.filter(|period| agreement(&gaps(&away), period.recip()) < 0.5);
        Ok(Duration::from_secs_f64(
            period.ok_or(NoGeometry::NoRotation)?,
        ))
    }

    /// Where `block` ends, in turns after the first block's end.
    ///
    /// A spindle's speed wanders, so each angle is taken against a fresh read of a known block. That
    /// is the one at the far end of the disk, so that a cache hit is plain to see.
    pub fn angle(&mut self, block: u64) -> Result<f64, Stop> {
        let (known, its_angle) = match block < self.probe.blocks / 2 {
            true => (self.probe.blocks - 1, self.last_block),
            false => (0, 0.0),
        };
        let (there, back) = self.across(block, known)?;
        Ok((its_angle - (back - there).div_duration_f64(self.rotation)).rem_euclid(1.0))
    }

    /// When reads of two blocks that are far apart end, both off the platter.
    fn across(&mut self, first: u64, second: u64) -> Result<(Time, Time), Stop> {
        loop {
            self.evict()?;
            let far_side = match first < second {
                true => self.probe.blocks / 4 * 3,
                false => 0,
            };
            let start = far_side + self.probe.random.u64(..self.probe.blocks / 4);
            self.probe.read_block(start)?;
            let (there, back) = (
                self.probe.read_block(first)?,
                self.probe.read_block(second)?,
            );
            if there.took.min(back.took) >= self.shortest_long_seek {
                return Ok((there.finished, back.finished));
            }
            self.evictions += 1 + self.evictions / 4;
            if self.evictions > MOST_EVICTIONS {
                return Err(NoGeometry::Cached.into());
            }
        }
    }

    /// Makes the drive forget what it has read so far.
    pub fn evict(&mut self) -> Result<(), Stop> {
        for _ in 0..self.evictions {
            self.probe.read_anywhere()?;
        }
        Ok(())
    }
}

/// `turns` as the shorter way round, from -0.5 to 0.5.
pub(crate) fn offset(turns: f64) -> f64 {
    turns - turns.round()
}

fn gaps(moments: &[Time]) -> Vec<f64> {
    let seconds = |pair: &[Time]| (pair[1] - pair[0]).as_secs_f64();
    moments.windows(2).map(seconds).collect()
}

/// 1 if every gap is a whole number of periods, and about 0 if they have nothing to do with it.
fn agreement(gaps: &[f64], hertz: f64) -> f64 {
    gaps.iter()
        .map(|gap| (TAU * gap * hertz).cos())
        .sum::<f64>()
        / gaps.len() as f64
}

/// The longest period that all gaps are multiples of, in seconds.
fn common_period(gaps: &[f64]) -> Option<f64> {
    // Gaps of much the same length nearly agree on false periods too. Their differences do not.
    let differences: Vec<_> = gaps
        .windows(2)
        .map(|pair| (pair[1] - pair[0]).abs())
        .collect();
    let step = 0.02 / quantile(differences.clone(), 0.9).max(SLOWEST_HERTZ.recip());
    let mut candidates = std::iter::successors(Some(SLOWEST_HERTZ), |hertz| Some(hertz + step))
        .take_while(|hertz| *hertz <= FASTEST_HERTZ);
    let foot_of_peak = candidates.find(|hertz| agreement(&differences, *hertz) > 0.7)?;
    let refine = |hertz: f64, times: &[f64]| {
        let fitting = times
            .iter()
            .filter(|time| offset(*time * hertz).abs() < 0.25);
        let turns: f64 = fitting.clone().map(|time| (time * hertz).round()).sum();
        turns / fitting.sum::<f64>()
    };
    let rounds = [&differences, &differences, gaps, gaps];
    let hertz = rounds.into_iter().fold(foot_of_peak, refine);
    (agreement(gaps, hertz) > 0.7).then(|| hertz.recip())
}
