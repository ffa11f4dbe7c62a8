//! A profile as a file: TOML with a version, which people can read and amend.

use std::fmt::{self, Write};
use std::path::Path;
use std::time::Duration;

use disk_model::{Geometry, SECTOR, Zone};
use profile::{Profile, Timing};
use units::{Bytes, Direction, milliseconds, show_duration};

use crate::Result;
use crate::samples::{SERVICE_TIMES, plausible};
use crate::section::{self, Section, Value};
use crate::source::Source;
use crate::workload::request_size;

const VERSION: u64 = 1;
const LARGEST_DISK: Bytes = Bytes(1 << 60);

pub fn load_profile(path: &Path) -> Result<Profile> {
    parse_profile(Source::read(path)?)
}

pub(crate) fn parse_profile(source: Source) -> Result<Profile> {
    section::parse(source, |file| {
        let version = file.get("profile_version").ok_or_else(|| {
            file.error(
                "is no profile, for it has no profile_version; make one with drops calibrate",
            )
        })?;
        if version.count(1..=u32::MAX.into())? != VERSION {
            return Err(version.error(format!(
                "this release reads version {VERSION}; update DROPS, or run drops calibrate again"
            )));
        }
        file.only(&["profile_version", "capacity", "geometry", "timing"])?;

        let mut timings: Vec<Timing> = Vec::new();
        for section in file.sections("timing")? {
            let new = read_timing(&section)?;
            if timings
                .iter()
                .any(|old| (old.size, old.direction) == (new.size, new.direction))
            {
                return Err(section.error("repeats a size and a direction; keep one"));
            }
            timings.push(new);
        }
        if !timings
            .iter()
            .any(|timing| timing.direction == Direction::Read)
        {
            return Err(file.error("has no [[timing]] for reads; run drops calibrate again"));
        }
        Ok(Profile {
            capacity: file
                .required("capacity", "\"4 TB\"")?
                .size(SECTOR..=LARGEST_DISK)?,
            geometry: file
                .section("geometry")?
                .as_ref()
                .map(read_geometry)
                .transpose()?,
            timings,
        })
    })
}

fn read_timing(section: &Section<'_>) -> Result<Timing> {
    section.only(&["request_size", "direction", "worst_case", "samples_ms"])?;
    let samples = times(section.required("samples_ms", "[4.1, 7.9]")?, 1)?;
    let stated = section.required("worst_case", "\"30ms\"")?;
    let worst_case = stated.duration(SERVICE_TIMES)?;
    if let Some(longest) = samples
        .iter()
        .max()
        .filter(|longest| **longest > worst_case)
    {
        let longest = show_duration(*longest);
        return Err(stated.error(format!("it is below the samples; use at least {longest}")));
    }
    Ok(Timing {
        size: request_size(section.required("request_size", "\"64KiB\"")?)?,
        direction: section.required("direction", "\"read\"")?.direction()?,
        worst_case,
        samples,
    })
}

fn read_geometry(section: &Section<'_>) -> Result<Geometry> {
    section.only(&[
        "rotation",
        "overhead",
        "write_settle",
        "read_ahead",
        "buffer_time_per_mib",
        "seek_ms",
        "zone",
    ])?;
    let second = Duration::from_secs(1);
    let time = |key| {
        section
            .required(key, "\"1ms\"")?
            .duration(Duration::ZERO..=second)
    };
    let curve = section.required("seek_ms", "[0.9, 6.5, 16.0]")?;
    let seek = times(curve, 2)?;
    if !seek.is_sorted() {
        return Err(curve.error("a longer seek cannot be faster; list the times in rising order"));
    }
    let zones = section.sections("zone")?;
    let zones = zones.iter().map(read_zone).collect::<Result<Vec<_>>>()?;
    let sectors: u128 = zones.iter().map(|zone| u128::from(zone.sectors)).sum();
    if !(1..=(LARGEST_DISK.0 / SECTOR.0).into()).contains(&sectors) {
        return Err(section.error("needs zones that add up to a disk; run drops calibrate again"));
    }
    Ok(Geometry {
        rotation: section
            .required("rotation", "\"8.333ms\"")?
            .duration(second / 1000..=second)?,
        overhead: time("overhead")?,
        seek,
        write_settle: time("write_settle")?,
        read_ahead: time("read_ahead")?,
        buffer_time_per_mib: time("buffer_time_per_mib")?,
        zones,
    })
}

