//! After a power cut, the volume is as it was at some moment since the last sync.

use std::time::Duration;

use ext2::{MountOptions, Volume};
use units::Bytes;

use crate::support::disk::{Event, after_power_cut};
use crate::support::model::{self, Model};
use crate::support::workload::Workload;
use crate::support::*;

const CUTS_PER_RUN: u64 = 25;

/// The model after an operation, and how many events the disk had seen by then.
struct Moment {
    model: Model,
    events: usize,
    was_sync: bool,
}

pub struct History {
    image: Image,
    events: Vec<Event>,
    moments: Vec<Moment>,
}

impl History {
    pub fn new(seed: u64) -> Self {
        let image = match seed % 4 {
            3 => mke2fs(Bytes::mib(24), "-t ext3"),
            _ => formatted(Bytes::mib(if seed % 4 == 2 { 9 } else { 24 })),
        };
        let options = MountOptions {
            cache: Bytes::mib(1 + seed % 3 * 4),
            helpers: if seed % 5 == 1 { 3 } else { 0 },
            commit_interval: Duration::from_millis(1),
            ..MountOptions::default()
        };
        let disk = Disk::new(image.clone());
        disk.start_recording();
        let mut work = Workload::new(disk.clone(), &options, seed, Bytes::kib(400));
        let mut moments = vec![Moment {
            model: Model::new(),
            events: 0,
            was_sync: true,
        }];
        for _ in 0..500 {
            let was_sync = work.step();
            moments.push(Moment {
                model: work.model.clone(),
                events: disk.recorded(),
                was_sync,
            });
        }
        work.volume.unmount().unwrap();
        Self {
            image,
            events: disk.stop_recording(),
            moments,
        }
    }

    /// The disk after a cut at a random write, and the moments that it may show.
    pub fn cut(&self, random: &mut fastrand::Rng) -> (Image, Vec<&Model>) {
        let cut = random.usize(..=self.events.len());
        let finished = self.moments.partition_point(|moment| moment.events <= cut);
        let synced = self.moments[..finished]
            .iter()
            .rposition(|moment| moment.was_sync)
            .unwrap();
        let possible = self.moments.iter().take(finished + 1).skip(synced);
        let image = after_power_cut(self.image.clone(), &self.events[..cut], random);
        (image, possible.map(|moment| &moment.model).collect())
    }
}

/// Names and sizes are those of one moment. Each byte is from that moment, or was written later.
#[track_caller]
pub fn assert_is_one_of(volume: &Volume, moments: &[&Model]) {
    let shapes = model::shapes(volume, ext2::Ino::ROOT);
    let content = |(path, shape): (_, &model::Shape)| (path, model::content(volume, shape.ino));
    let contents: std::collections::BTreeMap<_, _> = shapes.iter().map(content).collect();
    let matches = |from: &[&Model]| {
        from[0].shapes() == shapes
            && from[0].paths(0).iter().all(|(path, id)| {
                let versions: Vec<_> = from.iter().map(|model| &model.0[*id].content).collect();
                is_mix_of(&contents[path], &versions)
            })
    };
    assert!(
        (0..moments.len()).any(|first| matches(&moments[first..])),
        "synced data was lost"
    );
}

fn is_mix_of(found: &Image, versions: &[&Image]) -> bool {
    let first = versions[0];
    // A large write is a series of small ones.
    let grown = versions.get(1).map_or(0, |next| next.size).max(first.size);
    let page_is_mix = |(offset, _): (u64, &[u8])| {
        let len = found.size.saturating_sub(offset).min(4096) as usize;
        let page = found.read(offset, len);
        page == first.read(offset, len) || {
            let old: Vec<_> = versions
                .iter()
                .map(|version| (version.size, version.read(offset, len)))
                .collect();
            let had = |at: usize, (size, old): &(u64, Vec<u8>)| {
                offset + (at as u64) < *size && old[at] == page[at]
            };
            (0..len).all(|at| old.iter().any(|version| had(at, version)))
        }
    };
    (first.size..=grown).contains(&found.size) && found.used().chain(first.used()).all(page_is_mix)
}

#[test]
fn power_cuts_lose_nothing_synced_whoever_replays_the_journal() {
    for seed in 0..rounds("DROPS_EXT2_CUTS", 125).div_ceil(CUTS_PER_RUN) {
        let (history, mut random) = (History::new(seed), fastrand::Rng::with_seed(seed));
        for round in 0..CUTS_PER_RUN {
            let (mut image, moments) = history.cut(&mut random);
            match round % 5 {
                0 => {
                    image = changed_by("e2fsck", &["-p", "-E", "journal_only"], &image);
                }
                1 => image = cut_during_recovery(image, &mut random),
                _ => {}
            }
            let (disk, volume) = mount(image);
            assert_is_one_of(&volume, &moments);
            unmount_clean(&disk, &volume);
        }
    }
}

fn cut_during_recovery(image: Image, random: &mut fastrand::Rng) -> Image {
    let disk = Disk::new(image.clone());
    disk.start_recording();
    drop(Volume::mount(disk.clone(), &alone()).unwrap());
    let events = disk.stop_recording();
    after_power_cut(image, &events[..random.usize(..events.len())], random)
}
