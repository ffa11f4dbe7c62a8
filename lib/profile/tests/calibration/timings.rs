use std::time::Duration;

use disk_model::{Drive, Model};
use platform::{Access, Caching, RawDisk};
use profile::{Profile, RealDisk, Warning, Writes};
use units::{Bytes, Direction, Time};

use crate::bench::Bench;

fn mean(disk: &qas::Disk, size: Bytes, direction: Direction) -> f64 {
    disk.service_times(size, direction).mean().as_secs_f64()
}

fn assert_means_within(profile: &Profile, model: Model, tolerance: f64) {
    let (measured, truth) = (profile.disk(), qas::Disk::of_model(model));
    for timing in &profile.timings {
        let (size, direction) = (timing.size, timing.direction);
        let ratio = mean(&measured, size, direction) / mean(&truth, size, direction);
        assert!(
            (ratio - 1.0).abs() < tolerance,
            "{model}, {size} {direction}: {ratio}"
        );
    }
}

#[test]
fn each_size_and_direction_gets_the_times_of_the_whole_drive() {
    for model in Model::ALL {
        let profile = Bench::of(model, model.capacity())
            .calibrate(Writes::PutBack)
            .profile;
        assert_eq!(profile.timings.len(), 12);
        assert_means_within(&profile, model, 0.06);
        for timing in &profile.timings {
            let ratio = timing
                .worst_case
                .div_duration_f64(model.worst_case(timing.size));
            assert!(
                (0.6..1.5).contains(&ratio),
                "{model}, {}: {ratio}",
                timing.size
            );
        }
    }
}

/// Scenario: a disk that is measured over a small span looks a quarter faster.
#[test]
fn a_small_span_flatters_a_drive_so_calibration_covers_all_of_it() {
    let (model, size) = (Model::Hdd7200, Bytes::kib(4));
    let over = |span| {
        let mut drive = Drive::new(model, 1);
        let mut bench = Bench::new(span, move |now, offset, size, direction| {
            drive.serve(now, offset, size, direction)
        });
        let profile = bench.calibrate(Writes::Never).profile;
        assert_eq!(bench.writes, 0);
        mean(&profile.disk(), size, Direction::Read)
    };
    let truth = mean(&qas::Disk::of_model(model), size, Direction::Read);
    assert!(over(Bytes::gib(100)) < 0.75 * truth);
    assert!(over(model.capacity()) > 0.95 * truth);
}

#[test]
fn a_glance_takes_under_three_seconds_of_a_slow_disk_and_is_roughly_right() {
    let model = Model::Hdd7200;
    let mut bench = Bench::of(model, model.capacity());
    let profile = profile::glance(&mut bench).unwrap();
    assert!(bench.now - Time::ZERO < Duration::from_secs(3));
    assert_eq!(bench.writes, 0);
    assert_means_within(&profile, model, 0.25);
}

#[test]
fn timing_writes_on_a_real_file_changes_no_byte() {
    let mut content = vec![0; 300 << 10];
    fastrand::Rng::with_seed(1).fill(&mut content);
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, &content).unwrap();

    let disk = RawDisk::open(file.path(), Access::Exclusive, Caching::Allow).unwrap();
    let mut device = RealDisk::new(&disk).unwrap();
    assert_eq!(
        device.warnings(),
        [Warning::File(Bytes::kib(300)), Warning::PageCache]
    );
    let calibration = profile::calibrate(&mut device, Writes::PutBack, &mut |_, _| ()).unwrap();

    assert_eq!(
        calibration.profile.timings.last().unwrap().direction,
        Direction::Write
    );
    assert!(std::fs::read(&file).unwrap() == content);
}
