use std::time::Duration;

use config::workload::{Rate, Times, Workload};
use disk_model::Layout;
use units::{Bandwidth, Bytes, Direction};

use crate::{assert_any_editor_will_do, assert_refused, drives, load, mangle};

const CAMERAS: &str = r#"[disk]
samples = "times.txt"
worst_case = "30.251ms"
class_width = "0.1ms"

[[stream]]
name = "camera"
count = 2
bandwidth = "2 MiB/s"
request_size = "64KiB"
period = "1.5s"
quality = 0.95 # not all
direction = "write"
layout = "pattern-nf"

[best_effort]
queue_depth = 16
"#;

#[test]
fn every_key_arrives_and_a_count_is_spelt_out() {
    let workload = load(Workload::load, CAMERAS).unwrap();
    let times = [1_500, 12_500].map(Duration::from_micros);
    assert_eq!(workload.disk.times, Times::Samples(times.into()));
    assert_eq!(
        workload.disk.worst_case,
        Some(Duration::from_micros(30_251))
    );
    assert_eq!(workload.disk.class_width, Some(Duration::from_micros(100)));
    let [first, second] = &workload.streams[..] else {
        panic!("{workload:?}")
    };
    assert_eq!([&first.name, &second.name], ["camera-1", "camera-2"]);
    assert_eq!(second.rate, Rate::Bandwidth(Bandwidth(2 << 20)));
    assert_eq!(second.request_size, Some(Bytes::kib(64)));
    assert_eq!(second.period, Some(Duration::from_millis(1_500)));
    assert_eq!(second.quality.get(), 0.95);
    assert_eq!(
        (second.direction, second.layout),
        (Direction::Write, Layout::PatternNf)
    );
    let load = workload.best_effort.unwrap();
    assert_eq!((load.queue_depth, load.layout), (16, Layout::Random));
}

#[test]
fn a_workload_may_be_saved_and_typed_in_any_way_that_is_clear() {
    assert_any_editor_will_do(Workload::load, CAMERAS);
    for (clean, typed) in [
        ("0.95", "0,95"),
        ("0.95", "95 %"),
        ("0.95", "9.5e-1"),
        ("\"1.5s\"", "1,5 S"),
        ("\"2 MiB/s\"", "“2mib/s”"),
        ("\"64KiB\"", "65_536"),
        ("request_size", "Request-Size"),
        ("[[stream]]", "[Stream]"),
        ("\"write\"", "Write"),
    ] {
        let typed = CAMERAS.replace(clean, typed);
        assert_eq!(load(Workload::load, &typed), load(Workload::load, CAMERAS));
    }
}

#[test]
fn a_mistake_gets_its_line_and_a_suggestion() {
    for (right, wrong, line, advice) in [
        ("bandwidth", "bandwith", 9, "did you mean bandwidth?"),
        ("request_size", "size", 10, "did you mean request_size?"),
        ("[[stream]]", "[[streams]]", 6, "did you mean stream?"),
        ("layout", "colour", 14, "use name, count, bandwidth"),
        ("\"write\"", "\"wirte\"", 13, "did you mean write?"),
        ("2 MiB/s", "8mb/s", 9, "8 Mbit/s or 8 MB/s"),
        ("2 MiB/s", "0 MiB/s", 9, "use 1 B/s to"),
        ("0.95", "1.5", 12, "at most 1"),
        ("0.95", "nan", 12, "such as"),
        ("1.5s", "0s", 11, "use 1 ms to 10 min"),
        ("1.5s", "30min", 11, "use 1 ms to 10 min"),
        ("\"1.5s\"", "", 11, "has no value"),
        ("times.txt", "C:\\users", 2, "use 'single ones'"),
        ("1.5s", "-1s", 11, "negative"),
        ("\"1.5s\"", "1000", 11, "1000ms or 1000s"),
        ("64KiB", "1000", 10, "such as 1 KiB"),
        ("count = 2", "count = 2.5", 8, "whole number"),
        ("count = 2", "requests = 2", 8, "keep one"),
        ("count = 2", "name = 'twice'", 8, "twice"),
        ("30.251ms", "12ms", 3, "at least 12.5 ms"),
        ("30.251ms", "30h", 3, "out of range"),
        ("0.1ms", "0.1us", 4, "at least 1 µs"),
        ("times.txt", "gone.txt", 2, "relative to the file"),
        (
            "samples = \"times.txt\"",
            "model = 'hdd-7200'",
            3,
            "hdd-7200's for 64 KiB",
        ),
        (
            "samples = \"times.txt\"",
            "",
            1,
            "one of model, profile and samples",
        ),
        (
            "[best_effort]\nqueue_depth",
            "[[stream]]\nname = 'camera-2'\nrequests",
            16,
            "rename",
        ),
    ] {
        assert_refused(Workload::load, &CAMERAS.replace(right, wrong), line, advice);
    }
}

#[test]
fn a_name_without_quotes_may_have_an_apostrophe() {
    let workload = load(Workload::load, CAMERAS.replace("\"camera\"", "Bob's")).unwrap();
    assert_eq!(workload.streams[0].name, "Bob's-1");
}

#[test]
fn an_error_cannot_steer_the_terminal() {
    let long_name = format!("\\u001b[2J{}", "a".repeat(300));
    for (right, wrong) in [("times.txt", &*long_name), ("1.5s", "0\\rs")] {
        let error = load(Workload::load, CAMERAS.replace(right, wrong)).unwrap_err();
        assert!(!error.contains(char::is_control), "{error:?}");
    }
}

#[test]
fn damage_never_panics_or_gives_a_stream_without_time() {
    mangle(Workload::load, CAMERAS, |workload| {
        assert!(
            workload
                .streams
                .iter()
                .all(|stream| stream.period != Some(Duration::ZERO))
        );
    });
}

#[test]
fn table_a1_has_46_streams() {
    let Some(drives) = drives() else { return };
    let workload = Workload::load(&drives.join("../workloads/table-a1.toml")).unwrap();
    assert_eq!(workload.streams.len(), 46);
}
