//! The drives that we model, and their worst cases. docs/drives.md says where each figure is from.

use std::{fmt, str::FromStr, time::Duration};

use serde::{Deserialize, Serialize};
use units::Bytes;

use crate::UnknownName;
use crate::geometry::{Geometry, SECTOR, Zone};

const ZONES: u32 = 12;
const SEEK_STEPS: u32 = 32;

/// A make of drive.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum Model {
    /// IBM Ultrastar 36Z15: 18.4 GB at 15,000 rpm.
    #[serde(rename = "ultrastar-36z15")]
    Ultrastar36z15,
    /// Seagate Cheetah 36ES: 18.4 GB at 10,000 rpm.
    #[serde(rename = "cheetah-36es")]
    Cheetah36es,
    /// A drive of today, of no particular make: 8 TB at 7,200 rpm.
    #[serde(rename = "hdd-7200")]
    Hdd7200,
}

struct Sheet {
    name: &'static str,

    // The terms of Reuther 2006, Eq. 3.36. Each is an upper bound.
    longest_seek: Duration,
    most_revolutions: u32,
    rotation: Duration,
    longest_sector: Duration,
    longest_switch: Duration,
    overhead: Duration,

    capacity: Bytes,
    heads: u32,
    outer_sectors_per_track: u32,
    inner_sectors_per_track: u32,
    head_switch: Duration,
    cylinder_switch: Duration,
    shortest_seek: Duration,
    average_seek: Duration,
    write_settle: Duration,
    read_ahead: Duration,
    bus: Bytes,
}

const fn micros(count: u64) -> Duration {
    Duration::from_micros(count)
}

const ULTRASTAR_36Z15: Sheet = Sheet {
    name: "ultrastar-36z15",
    longest_seek: micros(7_178),
    most_revolutions: 5,
    rotation: micros(4_000),
    longest_sector: micros(11),
    longest_switch: micros(994),
    overhead: micros(671),
    capacity: Bytes(18_351_959_040),
    heads: 8,
    outer_sectors_per_track: 465,
    inner_sectors_per_track: 372,
    head_switch: micros(994),
    cylinder_switch: micros(994),
    shortest_seek: micros(650),
    average_seek: micros(3_400),
    write_settle: micros(400),
    read_ahead: micros(4_000),
    bus: Bytes(160_000_000),
};

const CHEETAH_36ES: Sheet = Sheet {
    name: "cheetah-36es",
    longest_seek: micros(10_938),
    most_revolutions: 4,
    rotation: micros(5_971),
    longest_sector: micros(11),
    longest_switch: micros(4_095),
    overhead: micros(436),
    capacity: Bytes(18_351_959_040),
    heads: 2,
    outer_sectors_per_track: 738,
    inner_sectors_per_track: 543,
    head_switch: micros(1_000),
    cylinder_switch: micros(1_200),
    shortest_seek: micros(800),
    average_seek: micros(5_200),
    write_settle: micros(600),
    read_ahead: micros(6_000),
    bus: Bytes(160_000_000),
};

const HDD_7200: Sheet = Sheet {
    name: "hdd-7200",
    longest_seek: micros(17_000),
    most_revolutions: 3,
    rotation: Duration::from_nanos(8_333_333),
    longest_sector: Duration::from_nanos(3_790),
    longest_switch: micros(1_200),
    overhead: micros(200),
    capacity: Bytes(8_001_563_222_016),
    heads: 10,
    outer_sectors_per_track: 4_576,
    inner_sectors_per_track: 2_200,
    head_switch: micros(900),
    cylinder_switch: micros(1_200),
    shortest_seek: micros(900),
    average_seek: micros(8_500),
    write_settle: micros(700),
    read_ahead: micros(16_000),
    bus: Bytes(550_000_000),
};

impl Model {
    pub const ALL: [Self; 3] = [Self::Ultrastar36z15, Self::Cheetah36es, Self::Hdd7200];

