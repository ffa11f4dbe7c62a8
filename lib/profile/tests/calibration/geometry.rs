use std::time::Duration;

use disk_model::{Drive, Estimator, Geometry, Layout, Model};
use profile::{Device, NoGeometry, Writes};
use units::{Bytes, Direction, Time};

use crate::bench::Bench;

/// The requests a second that SATF gets out of a full queue of 64, when it goes by `geometry`.
fn satf(
    bench: &mut Bench,
    geometry: &Geometry,
    layout: Layout,
    size: Bytes,
    direction: Direction,
) -> f64 {
    const REQUESTS: u32 = 10_000;
    let mut estimator = Estimator::new(geometry).with_margin(bench.jitter);
    let mut offsets = layout.blocks(bench.capacity(), size, Bytes::ZERO, 1);
    let (mut queue, start) = (Vec::new(), bench.now);
    for _ in 0..REQUESTS {
        let arrivals = offsets.by_ref().take(64 - queue.len());
        queue.extend(arrivals.map(|offset| (offset, estimator.locate(offset, size, direction))));
        let now = bench.now;
        let nearest = (0..64).min_by_key(|index| estimator.positioning_time(now, &queue[*index].1));
        let (offset, target) = queue.remove(nearest.unwrap());
        bench.serve(offset, size, direction);
        estimator.completed(&target, now, bench.now);
    }
    f64::from(REQUESTS) / (bench.now - start).as_secs_f64()
}

#[track_caller]
fn assert_satf_is_nearly_as_good_as_with_the_truth(name: &str, model: Model, mut bench: Bench) {
    let started = bench.now;
    let calibration = bench.calibrate(Writes::Never);
    assert_eq!(calibration.no_geometry, None, "{name}");
    let (found, truth) = (
        calibration.profile.geometry.unwrap(),
        model.geometry_for(bench.capacity()),
    );
    assert!(found.rotation.abs_diff(truth.rotation) < Duration::from_micros(4));
    print!(
        "{model}, {name}: {:.0?}, {} zones;",
        bench.now - started,
        found.zones.len()
    );

    let loads = [
        (Layout::Random, 4, Direction::Read),
        (Layout::Random, 64, Direction::Read),
        (Layout::Random, 64, Direction::Write),
        (Layout::PatternHf, 64, Direction::Read),
    ];
    let shares = loads.map(|(layout, kib, direction)| {
        let mut throughput =
            |geometry| satf(&mut bench, geometry, layout, Bytes::kib(kib), direction);
        throughput(&found) / throughput(&truth)
    });
    println!(" {shares:.3?}");
    assert!(
        shares.iter().all(|share| *share >= 0.9),
        "{model}, {name}: {shares:?}"
    );
}

#[test]
fn satf_from_timing_alone_has_nine_tenths_of_the_throughput() {
    for model in Model::ALL {
        let bench = Bench::of(model, model.capacity());
        assert_satf_is_nearly_as_good_as_with_the_truth("plain", model, bench);
    }
}

#[test]
fn a_noisy_host_a_cache_and_a_wandering_spindle_do_not_spoil_it() {
    for model in Model::ALL {
        let mut drive = Drive::new(model, 1);
        // Its speed is up to 0.02 % off, over a cycle of a minute.
        let mut bench = Bench::new(model.capacity(), move |now, offset, size, direction| {
            let wander = 2e6 * (1.0 + (now.as_nanos() as f64 / 1e10).sin());
            drive.serve(
                now + Duration::from_nanos(wander as u64),
                offset,
                size,
                direction,
            )
        });
        (bench.jitter, bench.segments) = (Duration::from_micros(50), 8);
        assert_satf_is_nearly_as_good_as_with_the_truth("vices", model, bench);
    }
}

#[test]
fn large_sectors_and_small_images_are_mapped_too() {
    let mut bench = Bench::of(Model::Hdd7200, Model::Hdd7200.capacity());
    bench.sector = Bytes::kib(4);
    assert_satf_is_nearly_as_good_as_with_the_truth("4 KiB sectors", Model::Hdd7200, bench);
    let bench = Bench::of(Model::Ultrastar36z15, Bytes::gib(1));
    assert_satf_is_nearly_as_good_as_with_the_truth("1 GiB", Model::Ultrastar36z15, bench);
}

#[test]
fn what_does_not_turn_is_never_given_a_rotation() {
    let mut random = fastrand::Rng::with_seed(1);
    let tick = |now: Time| Duration::from_nanos(8_000_000 - now.as_nanos() % 4_000_000);
    let capacity = Bytes::gib(100);
    for mut bench in [
        Bench::new(capacity, |_, _, _, _| Duration::from_micros(90)),
        Bench::new(capacity, |_, _, _, _| Duration::from_millis(5)),
        Bench::new(capacity, move |_, _, _, _| {
            Duration::from_micros(random.u64(4_000..12_000))
        }),
        Bench::new(capacity, move |now, _, _, _| tick(now)),
    ] {
        let calibration = bench.calibrate(Writes::Never);
        assert_eq!(calibration.no_geometry, Some(NoGeometry::NoRotation));
        assert_eq!(
            (calibration.rotation, calibration.profile.geometry),
            (None, None)
        );
    }
}

#[test]
fn a_drive_that_cannot_be_mapped_says_why_and_still_gets_its_times() {
    let (model, piece) = (Model::Cheetah36es, Bytes::mib(1));
    let mut drive = Drive::new(model, 1);
    let mut scattered = Bench::new(model.capacity(), move |now, offset, size, direction| {
        let moved = fastrand::Rng::with_seed(offset.0 / piece.0).u64(..2_048) * 512;
        drive.serve(now, offset + Bytes(moved), size, direction)
    });
    let calibration = scattered.calibrate(Writes::Never);
    assert_eq!(calibration.no_geometry, Some(NoGeometry::Irregular));
    assert_eq!(calibration.rotation, Some(Duration::from_micros(5_971)));
    assert_eq!(calibration.profile.timings.len(), 6);

    let mut cached = Bench::of(model, model.capacity());
    cached.segments = 1_000;
    assert_eq!(
        cached.calibrate(Writes::Never).no_geometry,
        Some(NoGeometry::Cached)
    );
}

#[test]
fn every_run_finds_the_same_zones_and_seek_curve() {
    let (model, jitter) = (Model::Cheetah36es, Duration::from_micros(50));
    let truth = model.geometry();
    for run in 0..8 {
        let mut bench = Bench::of(model, model.capacity());
        (bench.now, bench.jitter, bench.segments) = (Time::from_nanos(run), jitter, 8);
        let found = bench.calibrate(Writes::Never).profile.geometry.unwrap();

        let tracks = |geometry: &Geometry| -> Vec<_> {
            geometry
                .zones
                .iter()
                .map(|zone| zone.sectors_per_track)
                .collect()
        };
        assert_eq!(tracks(&found), tracks(&truth), "run {run}");
        for (ours, theirs) in found.seek.iter().zip(&truth.seek) {
            let error = (found.overhead + *ours).abs_diff(truth.overhead + *theirs);
            assert!(error < jitter * 5, "run {run}: {ours:?} for {theirs:?}");
        }
    }
}
