//! A workload: a disk, and the streams and best-effort load to plan or simulate on it.

use std::collections::HashSet;
use std::path::Path;
use std::time::Duration;

use disk_model::{Layout, Model, SECTOR};
use profile::Profile;
use units::{Bandwidth, Bytes, Direction, Quality, show_duration};

use crate::samples::SERVICE_TIMES;
use crate::script::{Deadlines, Event};
use crate::section::{self, Section, Value};
use crate::{Result, load_profile, load_samples};

const MOST_STREAMS: u64 = 100_000;
/// Admission keeps several distributions over a period, at eight bytes a class.
const MOST_CLASSES: u32 = 1 << 22;
const USUAL_REQUEST: Bytes = Bytes::kib(64);

#[derive(Clone, Debug, PartialEq)]
pub struct Workload {
    pub disk: Disk,
    /// In the file's order, with each `count` spelt out. No two have the same name.
    pub streams: Vec<Stream>,
    pub best_effort: Option<BestEffort>,
    pub deadlines: Option<Deadlines>,
    pub events: Vec<Event>,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Disk {
    pub times: Times,
    /// For every request size whose own is shorter. It is no less than any of the `times`.
    pub worst_case: Option<Duration>,
    pub class_width: Option<Duration>,
}

/// Where a disk's service times come from.
#[derive(Clone, Debug, PartialEq)]
pub enum Times {
    Model(Model),
    Profile(Profile),
    /// For every request size, in the order to replay them. There is at least one.
    Samples(Vec<Duration>),
}

#[derive(Clone, Debug, PartialEq)]
pub struct Stream {
    pub name: String,
    pub rate: Rate,
    pub request_size: Option<Bytes>,
    pub period: Option<Duration>,
    pub quality: Quality,
    pub direction: Direction,
    pub layout: Layout,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Rate {
    Bandwidth(Bandwidth),
    /// So many in each period.
    Requests(u32),
}

/// A greedy load, which keeps `queue_depth` requests waiting.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct BestEffort {
    pub queue_depth: u32,
    pub request_size: Bytes,
    pub direction: Direction,
    pub layout: Layout,
}

impl Workload {
    pub fn load(path: &Path) -> Result<Self> {
        section::read(path, |file| {
            file.only(&["disk", "stream", "best_effort", "deadlines", "event"])?;
            let disk = file.section("disk")?.ok_or_else(|| {
                file.error("needs a section [disk], with a line such as model = \"hdd-7200\"")
            })?;
            let best_effort = file.section("best_effort")?;
            let deadlines = file.section("deadlines")?;
            let mut workload = Self {
                disk: Disk::read(&disk)?,
                streams: Vec::new(),
                best_effort: best_effort.as_ref().map(BestEffort::read).transpose()?,
                deadlines: deadlines.as_ref().map(Deadlines::read).transpose()?,
                events: Vec::new(),
            };
            let mut names = HashSet::new();
            for section in file.sections("stream")? {
                workload.add_streams(&section, &mut names)?;
            }
            for section in file.sections("event")? {
                workload
                    .events
                    .push(Event::read(&section, &workload.streams)?);
            }
            disk.optional("class_width", |value| workload.check_class_width(value))?;
            disk.optional("worst_case", |value| workload.check_worst_case(value))?;
            Ok(workload)
        })
    }

    fn add_streams(&mut self, section: &Section<'_>, names: &mut HashSet<String>) -> Result<()> {
        let stream = Stream::read(section, self.streams.len() + 1)?;
        let numbered = |number| format!("{}-{number}", stream.name);
        let copies = match section.optional("count", |value| value.count(1..=MOST_STREAMS))? {
            Some(count) => (1..=count).map(numbered).collect(),
            None => vec![stream.name.clone()],
        };
        for name in copies {
            if !names.insert(name.clone()) {
                return Err(section.error(format!(
                    "is the second that is called {name:?}; rename it, or use count for copies"
                )));
            }
            self.streams.push(Stream {
                name,
                ..stream.clone()
            });
        }
        match self.streams.len() as u64 {
            ..=MOST_STREAMS => Ok(()),
            _ => Err(section.error(format!("makes more than {MOST_STREAMS} streams in all"))),
        }
    }

    fn check_class_width(&self, value: Value<'_>) -> Result<()> {
        let periods = self.streams.iter().filter_map(|stream| stream.period);
        let period = periods.max().unwrap_or(Duration::from_secs(1));
        if self.disk.class_width >= Some(period / MOST_CLASSES) {
            return Ok(());
        }
        let would_do = Duration::from_micros((period / MOST_CLASSES).as_micros() as u64 + 1);
        Err(value.error(format!(
            "classes this fine over a period of {} would take too much memory; \
             use at least {}, or shorter periods",
            show_duration(period),
            show_duration(would_do),
        )))
    }

