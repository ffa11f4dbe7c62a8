//! `drops calibrate`.

use std::io::ErrorKind;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::time::Duration;

use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};
use platform::{Access, Caching, RawDisk};
use profile::{Calibration, RealDisk, Stage, Timing, Writes};
use serde_json::json;
use units::{Bandwidth, Direction, milliseconds, show_duration};

use crate::failure::{Failure, Outcome};
use crate::table::{Table, print_json};

#[derive(clap::Args)]
pub struct Calibrate {
    /// A block device, a disk scheme or an image, which nothing else is using
    device: PathBuf,
    /// The file to write the profile to
    #[arg(short, long, value_name = "PROFILE")]
    output: PathBuf,
    /// Time writes too, by putting back the bytes that are there
    #[arg(long)]
    writes: bool,
    /// Print one JSON object
    #[arg(long)]
    json: bool,
}

impl Calibrate {
    pub fn run(self) -> Outcome {
        let (access, writes) = match self.writes {
            true => (Access::Exclusive, Writes::PutBack),
            false => (Access::Read, Writes::Never),
        };
        let cannot_measure = |error: std::io::Error| {
            let message = format!("cannot measure {}: {error}", self.device.display());
            match error.kind() {
                ErrorKind::NotFound | ErrorKind::InvalidInput => Failure::bad_input(message),
                _ => Failure::failed(message),
            }
        };
        let disk = RawDisk::open(&self.device, access, Caching::Bypass).map_err(cannot_measure)?;
        check_output(&self.output)?;

        let mut device = RealDisk::new(&disk)?;
        let warnings = device.warnings();
        let warnings = warnings.iter().map(ToString::to_string);
        let warnings: Vec<_> = warnings.chain(holes(&self.device)).collect();
        for warning in &warnings {
            eprintln!("drops: warning: {warning}");
        }

        let calibration = profile::calibrate(&mut device, writes, &mut progress_bar());
        let calibration = calibration.map_err(cannot_measure)?;
        std::fs::write(&self.output, config::profile_text(&calibration.profile)).map_err(
            |error| Failure::failed(format!("cannot write {}: {error}", self.output.display())),
        )?;

        if self.json {
            return print_json(&summary(&calibration, &warnings));
        }
        describe(&calibration);
        println!("The profile is in {}.", self.output.display());
        Ok(())
    }
}

/// Refuses now what would fail, or do harm, after minutes of measuring.
fn check_output(path: &Path) -> Outcome {
    let refuse = |cause: String| {
        Failure::bad_input(format!(
            "cannot write the profile to {}: {cause}",
            path.display()
        ))
    };
    let Ok(existing) = path.metadata() else {
        std::fs::File::create_new(path).map_err(|error| refuse(error.to_string()))?;
        return Ok(std::fs::remove_file(path)?);
    };
    match existing.is_file() && (existing.len() == 0 || config::load_profile(path).is_ok()) {
        true => Ok(()),
        false => Err(refuse(
            "it exists and is no profile; name another file".into(),
        )),
    }
}

/// A warning, if `path` is a file of which much was never written.
fn holes(path: &Path) -> Option<String> {
    let file = path.metadata().ok().filter(|metadata| metadata.is_file())?;
    let stored = (file.blocks() * 512) as f64 / file.len() as f64;
    (stored < 0.9).then(|| {
        format!(
            "{:.0}% of this file is holes, and reading a hole takes no disk time; \
             fill it with data first",
            100.0 * (1.0 - stored)
        )
    })
}

/// A bar that goes through each stage in turn, and is gone when the closure is dropped.
fn progress_bar() -> impl FnMut(Stage, f64) {
    const STEPS: u64 = 1000;
    let style = ProgressStyle::with_template("{msg:14} {wide_bar} {percent:>3}% {elapsed:>4}");
    let bar = ProgressBar::new(STEPS)
        .with_style(style.expect("the template is right"))
        .with_finish(ProgressFinish::AndClear);
    let mut shown = None;
    move |stage, done| {
        if shown.replace(stage) != Some(stage) {
            bar.set_message(stage.to_string());
        }
        bar.set_position((done * STEPS as f64) as u64);
    }
}

fn describe(calibration: &Calibration) {
    let profile = &calibration.profile;
    let turning = calibration
        .rotation
        .map(|turn| format!(", {:.0} rpm", 60.0 / turn.as_secs_f64()));
    println!("{}{}", profile.capacity, turning.unwrap_or_default());
    if let Some(geometry) = &profile.geometry {
        let (zones, seek) = (geometry.zones.len(), &geometry.seek);
        let [shortest, longest] = [seek[0], seek[seek.len() - 1]].map(show_duration);
        println!("{zones} zones, seeks from {shortest} to {longest}: SATF can be used.");
    }
    if let Some(why) = calibration.no_geometry {
        println!("No geometry was found: {why}.");
        println!("Guarantees hold all the same, with a simpler policy than SATF.");
    }

    let mut table = Table::new(&["request", "mean", "longest", "worst case", "at random"]);
    for timing in &profile.timings {
        table.row(&[
            &format!("{} {}", timing.direction, timing.size),
            &show_duration(mean(timing)),
            &show_duration(longest(timing)),
            &show_duration(timing.worst_case),
            &Bandwidth::of(timing.size, mean(timing)),
        ]);
    }
    println!("\n{table}");
    if profile
        .timings
        .iter()
        .all(|timing| timing.direction == Direction::Read)
    {
        println!("Writes are taken to be like reads; --writes measures them.");
    }
}

fn summary(calibration: &Calibration, warnings: &[String]) -> serde_json::Value {
    let timing = |timing: &Timing| {
        json!({
            "request_size": timing.size,
            "direction": timing.direction,
            "mean_ms": milliseconds(mean(timing)),
            "max_ms": milliseconds(longest(timing)),
            "worst_case_ms": milliseconds(timing.worst_case),
        })
    };
    json!({
        "capacity": calibration.profile.capacity,
        "rotation_ms": calibration.rotation.map(milliseconds),
        "no_geometry": calibration.no_geometry.map(|why| why.to_string()),
        "timings": calibration.profile.timings.iter().map(timing).collect::<Vec<_>>(),
        "warnings": warnings,
    })
}

fn mean(timing: &Timing) -> Duration {
    timing.samples.iter().sum::<Duration>() / timing.samples.len() as u32
}

fn longest(timing: &Timing) -> Duration {
    timing.samples.iter().copied().max().unwrap_or_default()
}
