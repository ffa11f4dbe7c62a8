//! `drops demo`. The slowed disk keeps its own time, so a busy machine changes little.

use std::io::{BufRead, BufReader};
use std::process::{Command, Stdio};

use serde_json::Value;
use tempfile::TempDir;

use crate::rig::signal;

/// In memory if there is room. A host's busy disk can stall a write for longer than any worst case.
fn scratch() -> TempDir {
    let free = rustix::fs::statvfs("/dev/shm").map_or(0, |it| it.f_bavail * it.f_frsize);
    match free > 1 << 30 {
        true => tempfile::tempdir_in("/dev/shm").unwrap(),
        false => tempfile::tempdir().unwrap(),
    }
}

fn demo(scratch: &TempDir, arguments: &str) -> Command {
    let mut command = Command::new(env!("CARGO_BIN_EXE_drops"));
    command.arg("demo").args(arguments.split(' '));
    command.env("TMPDIR", scratch.path()).current_dir(scratch);
    command
}

fn is_empty(scratch: &TempDir) -> bool {
    scratch.path().read_dir().unwrap().next().is_none()
}

/// For each stream, by how much it is above its promise.
fn margins(run: &Value) -> Vec<f64> {
    let margin = |stream: &Value| {
        assert!(stream["due"].as_u64().unwrap() > 0);
        stream["achieved_quality"].as_f64().unwrap() - stream["quality"].as_f64().unwrap()
    };
    run["streams"]
        .as_array()
        .unwrap()
        .iter()
        .map(margin)
        .collect()
}

#[test]
fn the_load_that_hurts_streams_without_guarantees_costs_them_no_promise() {
    let scratch = scratch();
    let output = demo(&scratch, "--seconds 6 --json")
        .stderr(Stdio::inherit())
        .output()
        .unwrap();
    let results: Value = serde_json::from_slice(&output.stdout).unwrap();
    let [with, without] = ["guaranteed", "unguaranteed"].map(|run| &results[run]);

    assert!(
        margins(with).iter().all(|&margin| margin >= 0.0),
        "{with:#}"
    );
    assert!(
        margins(without)
            .iter()
            .filter(|&&margin| margin < -0.05)
            .count()
            >= 3,
        "{without:#}"
    );
    for run in [with, without] {
        assert_eq!(run["wrong_bytes"], 0);
        assert!(run["best_effort"]["bytes_per_s"].as_u64().unwrap() > 0);
    }
    assert_eq!(results["refusal"]["stream"], "one too many");
    assert!(output.status.success() && is_empty(&scratch));
}

#[test]
fn an_interrupted_demo_leaves_nothing_behind() {
    let scratch = scratch();
    let mut demo = demo(&scratch, "--seconds 60")
        .stderr(Stdio::piped())
        .spawn()
        .unwrap();
    let mut lines = BufReader::new(demo.stderr.take().unwrap())
        .lines()
        .map(Result::unwrap);
    assert!(lines.any(|line| line.starts_with("With guarantees")));
    signal("INT", demo.id());

    // The services share standard error, so its end shows that they have gone too.
    assert_eq!(lines.last().as_deref(), Some("drops: interrupted"));
    assert_eq!(demo.wait().unwrap().code(), Some(1));
    assert!(is_empty(&scratch));
}
