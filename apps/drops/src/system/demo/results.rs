//! The demo's results: promised against achieved.

use serde_json::{Value, json};
use stream_demo::{Report, StreamReport};
use units::{Bytes, milliseconds, show_duration};

use crate::failure::Outcome;
use crate::system::status::stream_json;
use crate::table::{self, Table};

pub fn percent(share: f64) -> String {
    // Rounded down, so that 100 % means all.
    format!("{:.1}%", (share * 1000.0).floor() / 10.0)
}

pub fn print(guaranteed: &Report, unguaranteed: &Report) {
    let verdict = |stream: &StreamReport| {
        let word = if stream.promise_kept() {
            "  kept"
        } else {
            "broken"
        };
        format!("{} {word}", percent(stream.account.achieved_quality()))
    };
    let mut table = Table::new(&[
        "stream",
        "",
        "bandwidth",
        "promised",
        "with guarantees",
        "without",
    ]);
    for (with, without) in guaranteed.streams.iter().zip(&unguaranteed.streams) {
        let grant = with.grant;
        let (bandwidth, verdicts) = (grant.bandwidth(), [with, without].map(verdict));
        table.row(&[
            &with.name,
            &grant.direction,
            &bandwidth,
            &grant.quality,
            &verdicts[0],
            &verdicts[1],
        ]);
    }
    let loads = [&guaranteed.load, &unguaranteed.load];
    table.row(&[
        &"greedy readers",
        &"read",
        &"",
        &"",
        &loads[0].bandwidth,
        &loads[1].bandwidth,
    ]);
    let waits = loads.map(|load| show_duration(load.p99));
    table.row(&[&"  99% served in", &"", &"", &"", &waits[0], &waits[1]]);
    println!("\n{table}");

    let (bandwidth, refusal) = &guaranteed.too_many;
    println!("One more hard stream asked for {bandwidth}:\n  {refusal}.\n");
    let reports = [guaranteed, unguaranteed];
    let streams = reports.iter().flat_map(|report| &report.streams);
    let checked: Bytes = streams.map(|stream| stream.checked).sum();
    match reports.iter().map(|report| report.wrong_bytes()).sum() {
        Bytes::ZERO => {
            println!("Every byte was right: {checked} of streams, and all that the readers read.")
        }
        wrong => println!("FAILED: {wrong} did not match what had been written."),
    }
}

pub fn print_json(guaranteed: &Report, unguaranteed: &Report) -> Outcome {
    let (bandwidth, refusal) = &guaranteed.too_many;
    table::print_json(&json!({
        "guaranteed": run_json(guaranteed),
        "unguaranteed": run_json(unguaranteed),
        "refusal": {
            "stream": refusal.stream,
            "reason": refusal.reason,
            "asked_bytes_per_s": bandwidth,
            "highest_bytes_per_s": refusal.bandwidth,
            "highest_quality": refusal.quality,
        },
    }))
}

fn run_json(report: &Report) -> Value {
    let stream = |stream: &StreamReport| stream_json(&stream.name, &stream.grant, &stream.account);
    json!({
        "streams": report.streams.iter().map(stream).collect::<Value>(),
        "best_effort": {
            "bytes_per_s": report.load.bandwidth,
            "p50_ms": milliseconds(report.load.p50),
            "p99_ms": milliseconds(report.load.p99),
            "max_ms": milliseconds(report.load.max),
        },
        "wrong_bytes": report.wrong_bytes(),
    })
}
