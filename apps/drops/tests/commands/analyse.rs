//! `drops plan` and `drops simulate`.

use std::path::PathBuf;

use serde_json::Value;

use crate::rig::Rig;

/// A file among the measurements that DROPS_DRIVES names.
fn shared(name: &str) -> Option<PathBuf> {
    let folder = std::env::var_os("DROPS_DRIVES").map(PathBuf::from);
    if folder.is_none() {
        println!("SKIPPED: DROPS_DRIVES is not set");
    }
    Some(folder?.join(name))
}

fn with_workload(text: &str) -> Rig {
    let rig = Rig::default();
    rig.write("w.toml", text);
    rig
}

fn streams(answer: &Value) -> &[Value] {
    answer["streams"].as_array().unwrap()
}

fn number(value: &Value) -> f64 {
    value.as_f64().unwrap()
}

fn keeps_its_promise(stream: &Value) -> bool {
    number(&stream["due"]) > 0.0
        && number(&stream["achieved_quality"]) >= number(&stream["quality"])
}

fn refusal(rig: &Rig) -> Value {
    let answer: Value = serde_json::from_str(&rig.ends_with(1, "plan w.toml --json").0).unwrap();
    assert_eq!(answer["admitted"], false);
    answer["refusal"].clone()
}

const MIXED: &str = r#"
    disk = { model = "ultrastar-36z15", class_width = "1ms" }
    best_effort = { queue_depth = 64 }
    stream = [
        { name = "film", requests = 16, layout = "random" },
        { name = "camera", count = 3, requests = 30, quality = 0.95, layout = "random" },
        { name = "sound", requests = 2, period = "300ms", quality = 0.99 },
    ]
"#;

#[test]
fn table_a1_is_admitted_and_every_stream_reaches_its_quality() {
    let Some(table) = shared("../workloads/table-a1.toml") else {
        return;
    };
    let answer = Rig::default().json(&format!("simulate {} --seconds 200", table.display()));
    assert_eq!(streams(&answer).len(), 46);
    assert_eq!(answer["streams"][0]["reservation_ms"], 726.024);
    assert!(streams(&answer).iter().all(keeps_its_promise), "{answer:#}");
    assert!(number(&answer["best_effort"]["bytes_per_s"]) > 1e6);
}

#[test]
fn the_hard_streams_of_table_a1_miss_nothing_when_every_request_takes_the_worst_case() {
    let Some(table) = shared("../workloads/table-a1.toml") else {
        return;
    };
    let rig = Rig::default();
    rig.write("worst.txt", "30.251\n");
    let hard_done = |scheduler| {
        let arguments = format!("--actual-samples worst.txt --seconds 400 --scheduler {scheduler}");
        let answer = rig.json(&format!("simulate {} {arguments}", table.display()));
        let hard = streams(&answer)
            .iter()
            .filter(|stream| stream["quality"] == 1.0);
        hard.map(|stream| number(&stream["done"]) as u32)
            .collect::<Vec<_>>()
    };
    assert_eq!(hard_done("drops"), [400 * 24, 100 * 34]);
    assert_eq!(
        hard_done("thesis")[1],
        0,
        "its priorities never serve the long period"
    );
}

#[test]
fn every_stream_keeps_its_promise_on_real_traces_at_ninety_percent_load() {
    for drive in ["atlas10k", "cheetah9LP", "ibm18es"] {
        let Some(trace) = shared(&format!("{drive}.trace")) else {
            return;
        };
        let times = config::load_samples(&trace).unwrap();
        let mean = times.iter().sum::<std::time::Duration>().as_secs_f64() / times.len() as f64;
        // Two hard requests in each period of 4 s, and the rest in four equal parts.
        let part = (0.9 * 4.0 / mean - 2.0) / 4.0;
        let mut text = format!("disk.samples = {trace:?}\nbest_effort = {{}}\n");
        for (requests, quality) in [0.99, 0.95, 0.9, 0.8]
            .map(|it| (part / it, it))
            .into_iter()
            .chain([(2.0, 1.0)])
        {
            let requests = f64::ceil(requests);
            text += &format!(
                "[[stream]]\nperiod = \"4s\"\nrequests = {requests}\nquality = {quality}\n"
            );
        }
        let answer = with_workload(&text).json("simulate w.toml --seconds 1000");
        assert!((0.9..0.92).contains(&number(&answer["load"])));
        assert!(
            streams(&answer).iter().all(keeps_its_promise),
            "{drive}: {answer:#}"
        );
    }
}

#[test]
fn a_plan_says_how_cameras_fit_on_a_drive_of_today_and_what_room_is_left() {
    let cameras = |more: &str| {
        with_workload(&format!(
            "disk.model = 'hdd-7200'\nbest_effort = {{}}\n[[stream]]\nname = 'camera'\ncount = 25\n\
             bandwidth = '8.2 Mbit/s'\ndirection = 'write'\n{more}"
        ))
    };
    let answer = cameras("").json("simulate w.toml");
    assert!(number(&answer["streams"][0]["request_size"]) >= 1e6);
    assert!(streams(&answer).iter().all(keeps_its_promise));
    assert!(number(&answer["room"]["hard_bytes_per_s"]) > 0.0);
    assert!(
        cameras("")
            .ok("plan w.toml")
            .contains("room for one more stream of")
    );

    // In the small writes of a usual recorder, no guarantee is to be had for all of them.
    let small = "request_size = '64KiB'\nlayout = 'random'\n";
    let refused = refusal(&cameras(small));
    assert_eq!(refused["stream"], "camera-2");
    assert!(number(&refused["highest_quality"]) > 0.9);
    assert!(
        cameras(small)
            .fails(1, "plan w.toml")
            .contains("It would fit with")
    );
}