    const fn sheet(self) -> &'static Sheet {
        match self {
            Self::Ultrastar36z15 => &ULTRASTAR_36Z15,
            Self::Cheetah36es => &CHEETAH_36ES,
            Self::Hdd7200 => &HDD_7200,
        }
    }

    pub const fn capacity(self) -> Bytes {
        self.sheet().capacity
    }

    pub(crate) const fn most_revolutions(self) -> u32 {
        self.sheet().most_revolutions
    }

    /// The longest that a read or a write of `size` can take (Reuther 2006, Eq. 3.36 to 3.38).
    pub fn worst_case(self, size: Bytes) -> Duration {
        let sheet = self.sheet();
        let sectors = size.div_ceil(SECTOR).max(1);
        let switches = (sectors - 1).div_ceil(sheet.inner_sectors_per_track.into());
        let times = |each: Duration, count: u64| {
            Duration::from_nanos((each.as_nanos() as u64).saturating_mul(count))
        };
        sheet.longest_seek
            + sheet.rotation * sheet.most_revolutions
            + times(sheet.longest_sector, sectors)
            + times(sheet.longest_switch, switches)
            + sheet.overhead
    }

    pub fn geometry(self) -> Geometry {
        self.geometry_for(self.capacity())
    }

    /// This drive with just as many cylinders as hold `capacity`.
    ///
    /// Tracks and zones are as before, and the arm's full stroke spans the new capacity. An image of
    /// any size thus has the drive's transfer rates, its mix of seek times and its worst case.
    pub fn geometry_for(self, capacity: Bytes) -> Geometry {
        let sheet = self.sheet();
        Geometry {
            rotation: sheet.rotation,
            overhead: sheet.overhead,
            seek: sheet.seek_curve(),
            write_settle: sheet.write_settle,
            read_ahead: sheet.read_ahead,
            buffer_time_per_mib: units::Bandwidth::per_second(sheet.bus).time_for(Bytes::mib(1)),
            zones: sheet.zones(capacity.div_ceil(SECTOR).max(1)),
        }
    }
}

impl Sheet {
    /// A seek over the share `x` of the stroke takes `shortest + a√x + bx`: the arm accelerates, and
    /// on a long way it coasts. Between random cylinders, `√x` averages 8/15 and `x` averages 1/3.
    fn seek_curve(&self) -> Vec<Duration> {
        let full = (self.longest_seek - self.write_settle - self.shortest_seek).as_secs_f64();
        let average = (self.average_seek - self.shortest_seek).as_secs_f64();
        let accelerating = (average - full / 3.0) / (8.0 / 15.0 - 1.0 / 3.0);
        let coasting = full - accelerating;
        (0..=SEEK_STEPS)
            .map(|step| f64::from(step) / f64::from(SEEK_STEPS))
            .map(|root| accelerating * root + coasting * root * root)
            .map(|moving| self.shortest_seek + Duration::from_secs_f64(moving))
            .collect()
    }

    /// Zones of equally many cylinders, whose tracks shorten evenly towards the spindle.
    fn zones(&self, sectors: u64) -> Vec<Zone> {
        let (outer, inner) = (self.outer_sectors_per_track, self.inner_sectors_per_track);
        let track = |zone: u32| outer - (outer - inner) * zone / (ZONES - 1);
        let cylinder = |zone: u32| u64::from(track(zone) * self.heads);
        let cylinders = sectors.div_ceil((0..ZONES).map(cylinder).sum());

        let (mut left, mut angle) = (sectors, 0.0);
        let zones = (0..ZONES).map(|index| {
            let zone = Zone {
                sectors: left.min(cylinders * cylinder(index)),
                sectors_per_track: track(index),
                tracks_per_cylinder: self.heads,
                first_head: 0,
                angle,
                track_skew: self.head_switch.div_duration_f64(self.rotation),
                cylinder_skew: self.cylinder_switch.div_duration_f64(self.rotation),
            };
            left -= zone.sectors;
            angle = (angle + zone.turns_to(zone.sectors)).fract();
            zone
        });
        zones.filter(|zone| zone.sectors > 0).collect()
    }
}

impl fmt::Display for Model {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.sheet().name)
    }
}

impl FromStr for Model {
    type Err = UnknownName;

    fn from_str(name: &str) -> Result<Self, UnknownName> {
        crate::by_name(&Self::ALL, "drive model", name)
    }
}
