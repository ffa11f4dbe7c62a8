use std::time::Duration;

use disk_model::{Drive, Estimator, Layout, Model};
use units::{Bytes, Direction, Time};

/// Requests of every kind: sequential, nearby, repeated and far, after pauses or none.
fn mixed_requests(capacity: Bytes) -> impl Iterator<Item = (Duration, Bytes, Bytes, Direction)> {
    let mut random = fastrand::Rng::with_seed(7);
    let (mut start, mut end) = (0, 0);
    std::iter::repeat_with(move || {
        let size = (512 << random.u32(..14)).min(capacity.0);
        let last = capacity.0 - size;
        let offset = match random.u8(..8) {
            0..3 => end,
            3 => end + 512 * random.u64(..2_000),
            4 => start,
            5 => [0, last][random.usize(..2)],
            _ => random.u64(..=last),
        };
        start = offset.min(last) / 512 * 512;
        end = start + size;
        let pause = Duration::from_micros([0, 0, 30, 900, 25_000][random.usize(..5)]);
        let direction = [Direction::Read, Direction::Read, Direction::Write][random.usize(..3)];
        (pause, Bytes(start), Bytes(size), direction)
    })
}

#[test]
fn no_request_exceeds_the_worst_case_on_an_image_of_any_size() {
    for model in Model::ALL {
        for capacity in [
            Bytes::kib(4),
            Bytes::mib(96),
            model.capacity(),
            Bytes(1 << 46),
        ] {
            let mut drive = Drive::with_capacity(model, capacity, 1);
            let (mut now, mut closest) = (Time::ZERO, 0f64);
            for (pause, offset, size, direction) in mixed_requests(capacity).take(200_000) {
                let took = drive.serve(now + pause, offset, size, direction);
                closest = closest.max(took.div_duration_f64(model.worst_case(size)));
                assert!(!took.is_zero());
                now += pause + took;
            }
            assert!(closest <= 1.0, "{model} of {capacity}: {closest}");
            assert!(capacity < model.capacity() || closest > 0.8, "{closest}");
        }
    }
}

#[test]
fn the_estimator_errs_only_by_the_occasional_missed_revolution() {
    for model in Model::ALL {
        let geometry = model.geometry();
        let (mut drive, mut estimator) = (Drive::new(model, 2), Estimator::new(&geometry));
        // A month after the clock began, to show that precision lasts.
        let mut now = Time::ZERO + Duration::from_secs(30 * 86_400);
        let mut wrong = 0;
        for (pause, offset, size, direction) in mixed_requests(model.capacity()).take(50_000) {
            now += pause;
            let target = estimator.locate(offset, size, direction);
            let expected = estimator.service_time(now, &target);
            let floor = estimator.least_positioning_time(&target);
            assert!(floor <= estimator.positioning_time(now, &target) + Duration::from_nanos(2));
            let took = drive.serve(now, offset, size, direction);
            estimator.completed(&target, now, now + took);
            now += took;
            let turns = took.abs_diff(expected).div_duration_f64(geometry.rotation);
            assert!((turns - turns.round()).abs() < 1e-3, "{model}: {turns}");
            wrong += u32::from(turns > 0.5);
        }
        assert!((150..600).contains(&wrong), "{model}: {wrong}");
    }
}

#[test]
fn reading_ahead_spares_a_sequential_reader_the_revolution_that_a_writer_loses() {
    let (model, size) = (Model::Ultrastar36z15, Bytes::kib(64));
    let second_of_two = |pause: u64, direction| {
        let mut drive = Drive::new(model, 3);
        let first = drive.serve(Time::ZERO, Bytes::ZERO, size, direction);
        let later = Time::ZERO + first + Duration::from_millis(pause);
        drive.serve(later, size, size, direction).as_micros()
    };
    // 128 of a track's 465 sectors, in a revolution of 4 ms; or 64 KiB over a bus of 160 MB/s.
    assert_eq!(second_of_two(0, Direction::Read), 1_101);
    assert_eq!(second_of_two(50, Direction::Read), 409);
    assert_eq!(second_of_two(0, Direction::Write), 5_101);
}

#[test]
fn a_small_image_is_as_slow_as_the_whole_drive() {
    let mean = |model: Model, capacity: Bytes| {
        let (mut drive, size) = (Drive::with_capacity(model, capacity, 4), Bytes::kib(64));
        let offsets = Layout::Random.blocks(capacity, size, Bytes::ZERO, 4);
        let end = offsets.take(20_000).fold(Time::ZERO, |now, offset| {
            now + drive.serve(now, offset, size, Direction::Read)
        });
        end.as_nanos() as f64
    };
    for model in Model::ALL {
        let ratio = mean(model, Bytes::mib(512)) / mean(model, model.capacity());
        assert!((0.93..1.05).contains(&ratio), "{model}: {ratio}");
    }
}

#[test]
fn names_are_read_in_any_case_and_a_wrong_one_lists_the_right_ones() {
    assert_eq!("Cheetah 36ES".parse(), Ok(Model::Cheetah36es));
    assert_eq!("PATTERN_HF".parse(), Ok(Layout::PatternHf));
    let error = "ssd".parse::<Model>().unwrap_err().to_string();
    assert!(error.contains("ultrastar-36z15, cheetah-36es, hdd-7200"));
}
