//! Where sectors lie on the platters, and how fast the arm moves.
//!
//! Angles are in turns. A *phase* is an angle that keeps its whole turns: the number of turns that
//! reading from the first sector of the disk takes to get to some point. The difference of two
//! phases is thus a transfer time, with every switch of track on the way.

use std::time::Duration;

use units::Bytes;

/// The unit in which a [`Zone`] counts, whatever block size the drive shows its host.
pub const SECTOR: Bytes = Bytes(512);

/// All that is predictable about a drive.
#[derive(Clone, Debug, PartialEq)]
pub struct Geometry {
    /// One revolution.
    pub rotation: Duration,
    /// Spent on a command before the arm moves.
    pub overhead: Duration,
    /// Seek times for reading. Of `n + 1` times, the one at `i` is for `(i / n)²` of the full
    /// stroke, so that short seeks get most of the detail. The first is for the next track.
    pub seek: Vec<Duration>,
    /// What a seek takes longer before a write.
    pub write_settle: Duration,
    /// How long the drive goes on reading after a read, if nothing else is asked of it.
    pub read_ahead: Duration,
    /// The time for each mebibyte that comes out of the drive's buffer.
    pub buffer_time_per_mib: Duration,
    /// From the first sector to the last.
    pub zones: Vec<Zone>,
}

/// A stretch of the disk whose tracks are all alike.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Zone {
    pub sectors: u64,
    pub sectors_per_track: u32,
    pub tracks_per_cylinder: u32,
    /// Which track of its cylinder the zone begins with, from 0.
    pub first_head: u32,
    /// Where the zone's first sector begins.
    pub angle: f64,
    /// How far a track begins after the one before it, within a cylinder.
    pub track_skew: f64,
    /// The same for the first track of a cylinder.
    pub cylinder_skew: f64,
}

impl Zone {
    /// The turns from the start of the zone to the start of its `sector`.
    pub fn turns_to(&self, sector: u64) -> f64 {
        let track = sector / u64::from(self.sectors_per_track);
        let cylinder = (track + u64::from(self.first_head)) / u64::from(self.tracks_per_cylinder);
        sector as f64 * self.sector_angle()
            + (track - cylinder) as f64 * self.track_skew
            + cylinder as f64 * self.cylinder_skew
    }

    fn sector_angle(&self) -> f64 {
        1.0 / f64::from(self.sectors_per_track)
    }

    pub fn tracks(&self) -> u64 {
        self.sectors.div_ceil(self.sectors_per_track.into())
    }
}

/// A sector as the mechanism sees it.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Place {
    pub track: u64,
    /// The arm's position, from 0 to 1.
    pub arm: f64,
    /// The phases at which the sector begins and ends.
    pub begins: f64,
    pub ends: f64,
}

/// The zones, with what comes before each summed up.
#[derive(Clone, Debug)]
pub(crate) struct Map {
    zones: Vec<(Start, Zone)>,
    tracks: u64,
}

#[derive(Clone, Copy, Debug, Default)]
struct Start {
    sector: u64,
    track: u64,
    phase: f64,
}

impl Map {
    pub fn new(zones: &[Zone]) -> Self {
        let mut next = Start::default();
        let mut placed = Vec::with_capacity(zones.len());
        for zone in zones.iter().filter(|zone| zone.sectors > 0) {
            next.phase += (zone.angle - next.phase).rem_euclid(1.0);
            placed.push((next, *zone));
            next.sector += zone.sectors;
            next.track += zone.tracks();
            next.phase += zone.turns_to(zone.sectors - 1) + zone.sector_angle();
        }
        assert!(!placed.is_empty(), "a geometry needs at least one sector");
        Self {
            zones: placed,
            tracks: next.track,
        }
    }

    /// Where `sector` is. The last zone goes on beyond the end of the disk.
    pub fn place(&self, sector: u64) -> Place {
        let after = self.zones.partition_point(|(at, _)| at.sector <= sector);
        let (start, zone) = &self.zones[after - 1];
        let within = sector - start.sector;
        let track = within / u64::from(zone.sectors_per_track);
        let head = (track + u64::from(zone.first_head)) % u64::from(zone.tracks_per_cylinder);
        let top_of_cylinder = track.saturating_sub(head);
        let begins = start.phase + zone.turns_to(within);
        Place {
            track: start.track + track,
            arm: ((start.track + top_of_cylinder) as f64 / self.tracks as f64).min(1.0),
            begins,
            ends: begins + zone.sector_angle(),
        }
    }
}
