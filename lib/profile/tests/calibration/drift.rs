use std::time::Duration;

use disk_model::{Drive, Layout, Model};
use profile::{Change, Drift, Writes};
use units::{Bytes, Direction, Time};

use crate::bench::Bench;

const MODEL: Model = Model::Cheetah36es;

/// What `drift` says of 20,000 requests whose times `distort` has changed.
fn watch(
    drift: &mut Drift,
    layout: Layout,
    distort: impl Fn(usize, Duration) -> Duration,
) -> Vec<Change> {
    let (mut drive, mut now, size) = (Drive::new(MODEL, 9), Time::ZERO, Bytes::kib(64));
    let offsets = layout.blocks(MODEL.capacity(), size, Bytes::ZERO, 9);
    let changes = offsets
        .take(20_000)
        .enumerate()
        .filter_map(|(index, offset)| {
            let took = drive.serve(now, offset, size, Direction::Read);
            now += took;
            drift.observe(size, Direction::Read, distort(index, took))
        });
    changes.collect()
}

fn calibrated() -> Drift {
    let calibration = Bench::of(MODEL, MODEL.capacity()).calibrate(Writes::Never);
    Drift::new(&calibration.profile.disk())
}

#[test]
fn a_healthy_disk_raises_no_alarm_even_with_a_stall() {
    for layout in Layout::ALL {
        let stall = |index, took| {
            if index == 777 {
                Duration::from_secs(20)
            } else {
                took
            }
        };
        assert_eq!(watch(&mut calibrated(), layout, stall), []);
    }
}

#[test]
fn a_disk_that_slows_by_a_third_is_reported_once_and_so_is_its_recovery() {
    let mut drift = calibrated();
    let changes = watch(&mut drift, Layout::Random, |_, took| took * 4 / 3);
    assert!(
        matches!(changes[..], [Change::Slower(1.25..1.42)]),
        "{changes:?}"
    );
    assert!(drift.slowdown().is_some());
    assert_eq!(
        watch(&mut drift, Layout::Random, |_, took| took),
        [Change::Recovered]
    );
    assert_eq!(drift.slowdown(), None);
}
