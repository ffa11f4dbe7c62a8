//! `drops demo`: the same streams and load on the real services, with guarantees and without.

mod progress;
mod results;

use std::sync::Arc;
use std::time::Duration;

use dropsfs_api::{Demand, Dropsfs, OnMiss};
use ext2::{FileDevice, FormatOptions};
use platform::{Namespace, process};
use stream_demo::{Report, Run};
use units::{Bytes, Direction};

use super::service::Deployment;
use super::supervisor::Supervisor;
use crate::failure::{Failure, Outcome};
use progress::Progress;

const MODEL: &str = "ultrastar-36z15";
/// Each waits for one read at a time, so this is the depth of their queue.
const READERS: u32 = 256;
const PERIOD: Duration = Duration::from_millis(500);
/// Many times the cache, so that the readers reach the disk.
const SOURCE_SIZE: Bytes = Bytes::mib(96);
const CACHE: Bytes = Bytes::mib(8);

/// Name, direction, bandwidth, quality and request size in KiB.
const STREAMS: [(&str, Direction, &str, &str, u64); 6] = [
    ("film", Direction::Read, "2 MiB/s", "100%", 256),
    ("camera", Direction::Write, "1 MiB/s", "100%", 256),
    ("video-1", Direction::Read, "3 MiB/s", "98%", 64),
    ("video-2", Direction::Read, "3 MiB/s", "95%", 64),
    ("video-3", Direction::Read, "3 MiB/s", "90%", 64),
    ("preview", Direction::Read, "1 MiB/s", "80%", 64),
];

#[derive(clap::Args)]
pub struct Demo {
    /// How long each of the two runs lasts
    #[arg(long, value_name = "N", default_value_t = 15)]
    #[arg(value_parser = clap::value_parser!(u64).range(1..=600))]
    seconds: u64,
    /// Print one JSON object
    #[arg(long)]
    json: bool,
}

impl Demo {
    pub fn run(self) -> Outcome {
        process::catch_stop_signals();
        let run = Run {
            folder: "dropsfs:/demo".into(),
            streams: STREAMS.into_iter().map(demand).collect::<Outcome<_>>()?,
            readers: READERS,
            source_size: SOURCE_SIZE,
            length: Duration::from_secs(self.seconds),
        };
        let [guaranteed, unguaranteed] = Scratch::new(&run)?.run_both(&run)?;

        process::end_quietly_on_closed_pipe();
        match self.json {
            true => results::print_json(&guaranteed, &unguaranteed)?,
            false => results::print(&guaranteed, &unguaranteed),
        }
        let is_right = guaranteed.wrong_bytes() + unguaranteed.wrong_bytes() == Bytes::ZERO;
        match is_right
            && guaranteed
                .streams
                .iter()
                .all(|stream| stream.promise_kept())
        {
            true => Ok(()),
            false => Err(Failure::already_shown()),
        }
    }
}

fn demand(
    (name, direction, bandwidth, quality, kib): (&str, Direction, &str, &str, u64),
) -> Outcome<Demand> {
    let mut demand = Demand::new(name, direction, bandwidth.parse()?);
    demand.quality = quality.parse()?;
    demand.request_size = Some(Bytes::kib(kib));
    demand.period = Some(PERIOD);
    // A stream that waited for what it had missed would ask for less, and so hide its losses.
    demand.on_miss = Some(OnMiss::Gap);
    Ok(demand)
}

/// A folder with an image and a system's sockets. It is gone when this is dropped.
struct Scratch(tempfile::TempDir);

impl Scratch {
    fn new(run: &Run) -> Outcome<Self> {
        let folder = tempfile::Builder::new().prefix("drops-demo-").tempdir();
        let folder =
            folder.map_err(|error| Failure::failed(format!("no scratch folder: {error}")))?;
        let streams = run
            .streams
            .iter()
            .map(|demand| demand.bandwidth.over(run.length));
        let size = (run.source_size + streams.sum()) * 2;

        let image = std::fs::File::create_new(folder.path().join("disk.img"))?;
        image.set_len(size.round_up(Bytes::mib(256)).0)?;
        let options = FormatOptions {
            is_zeroed: true,
            owner: (process::uid(), 0),
            ..FormatOptions::default()
        };
        ext2::format(Arc::new(FileDevice::new(image)?), &options)?;
        Ok(Self(folder))
    }

    fn run_both(self, run: &Run) -> Outcome<[Report; 2]> {
        eprintln!(
            "Streams and {READERS} greedy readers share an image that is slowed to a model of an \
             IBM Ultrastar 36Z15."
        );
        let guaranteed = self.with_services("drops", |dropsfs| {
            let progress = Progress::of_step("Writing test data");
            run.prepare(dropsfs, |done| progress.show_share(done))?;
            drop(progress);
            perform(run, dropsfs, "With guarantees")
        })?;
        let unguaranteed = self.with_services("none", |dropsfs| {
            perform(run, dropsfs, "Without guarantees")
        })?;
        Ok([guaranteed, unguaranteed])
    }

    fn with_services<T>(
        &self,
        scheduler: &str,
        action: impl FnOnce(&Dropsfs) -> Outcome<T>,
    ) -> Outcome<T> {
        let (file, cache) = (self.0.path().join("system.toml"), CACHE.0);
        let system = format!(
            "[[disk]]\npath = 'disk.img'\nmodel = '{MODEL}'\nscheduler = '{scheduler}'\n\
             [dropsfs]\ndevice = 'disk:/0'\ncache = {cache}\n"
        );
        std::fs::write(&file, system)?;
        let namespace = Namespace::at(self.0.path());
        let mut supervisor = Supervisor::start(Deployment::load(&namespace, &file)?)?;
        let result = action(&Dropsfs::new(&namespace))?;
        supervisor.stop().map(|()| result)
    }
}

fn perform(run: &Run, dropsfs: &Dropsfs, title: &'static str) -> Outcome<Report> {
    unless_interrupted(())?;
    let progress = Progress::of_step(title);
    unless_interrupted(run.perform(dropsfs, |report| progress.show_run(report, run.length))?)
}

fn unless_interrupted<T>(result: T) -> Outcome<T> {
    match process::stop_requested() {
        true => Err(Failure::failed("interrupted")),
        false => Ok(result),
    }
}