    fn check_worst_case(&self, value: Value<'_>) -> Result<()> {
        let streams = self.streams.iter().filter_map(|stream| stream.request_size);
        let load = self.best_effort.map(|load| load.request_size);
        let size = streams.chain(load).max().unwrap_or(USUAL_REQUEST);
        let (least, what) = match &self.disk.times {
            Times::Model(model) => (
                Some(model.worst_case(size)),
                format!("{model}'s for {size}"),
            ),
            Times::Samples(times) => (times.iter().max().copied(), "the longest sample".into()),
            Times::Profile(profile) => {
                let used = profile.timings.iter().filter(|timing| timing.size <= size);
                let longest = used.flat_map(|timing| &timing.samples).max().copied();
                (longest, "the profile's longest sample".into())
            }
        };
        match least {
            Some(least) if self.disk.worst_case < Some(least) => Err(value.error(format!(
                "{} is below {what}, so nothing could be guaranteed; \
                 use at least {}, or leave it out",
                value.text()?,
                show_duration(Duration::from_micros(least.as_nanos().div_ceil(1000) as u64)),
            ))),
            _ => Ok(()),
        }
    }
}

impl Disk {
    fn read(section: &Section<'_>) -> Result<Self> {
        section.only(&["model", "profile", "samples", "worst_case", "class_width"])?;
        let times = match ["model", "profile", "samples"].map(|key| section.get(key)) {
            [Some(model), None, None] => Times::Model(model.parse()?),
            [None, Some(profile), None] => Times::Profile(profile.load(load_profile)?),
            [None, None, Some(samples)] => Times::Samples(samples.load(load_samples)?),
            _ => return Err(section.error("needs exactly one of model, profile and samples")),
        };
        let widths = Duration::from_nanos(100)..=Duration::from_millis(100);
        Ok(Self {
            times,
            worst_case: section.optional("worst_case", |value| value.duration(SERVICE_TIMES))?,
            class_width: section.optional("class_width", |value| value.duration(widths))?,
        })
    }
}

impl Stream {
    fn read(section: &Section<'_>, number: usize) -> Result<Self> {
        section.only(&[
            "name",
            "count",
            "bandwidth",
            "requests",
            "request_size",
            "period",
            "quality",
            "direction",
            "layout",
        ])?;
        let rate = match (section.get("bandwidth"), section.get("requests")) {
            (Some(value), None) => {
                let rates = Bandwidth(1)..=Bandwidth::per_second(Bytes::gib(1024));
                Rate::Bandwidth(value.within(value.parse()?, rates, Bandwidth::to_string)?)
            }
            (None, Some(value)) => Rate::Requests(value.count(1..=10_000_000)? as u32),
            (None, None) => {
                return Err(
                    section.error("needs a rate, such as bandwidth = \"2 MiB/s\" or requests = 32")
                );
            }
            (Some(_), Some(value)) => {
                return Err(value.error("bandwidth has set the rate; keep one of the two"));
            }
        };
        let periods = Duration::from_millis(1)..=Duration::from_secs(600);
        let name = section.optional("name", |value| match value.text()? {
            name if name.len() <= 255 => Ok(name),
            _ => Err(value.error("it is too long; use at most 255 bytes")),
        })?;
        Ok(Self {
            name: name.map_or_else(|| format!("stream-{number}"), str::to_owned),
            rate,
            request_size: section.optional("request_size", request_size)?,
            period: section.optional("period", |value| value.duration(periods))?,
            quality: section
                .optional("quality", Value::parse)?
                .unwrap_or_default(),
            direction: section
                .optional("direction", Value::direction)?
                .unwrap_or_default(),
            layout: section
                .optional("layout", Value::parse)?
                .unwrap_or_default(),
        })
    }
}

impl BestEffort {
    fn read(section: &Section<'_>) -> Result<Self> {
        section.only(&["queue_depth", "request_size", "direction", "layout"])?;
        let depth = section.optional("queue_depth", |value| value.count(1..=65_536))?;
        Ok(Self {
            queue_depth: depth.unwrap_or(64) as u32,
            request_size: section
                .optional("request_size", request_size)?
                .unwrap_or(USUAL_REQUEST),
            direction: section
                .optional("direction", Value::direction)?
                .unwrap_or_default(),
            layout: section
                .optional("layout", Value::parse)?
                .unwrap_or(Layout::Random),
        })
    }
}

pub(crate) fn request_size(value: Value<'_>) -> Result<Bytes> {
    match value.size(SECTOR..=Bytes::mib(64))? {
        size if size.is_multiple_of(SECTOR) => Ok(size),
        size => Err(value.error(format!(
            "{} bytes are no whole number of sectors; use a size such as {}",
            size.0,
            Bytes(size.0.next_power_of_two())
        ))),
    }
}
