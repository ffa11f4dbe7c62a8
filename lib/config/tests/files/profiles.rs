use std::time::Duration;

use config::{load_profile, profile_text};
use disk_model::{Estimator, Model};
use profile::{Profile, Timing};
use units::{Bytes, Direction, Time};

use crate::{assert_any_editor_will_do, assert_refused, load, mangle};

/// Users keep such files: this text must load for ever.
const VERSION_1: &str = r#"profile_version = 1
capacity = 1048576

[geometry]
rotation = "4ms"
overhead = "0.5ms"
write_settle = "0ms"
read_ahead = "4ms"
buffer_time_per_mib = "6ms"
seek_ms = [0.7, 3.1, 6.8]

[[geometry.zone]]
sectors = 2048
sectors_per_track = 128
tracks_per_cylinder = 2
first_head = 0
angle = 0
track_skew = 0.25
cylinder_skew = 0.3

[[timing]]
request_size = 65536
direction = "read"
worst_case = "20ms"
samples_ms = [
    4.5, 9.25,
]
"#;

#[test]
fn a_profile_comes_back_from_its_text_unchanged() {
    let timing = |direction| Timing {
        size: Bytes::kib(4),
        direction,
        worst_case: Duration::from_nanos(30_000_001),
        samples: (1..30).map(|n| Duration::from_nanos(n * 999_983)).collect(),
    };
    for geometry in [None, Some(Model::Hdd7200.geometry())] {
        let profile = Profile {
            capacity: Model::Hdd7200.capacity(),
            geometry,
            timings: vec![timing(Direction::Read), timing(Direction::Write)],
        };
        assert_eq!(load(load_profile, profile_text(&profile)), Ok(profile));
    }
}

#[test]
fn version_1_loads_from_any_editor() {
    assert_any_editor_will_do(load_profile, VERSION_1);
}

#[test]
fn a_mistake_gets_its_line_and_a_suggestion() {
    for (right, wrong, line, advice) in [
        ("version = 1", "version = 2", 1, "update DROPS"),
        ("profile_version = 1", "", 1, "drops calibrate"),
        ("20ms", "9ms", 24, "at least 9.25 ms"),
        ("4.5,", "-4.5,", 26, "negative"),
        ("3.1,", "0.1,", 10, "rising order"),
        ("track = 128", "track = 0", 14, "use 1 to"),
    ] {
        assert_refused(load_profile, &VERSION_1.replace(right, wrong), line, advice);
    }
}

#[test]
fn whatever_loads_after_damage_is_safe_to_estimate_with() {
    mangle(load_profile, VERSION_1, |profile| {
        let Some(geometry) = profile.geometry else {
            return;
        };
        let estimator = Estimator::new(&geometry);
        let target = estimator.locate(profile.capacity, Bytes::kib(4), Direction::Write);
        assert!(estimator.service_time(Time::ZERO, &target) < Duration::from_secs(3600));
    });
}
