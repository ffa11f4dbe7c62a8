//! Plays and records streams on a running system, against a greedy load, and says how it went.

#![forbid(unsafe_code)]

use std::ops::ControlFlow;
use std::process::ExitCode;
use std::time::Duration;

use clap::Parser;
use dropsfs_api::{Demand, Dropsfs, Error, Result};
use platform::{Namespace, process};
use stream_demo::{LoadReport, Run, StreamReport, video};
use units::{Bandwidth, Bytes, Direction, Quality, show_duration};

/// Twice dropsfs's usual cache, so that the load reaches the disk.
const SOURCE_SIZE: Bytes = Bytes::mib(128);

/// Guaranteed streams against a greedy load, on a running DROPS system
#[derive(Parser)]
#[command(
    version,
    after_help = "Exit status: 0 if every promise was kept, 1 if not, 2 for bad input."
)]
struct Options {
    /// How long each of the two parts runs
    #[arg(long, value_name = "N", default_value_t = 10, value_parser = clap::value_parser!(u64).range(1..=3600))]
    seconds: u64,
    /// The bandwidth of each stream
    #[arg(long, value_name = "B", default_value = "1MiB/s")]
    bandwidth: Bandwidth,
    /// The greedy readers
    #[arg(long, value_name = "N", default_value_t = 6, value_parser = clap::value_parser!(u32).range(..=256))]
    readers: u32,
    /// The directory for its files
    #[arg(
        long,
        value_name = "dropsfs:/PATH",
        default_value = "dropsfs:/stream-demo"
    )]
    folder: String,
    /// Leave the recording and the file that is played on the volume
    #[arg(long)]
    keep: bool,
}

fn main() -> ExitCode {
    let options = Options::parse();
    process::catch_stop_signals();
    match demonstrate(&Dropsfs::new(&Namespace::from_env()), &options) {
        Ok(_) if process::stop_requested() => eprintln!("stream-demo: interrupted"),
        Ok(true) => {
            println!("Every promise was kept, and every byte is right.");
            return ExitCode::SUCCESS;
        }
        Ok(false) => println!("FAILED: a promise was broken, or a byte is wrong."),
        Err(error) => {
            eprintln!("stream-demo: {error}");
            if let Error::Invalid(_) = error {
                return ExitCode::from(2);
            }
        }
    }
    ExitCode::FAILURE
}

fn demonstrate(dropsfs: &Dropsfs, options: &Options) -> Result<bool> {
    let stream = |name, direction| Demand::new(name, direction, options.bandwidth);
    let mut soft = stream("soft", Direction::Read);
    soft.quality = Quality::new(0.95).expect("it is a share");
    soft.request_size = Some(Bytes::kib(64));
    let run = Run {
        folder: options.folder.clone(),
        streams: vec![
            stream("hard", Direction::Read),
            soft,
            stream("recording", Direction::Write),
        ],
        readers: options.readers,
        source_size: SOURCE_SIZE.min(Bytes(dropsfs.status()?.free.0 / 3)),
        length: Duration::from_secs(options.seconds),
    };
    let outcome = both_parts(dropsfs, &run);
    let cleaned = if options.keep {
        Ok(())
    } else {
        run.clean_up(dropsfs)
    };
    outcome.and_then(|is_good| cleaned.map(|()| is_good))
}

fn both_parts(dropsfs: &Dropsfs, run: &Run) -> Result<bool> {
    println!(
        "Writing {} of test data to {}.",
        run.source_size,
        run.source()
    );
    run.prepare(dropsfs, |_| unless_interrupted())?;
    if process::stop_requested() {
        return Ok(false);
    }

    let length = show_duration(run.length);
    println!(
        "\nTwo playbacks and a recording, beside {} greedy readers, for {length}:",
        run.readers
    );
    let report = run.perform(dropsfs, |_| unless_interrupted())?;
    let streams_are_good = show(&report.streams, &report.load);
    // A client that falls behind asks for less, so its quality alone would not show it.
    let mut pairs = run.streams.iter().zip(&report.streams);
    let is_whole = pairs.all(|(asked, got)| got.checked >= asked.bandwidth.over(run.length));
    if !is_whole {
        println!("  A stream has moved less than it asked for.");
    }
    let (bandwidth, refusal) = &report.too_many;
    println!("  A further {bandwidth} was asked for, and {refusal}.");
    if process::stop_requested() {
        return Ok(false);
    }

    println!(
        "\nA video split by frame type, whose substreams start on the same period, for {length}:"
    );
    let video = video::play(dropsfs, run, unless_interrupted)?;
    let video_is_good = show(&video.substreams, &video.load);
    println!(
        "  {} of {} frames can be decoded.\n",
        video.decodable, video.frames
    );
    Ok(streams_are_good && is_whole && video_is_good)
}

fn unless_interrupted() -> ControlFlow<()> {
    match process::stop_requested() {
        true => ControlFlow::Break(()),
        false => ControlFlow::Continue(()),
    }
}

/// Prints promised against achieved, and says whether all is well.
fn show(streams: &[StreamReport], load: &LoadReport) -> bool {
    let row = |[
        name,
        bandwidth,
        promised,
        achieved,
        on_time,
        gaps,
        checked,
        wrong,
    ]: [String; 8]| {
        println!(
            "  {name:<9} {bandwidth:>11} {promised:>8} {achieved:>8} {on_time:>10} {gaps:>4} {checked:>10} {wrong:>5}"
        );
    };
    row([
        "stream",
        "bandwidth",
        "promised",
        "achieved",
        "on time",
        "gaps",
        "checked",
        "wrong",
    ]
    .map(String::from));
    for StreamReport {
        name,
        grant,
        account,
        checked,
        wrong,
    } in streams
    {
        row([
            name.clone(),
            grant.bandwidth().to_string(),
            grant.quality.to_string(),
            format!("{:.1}%", 100.0 * account.achieved_quality()),
            format!("{}/{}", account.done, account.due),
            account.gaps.to_string(),
            checked.to_string(),
            wrong.to_string(),
        ]);
    }
    let [p50, p99, max] = [load.p50, load.p99, load.max].map(show_duration);
    println!(
        "  The readers got {}, {} of it wrong: median {p50}, 99% within {p99}, longest {max}.",
        load.bandwidth, load.wrong
    );
    let is_good = |stream: &StreamReport| stream.promise_kept() && stream.wrong == Bytes::ZERO;
    streams.iter().all(is_good) && load.wrong == Bytes::ZERO
}
