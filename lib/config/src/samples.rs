//! Measured service times, in whichever of four formats the file's content shows.

use std::ops::RangeInclusive;
use std::path::Path;
use std::time::Duration;

use units::show_duration;

use crate::source::{Row, Source};
use crate::{Result, fio};

/// What a disk request can take. Anything else is a mistake in the unit or the column.
pub(crate) const SERVICE_TIMES: RangeInclusive<Duration> =
    Duration::from_nanos(100)..=Duration::from_secs(60);

/// Reads a list of milliseconds, a fio latency log, fio's JSON, or a DiskSim validation trace.
/// There is at least one time, and they are in an order that is fit to replay.
pub fn load_samples(path: &Path) -> Result<Vec<Duration>> {
    let source = Source::read(path)?;
    if let Some(start) = fio::json_start(&source) {
        return fio::from_json(&source, start);
    }
    let is_heading = |row: &Row<'_>| row.is_heading();
    let rows = source.rows().skip_while(is_heading);
    match rows.clone().next() {
        Some(first) if disksim_time(first).is_some() => from_disksim(&source, rows),
        Some(first) if fio::log_entry(first).is_some() => fio::from_log(&source, rows),
        Some(_) => from_list(&source, source.rows().take_while(is_heading).last(), rows),
        None => Err(source.error(
            "it has no service times; give a number of milliseconds a line, \
             a fio latency log, fio's JSON, or a DiskSim validation trace",
        )),
    }
}

/// `nanos` as a service time, if it can be one.
pub(crate) fn plausible(nanos: f64) -> std::result::Result<Duration, String> {
    let time = Duration::from_nanos(nanos.round() as u64);
    if SERVICE_TIMES.contains(&time) {
        return Ok(time);
    }
    Err(format!(
        "no disk takes {} for a request; check the unit, and keep to times from {} to {}",
        show_duration(time),
        show_duration(*SERVICE_TIMES.start()),
        show_duration(*SERVICE_TIMES.end()),
    ))
}

fn from_list<'a>(
    source: &Source,
    heading: Option<Row<'_>>,
    rows: impl Iterator<Item = Row<'a>> + Clone,
) -> Result<Vec<Duration>> {
    // Under a heading like "request,time", "1,25" is two cells and not one and a quarter.
    let names_columns = |row: &Row<'_>| row.text.contains(',') && !row.text.contains(", ");
    if let Some(heading) = heading.filter(names_columns)
        && rows.clone().all(|row| row.text.contains(','))
    {
        return Err(source.error_on(
            heading.line,
            "it has several columns; keep only that of the times",
        ));
    }
    let unit = source.unit(nanos_in).map_or(1e6, |(nanos, _)| nanos);
    // "1,250" alone may be either, but not beside "0,75".
    let has_decimal_comma =
        |row: Row<'_>| row.text.contains(',') && units::parse_number(row.text).is_ok();
    let decimal_commas = rows.clone().any(has_decimal_comma);
    let time = |row: Row<'_>| {
        let text = match decimal_commas {
            true => row.text.replacen(',', ".", 1),
            false => row.text.to_owned(),
        };
        plausible(match units::parse_number(&text) {
            Ok(number) => number * unit,
            Err(error) => units::parse_duration(&text)
                .map_err(|_| format!("{error}; each line holds one time, in milliseconds"))?
                .as_nanos() as f64,
        })
    };
    rows.map(|row| time(row).map_err(|fault| source.error_on(row.line, fault)))
        .collect()
}

/// No request takes minutes, so a heading like "Test day" names no unit.
fn nanos_in(unit: &str) -> Option<f64> {
    let one = units::parse_duration(&format!("1 {unit}")).ok()?;
    (one.as_secs() <= 1).then_some(one.as_nanos() as f64)
}

/// The service time in µs of a row like `R Hit 1975456 4 15362.0 56074.0`.
fn disksim_time(row: Row<'_>) -> Option<&str> {
    let words = row
        .text
        .split([' ', '\t', ';', '"'])
        .filter(|word| !word.is_empty());
    match words.collect::<Vec<_>>()[..] {
        ["R" | "W" | "r" | "w", _, block, _, time, _] if block.parse::<u64>().is_ok() => Some(time),
        _ => None,
    }
}

fn from_disksim<'a>(source: &Source, rows: impl Iterator<Item = Row<'a>>) -> Result<Vec<Duration>> {
    let time = |row| {
        let micros = disksim_time(row).ok_or(
            "the lines before are a DiskSim trace, and this one is not; \
             it needs R or W, a note, a block, sectors, a service time and an idle time",
        )?;
        plausible(units::parse_number(micros).map_err(|error| error.to_string())? * 1e3)
    };
    rows.map(|row| time(row).map_err(|fault| source.error_on(row.line, fault)))
        .collect()
}
