//! Service times from fio: its latency log, and its JSON summary.

use std::time::Duration;

use serde_json::Value;

use crate::Result;
use crate::samples::plausible;
use crate::source::{Row, Source};

/// How many times stand for a summary's percentiles: enough to show the 99.99th.
const TIMES_FROM_PERCENTILES: f64 = 10_000.0;
const TRIM: u64 = 2;

/// A line of a log: `time in ms, latency, direction, size`, and perhaps an offset and a priority.
pub(crate) struct LogEntry {
    at_ms: u64,
    latency: u64,
    direction: u64,
    size: u64,
}

pub(crate) fn log_entry(row: Row<'_>) -> Option<LogEntry> {
    let cells = row.text.split([',', ';', '\t']);
    let mut cells = cells.map(|cell| cell.trim_matches([' ', '"']).parse().ok());
    let mut next = || cells.next()?;
    Some(LogEntry {
        at_ms: next()?,
        latency: next()?,
        direction: next().filter(|direction| *direction <= TRIM)?,
        size: next()?,
    })
}

pub(crate) fn from_log<'a>(
    source: &Source,
    rows: impl Iterator<Item = Row<'a>>,
) -> Result<Vec<Duration>> {
    // All of fio's logs look alike, and only their names say what they hold.
    let name = source
        .path
        .file_name()
        .unwrap_or_default()
        .to_string_lossy();
    if ["_bw.", "_iops.", "_slat."]
        .iter()
        .any(|kind| name.contains(kind))
    {
        return Err(source.error("by its name, fio logged no service times here; use the _lat log"));
    }
    let (mut times, mut first_ms, mut last_ms) = (Vec::new(), u64::MAX, 0);
    for row in rows {
        let fault = |message: &str| source.error_on(row.line, message);
        let entry = log_entry(row).ok_or_else(|| {
            fault("the lines before are a fio log, and this one is not; it needs a time, a latency, a direction and a size")
        })?;
        if entry.size == 0 {
            return Err(fault(
                "this log holds averages, which hide the slow requests; run fio without log_avg_msec",
            ));
        }
        (first_ms, last_ms) = (first_ms.min(entry.at_ms), last_ms.max(entry.at_ms));
        if entry.direction != TRIM {
            times.push(plausible(entry.latency as f64).map_err(|message| fault(&message))?);
        }
    }
    if times.is_empty() {
        return Err(source.error("it logs only trims; log reads or writes"));
    }

    // fio 2 logged microseconds. Taken as nanoseconds, they fill a thousandth of the run.
    let busy = times.iter().sum::<Duration>();
    let run = Duration::from_millis(last_ms - first_ms);
    if busy < run / 500 && busy.as_secs_f64() / (times.len() as f64) < 50e-6 {
        return Err(source.error(
            "its latencies may be microseconds (fio 2) or nanoseconds (fio 3); \
             measure with fio 3 and no rate limit, or give a list of milliseconds",
        ));
    }
    Ok(times)
}

/// Where the JSON begins, if there is any. fio prints its warnings in front of it.
pub(crate) fn json_start(source: &Source) -> Option<usize> {
    let start = source.text.find('{')?;
    let line_so_far = source.text[..start].rsplit('\n').next()?;
    line_so_far.trim().is_empty().then_some(start)
}

/// Makes up times with the summary's distribution, in a fixed but shuffled order.
pub(crate) fn from_json(source: &Source, start: usize) -> Result<Vec<Duration>> {
    let mut values = serde_json::Deserializer::from_str(&source.text[start..]).into_iter();
    let summary: Value = values.next().unwrap_or(Ok(Value::Null)).map_err(|error| {
        let line = source.text[..start].matches('\n').count() + error.line();
        source.error_on(
            line,
            "the JSON is broken or cut short; run fio again with --output-format=json",
        )
    })?;
    let jobs = ["jobs", "client_stats"]
        .iter()
        .filter_map(|key| summary[key].as_array());
    let parts: Vec<_> = jobs
        .flatten()
        .flat_map(|job| [&job["read"], &job["write"], &job["mixed"]])
        .filter_map(|part| Some((part["total_ios"].as_f64().filter(|ios| *ios > 0.0)?, part)))
        .collect();
    let all_requests: f64 = parts.iter().map(|(requests, _)| requests).sum();

    let mut times = Vec::new();
    for (requests, part) in parts {
        let curve = percentiles(part).ok_or_else(|| {
            source
                .error("it has no latency percentiles; run fio without gtod_reduce or disable_clat")
        })?;
        let count = (TIMES_FROM_PERCENTILES * requests / all_requests).max(2.0) as u32;
        for index in 0..count {
            let percent = 100.0 * f64::from(index) / f64::from(count - 1);
            times.push(
                plausible(interpolate(&curve, percent)).map_err(|fault| source.error(fault))?,
            );
        }
    }
    if times.is_empty() {
        return Err(source.error(
            "it has no fio job that read or wrote; give the output of fio --output-format=json",
        ));
    }
    fastrand::Rng::with_seed(0).shuffle(&mut times);
    Ok(times)
}

/// Pairs of a percentage and the whole latency in nanoseconds, from 0 to 100.
fn percentiles(part: &Value) -> Option<Vec<(f64, f64)>> {
    let (suffix, nanos) = match part.get("lat_ns") {
        Some(_) => ("_ns", 1.0),
        None => ("", 1e3),
    };
    let [whole, submission, completion] =
        ["lat", "slat", "clat"].map(|kind| &part[format!("{kind}{suffix}")]);
    let (least, most) = (whole["min"].as_f64()?, whole["max"].as_f64()?);
    // By default the percentiles leave out the time that submitting took.
    let (table, extra) = match whole["percentile"].as_object() {
        Some(table) => (table, 0.0),
        None => (
            completion["percentile"].as_object()?,
            submission["mean"].as_f64().unwrap_or(0.0),
        ),
    };
    let mut curve: Vec<(f64, f64)> = table
        .iter()
        .filter_map(|(percent, time)| Some((percent.parse().ok()?, time.as_f64()?)))
        .filter(|(percent, _)| *percent > 0.0 && *percent < 100.0)
        .map(|(percent, time)| (percent, (time + extra).max(least).min(most)))
        .chain([(0.0, least), (100.0, most)])
        .map(|(percent, time)| (percent, time * nanos))
        .collect();
    curve.sort_by(|a, b| a.0.total_cmp(&b.0));
    Some(curve)
}

fn interpolate(curve: &[(f64, f64)], percent: f64) -> f64 {
    let above = curve.partition_point(|(at, _)| *at < percent).max(1);
    let ((from, low), (to, high)) = (curve[above - 1], curve[above]);
    low + (high - low) * (percent - from) / (to - from)
}