#[test]
fn the_first_track_that_does_not_fit_is_refused_and_the_others_never_drop_out() {
    let tracks = |count: usize| {
        with_workload(&format!(
            "disk.model = 'hdd-7200'\nbest_effort = {{}}\n[[stream]]\nname = 'track'\ncount = {count}\n\
             bandwidth = '288 kB/s'\nperiod = '2s'\nrequest_size = '1MiB'\nlayout = 'random'"
        ))
    };
    let first = refusal(&tracks(200))["stream"].as_str().unwrap().to_owned();
    let fitting = first
        .strip_prefix("track-")
        .unwrap()
        .parse::<usize>()
        .unwrap()
        - 1;
    assert_eq!(refusal(&tracks(fitting + 1))["stream"], first);

    let rig = tracks(fitting);
    let worst = disk_model::Model::Hdd7200.worst_case(units::Bytes::mib(1));
    assert_eq!(fitting as u128, 2_000_000_000 / worst.as_nanos() - 1);
    let answer = rig.json("simulate w.toml --seconds 600");
    assert!(streams(&answer).iter().all(|track| track["done"] == 300));
}

#[test]
fn the_same_load_hurts_streams_without_guarantees() {
    let rig = with_workload(MIXED);
    assert!(
        streams(&rig.json("simulate w.toml"))
            .iter()
            .all(keeps_its_promise)
    );
    let without = rig.json("simulate w.toml --scheduler none");
    assert!(number(&without["streams"][0]["achieved_quality"]) < 0.95);
    assert!(
        rig.ok("simulate w.toml --scheduler none")
            .contains("below its promise")
    );
}

#[test]
fn a_seed_gives_the_same_run_and_options_another() {
    let rig = with_workload(MIXED);
    let run = |options| {
        rig.json(&format!("simulate w.toml --seconds 10 {options}"))["bytes_per_s"].clone()
    };
    assert_eq!(run("--seed 5"), run("--seed 5"));
    for option in [
        "--seed 5",
        "--policy fifo",
        "--prepare",
        "--surplus drop",
        "--actual-layout linear",
    ] {
        assert_ne!(run(option), run(""), "{option}");
    }
}

#[test]
fn both_methods_plan_alike_and_tell_of_a_shortened_period() {
    let rig = with_workload(MIXED);
    let (fast, literal) = (
        rig.json("plan w.toml"),
        rig.json("plan w.toml --method literal"),
    );
    for (fast, literal) in streams(&fast).iter().zip(streams(&literal)) {
        assert!(
            (number(&fast["reservation_ms"]) - number(&literal["reservation_ms"])).abs() < 1.001
        );
    }
    assert_eq!(fast["streams"][0]["period_ms"], 900.0);
    let rig = with_workload(&MIXED.replace("requests = 16,", "requests = 16, period = '1s',"));
    assert!(
        rig.ok("plan w.toml")
            .contains("sound is shortened from 300 ms to 250 ms")
    );
}

#[test]
fn a_report_is_one_page_that_names_every_stream() {
    let rig = with_workload(MIXED);
    rig.ok("simulate w.toml --seconds 5 --report run.html");
    let page = String::from_utf8(rig.read("run.html")).unwrap();
    assert!(
        ["<svg", "film", "camera-3", "sound"]
            .iter()
            .all(|part| page.contains(part))
    );
    assert!(
        rig.fails(1, "simulate w.toml --report no/such.html")
            .contains("no/such.html")
    );
    rig.fails(2, "simulate w.toml --report ./w.toml");
    assert_eq!(rig.read("w.toml"), MIXED.as_bytes());
}

#[test]
fn names_are_text_on_the_terminal_and_keep_the_columns_straight() {
    let names = MIXED.replace("film", r"\u001b[2J\u202e");
    let out = with_workload(&names.replace("sound", "音声")).ok("plan w.toml");
    assert!(out.contains("\n\\u{1b}[2J\\u{202e}  "), "{out}");
    assert!(out.contains(&format!("\n音声{:15}426", "")), "{out}");
}

#[test]
fn bad_input_is_told_from_a_refusal() {
    let rig = with_workload(MIXED);
    rig.write("times.txt", "2\n");
    for (arguments, cause) in [
        ("plan absent.toml", "absent.toml"),
        ("plan w.toml --method guess", "fast or literal"),
        ("simulate w.toml --seconds 0", "above 0"),
        ("simulate w.toml --policy best", "c-scan"),
        (
            "simulate w.toml --actual-samples times.txt --actual-layout random",
            "needs a drive model",
        ),
    ] {
        assert!(rig.fails(2, arguments).contains(cause), "{arguments}");
    }
}

#[test]
fn an_experiment_writes_its_page_and_its_plots() {
    let rig = Rig::default();
    rig.ok("experiments figure-6.5 --out docs");
    let page = String::from_utf8(rig.read("docs/thesis.md")).unwrap();
    assert!(page.contains("## Figure 6.5") && page.contains("(thesis/figure-6.5.svg)"));
    assert!(rig.read("docs/thesis/figure-6.5.svg").starts_with(b"<svg"));
    assert!(rig.fails(2, "experiments table-7").contains("table-6.9"));
}