fn read_zone(section: &Section<'_>) -> Result<Zone> {
    section.only(&[
        "sectors",
        "sectors_per_track",
        "tracks_per_cylinder",
        "first_head",
        "angle",
        "track_skew",
        "cylinder_skew",
    ])?;
    let count = |key, most: u64| section.required(key, "8")?.count(1..=most);
    let turns = |key| section.required(key, "0.25")?.number(0.0..=1.0);
    let heads = count("tracks_per_cylinder", u32::MAX.into())?;
    Ok(Zone {
        sectors: count("sectors", LARGEST_DISK.0 / SECTOR.0)?,
        sectors_per_track: count("sectors_per_track", u32::MAX.into())? as u32,
        tracks_per_cylinder: heads as u32,
        first_head: section.required("first_head", "0")?.count(0..=heads - 1)? as u32,
        angle: turns("angle")?,
        track_skew: turns("track_skew")?,
        cylinder_skew: turns("cylinder_skew")?,
    })
}

/// A list of milliseconds.
fn times(list: Value<'_>, at_least: usize) -> Result<Vec<Duration>> {
    let items = list.items()?;
    if items.len() < at_least {
        return Err(list.error(format!("it is too short; list at least {at_least}")));
    }
    let time = |item: Value<'_>| {
        plausible(item.number(0.0..=f64::MAX)? * 1e6).map_err(|fault| item.error(fault))
    };
    items.into_iter().map(time).collect()
}

/// The text that [`load_profile`] reads back as `profile`.
pub fn profile_text(profile: &Profile) -> String {
    let mut text = String::new();
    write_profile(&mut text, profile).expect("a string takes any text");
    text
}

fn write_profile(out: &mut String, profile: &Profile) -> fmt::Result {
    writeln!(
        out,
        "# A disk of {}, as drops calibrate measured it.",
        profile.capacity
    )?;
    writeln!(out, "profile_version = {VERSION}")?;
    writeln!(out, "capacity = {}", profile.capacity.0)?;
    if let Some(geometry) = &profile.geometry {
        write_geometry(out, geometry)?;
    }
    for timing in &profile.timings {
        writeln!(out, "\n[[timing]]")?;
        writeln!(out, "request_size = {}", timing.size.0)?;
        writeln!(out, "direction = \"{}\"", timing.direction)?;
        write_time(out, "worst_case", timing.worst_case)?;
        write_times(out, "samples_ms", &timing.samples)?;
    }
    Ok(())
}

fn write_geometry(out: &mut String, geometry: &Geometry) -> fmt::Result {
    writeln!(out, "\n[geometry]")?;
    write_time(out, "rotation", geometry.rotation)?;
    write_time(out, "overhead", geometry.overhead)?;
    write_time(out, "write_settle", geometry.write_settle)?;
    write_time(out, "read_ahead", geometry.read_ahead)?;
    write_time(out, "buffer_time_per_mib", geometry.buffer_time_per_mib)?;
    write_times(out, "seek_ms", &geometry.seek)?;
    for zone in &geometry.zones {
        writeln!(out, "\n[[geometry.zone]]")?;
        writeln!(out, "sectors = {}", zone.sectors)?;
        writeln!(out, "sectors_per_track = {}", zone.sectors_per_track)?;
        writeln!(out, "tracks_per_cylinder = {}", zone.tracks_per_cylinder)?;
        writeln!(out, "first_head = {}", zone.first_head)?;
        writeln!(out, "angle = {}", zone.angle)?;
        writeln!(out, "track_skew = {}", zone.track_skew)?;
        writeln!(out, "cylinder_skew = {}", zone.cylinder_skew)?;
    }
    Ok(())
}

fn write_time(out: &mut String, key: &str, time: Duration) -> fmt::Result {
    writeln!(out, "{key} = \"{}ms\"", milliseconds(time))
}

fn write_times(out: &mut String, key: &str, times: &[Duration]) -> fmt::Result {
    writeln!(out, "{key} = [")?;
    for line in times.chunks(8) {
        let line: Vec<_> = line
            .iter()
            .map(|time| milliseconds(*time).to_string())
            .collect();
        writeln!(out, "    {},", line.join(", "))?;
    }
    writeln!(out, "]")
}
