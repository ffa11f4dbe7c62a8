//! Calibration against the layouts and seek curves that DiskSim's authors extracted from real
//! drives, with their spare and skipped sectors. The mechanism here shares no code with `disk-model`.

use std::path::Path;
use std::time::Duration;

use disk_model::Estimator;
use profile::Writes;
use units::{Bytes, Direction, Time};

use crate::bench::Bench;

const OVERHEAD_MS: f64 = 0.3;

#[derive(Clone)]
struct Band {
    first_cylinder: u64,
    track: u64,
    skews: [u64; 2],
    /// Sectors that hold no data: a number at the front, and the defective ones.
    unused_front: u64,
    slips: Vec<u64>,
    sectors: u64,
}

#[derive(Clone)]
struct Mechanism {
    heads: u64,
    rotation_ms: f64,
    head_switch_ms: f64,
    /// Cylinders and milliseconds.
    seeks: Vec<[f64; 2]>,
    bands: Vec<Band>,
    /// The cylinder and the head.
    at: (u64, u64),
}

fn numbers(text: &str) -> Vec<f64> {
    let words = text.split(|letter: char| !letter.is_ascii_digit() && letter != '.');
    words.filter_map(|word| word.parse().ok()).collect()
}

/// The numbers between `key` and the next `end`.
fn after(text: &str, key: &str, end: char) -> Vec<f64> {
    numbers(text.split_once(key).unwrap().1.split(end).next().unwrap())
}

impl Mechanism {
    fn load(folder: &Path, name: &str) -> Self {
        let read = |kind| std::fs::read_to_string(folder.join(format!("{name}.{kind}"))).unwrap();
        let model = read("model");
        let heads = after(&model, "data surfaces", ',')[0] as u64;
        let band = |text: &str| {
            let get = |key| after(text, key, ',')[0] as u64;
            let (first_cylinder, track) = (get("First cylinder"), get("Blocks per track"));
            let all = (get("Last cylinder") + 1 - first_cylinder) * heads * track;
            Band {
                first_cylinder,
                track,
                skews: [get("Skew for track"), get("Skew for cylinder")],
                unused_front: get("Empty space"),
                slips: after(text, "slips", ']')
                    .iter()
                    .map(|slip| *slip as u64)
                    .collect(),
                sectors: all - get("Empty space") - get("Number of spares"),
            }
        };
        let mut seeks = numbers(&read("seek"))[1..].as_chunks().0.to_vec();
        // Two measurements of ibm18es are glitches, such as 3,400 cylinders in a millisecond.
        seeks.dedup_by(|[_, next], [_, last]| *next < *last * 0.6);
        Self {
            heads,
            rotation_ms: 60_000.0 / after(&model, "Rotation speed", ',')[0],
            head_switch_ms: after(&model, "Head switch time", ',')[0],
            seeks,
            bands: model.split("dm_layout_g1_zone").skip(1).map(band).collect(),
            at: (0, 0),
        }
    }

    fn capacity(&self) -> Bytes {
        Bytes(512) * self.bands.iter().map(|band| band.sectors).sum()
    }

    /// A sector's cylinder and head, its angle, and its width.
    fn find(&self, offset: Bytes) -> ((u64, u64), f64, f64) {
        let (mut sector, mut bands) = (offset.0 / 512, self.bands.iter());
        let mut band = bands.next().unwrap();
        while sector >= band.sectors {
            (sector, band) = (sector - band.sectors, bands.next().unwrap());
        }
        let slipped = |sector: u64, slip: &u64| sector + u64::from(*slip <= sector);
        let sector = band.slips.iter().fold(sector + band.unused_front, slipped);
        let (track, cylinder) = (sector / band.track, sector / band.track / self.heads);
        let skew = (track - cylinder) * band.skews[0] + cylinder * band.skews[1];
        let width = 1.0 / band.track as f64;
        let at = (band.first_cylinder + cylinder, track % self.heads);
        (at, ((sector + skew) % band.track) as f64 * width, width)
    }

    fn seek_ms(&self, to: (u64, u64)) -> f64 {
        let distance = self.at.0.abs_diff(to.0) as f64;
        let points = &self.seeks;
        let above = points.partition_point(|[cylinders, _]| *cylinders < distance);
        let above = above.clamp(1, points.len() - 1);
        let ([near, low], [far, high]) = (points[above - 1], points[above]);
        match distance {
            0.0 if to == self.at => 0.0,
            0.0 => self.head_switch_ms,
            _ => low + (high - low) * ((distance - near) / (far - near)).min(1.0),
        }
    }

    fn time(&self, now: Time, offset: Bytes, size: Bytes) -> Duration {
        let ((to, angle, _), (_, last, width)) =
            (self.find(offset), self.find(offset + size - Bytes(512)));
        let reach = OVERHEAD_MS + self.seek_ms(to);
        let wait = angle - (now.as_nanos() as f64 / 1e6 + reach) / self.rotation_ms;
        let turns = wait.rem_euclid(1.0) + (last - angle).rem_euclid(1.0) + width;
        Duration::from_secs_f64((reach + turns * self.rotation_ms) / 1e3)
    }

    fn serve(&mut self, now: Time, offset: Bytes, size: Bytes) -> Duration {
        let took = self.time(now, offset, size);
        self.at = self.find(offset + size - Bytes(512)).0;
        took
    }

    /// How long random reads take with 64 queued, by SATF on an estimator or else on the truth.
    fn satf(&mut self, mut estimator: Option<Estimator>) -> Duration {
        let (size, mut now) = (Bytes::kib(4), Time::ZERO);
        let mut offsets = disk_model::Layout::Random.blocks(self.capacity(), size, Bytes::ZERO, 1);
        let mut queue: Vec<_> = offsets.by_ref().take(64).collect();
        for arrival in offsets.take(4_000) {
            let target =
                |estimator: &Estimator, offset| estimator.locate(offset, size, Direction::Read);
            let nearest = queue.iter_mut().min_by_key(|offset| match &estimator {
                Some(estimator) => estimator.service_time(now, &target(estimator, **offset)),
                None => self.time(now, **offset, size),
            });
            let offset = std::mem::replace(nearest.unwrap(), arrival);
            let finished = now + self.serve(now, offset, size);
            if let Some(estimator) = &mut estimator {
                estimator.completed(&target(estimator, offset), now, finished);
            }
            now = finished;
        }
        now - Time::ZERO
    }
}

#[test]
fn real_layouts_are_mapped_well_enough_for_satf() {
    let Some(folder) = std::env::var_os("DROPS_DRIVES") else {
        return println!("SKIPPED: DROPS_DRIVES is not set");
    };
    for name in ["atlas10k", "cheetah9LP", "ibm18es"] {
        let mut truth = Mechanism::load(folder.as_ref(), name);
        let mut drive = truth.clone();
        let mut bench = Bench::new(truth.capacity(), move |now, offset, size, _| {
            drive.serve(now, offset, size)
        });
        let geometry = bench.calibrate(Writes::Never).profile.geometry.expect(name);

        let share = truth
            .satf(None)
            .div_duration_f64(truth.satf(Some(Estimator::new(&geometry))));
        println!(
            "{name}: {:.0?}, {} zones; {share:.3}",
            bench.now - Time::ZERO,
            geometry.zones.len()
        );
        assert!(share >= 0.9);
    }
}
