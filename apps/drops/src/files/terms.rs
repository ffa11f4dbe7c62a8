//! What `play` and `record` ask for, and how they report.

use std::time::Duration;

use dropsfs_api::{Account, Demand, Grant, OnMiss};
use serde_json::{Value, json};
use units::{Bandwidth, Bytes, Direction, Quality, milliseconds, parse_duration, show_duration};

use super::parse_block_size;

/// So much of the end of a path names its stream.
const NAME_LETTERS: usize = 60;

#[derive(clap::Args)]
pub struct Terms {
    /// The rate to guarantee, such as 2MiB/s or 8Mbit/s
    #[arg(long, value_name = "B", value_parser = parse_bandwidth)]
    pub bandwidth: Bandwidth,
    /// The share of requests that must be on time, such as 0.95 or 95%
    #[arg(long, value_name = "Q", default_value = "1")]
    quality: Quality,
    /// The time in which each share of the requests is done [default: chosen, mostly 1s]
    #[arg(long, value_name = "T", value_parser = parse_time)]
    period: Option<Duration>,
    /// The size of each disk request [default: chosen]
    #[arg(long, value_name = "SIZE", value_parser = parse_block_size)]
    request_size: Option<Bytes>,
    /// The least size of the buffer, for a variable rate [default: three periods]
    #[arg(long, value_name = "SIZE")]
    buffer: Option<Bytes>,
    /// What becomes of a request that is not on time [default: gap, or late at a quality of 1]
    #[arg(long, value_name = "WHAT")]
    on_miss: Option<Miss>,
}

#[derive(Clone, Copy, clap::ValueEnum)]
enum Miss {
    /// It is left out and reads as zeros, and the stream stays on time
    Gap,
    /// It is done as best effort, and the stream waits
    Late,
}

fn parse_bandwidth(text: &str) -> Result<Bandwidth, String> {
    match text
        .parse::<Bandwidth>()
        .map_err(|error| error.to_string())?
    {
        Bandwidth(0) => Err("a stream must move something, such as 2MiB/s".into()),
        bandwidth => Ok(bandwidth),
    }
}

pub fn parse_time(text: &str) -> Result<Duration, String> {
    match parse_duration(text).map_err(|error| error.to_string())? {
        Duration::ZERO => Err("it must be longer than zero, such as 1s".into()),
        time => Ok(time),
    }
}

impl Terms {
    pub fn demand(&self, path: &str, direction: Direction) -> Demand {
        let skipped = path.chars().count().saturating_sub(NAME_LETTERS);
        let name = String::from_iter(path.chars().skip(skipped));
        let mut demand = Demand::new(name, direction, self.bandwidth);
        demand.quality = self.quality;
        demand.period = self.period;
        demand.request_size = self.request_size;
        demand.buffer = self.buffer.unwrap_or_default();
        demand.on_miss = self.on_miss.map(|miss| match miss {
            Miss::Gap => OnMiss::Gap,
            Miss::Late => OnMiss::Late,
        });
        demand
    }
}

/// What a stream was promised and what it got.
pub struct Summary {
    pub bytes: Bytes,
    pub grant: Grant,
    pub account: Account,
}

impl Summary {
    pub fn json(&self) -> Value {
        let Self {
            bytes,
            grant,
            account,
        } = self;
        json!({
            "bytes": bytes,
            "due": account.due,
            "done": account.done,
            "gaps": account.gaps,
            "errors": account.errors,
            "achieved_quality": account.achieved_quality(),
            "quality": grant.quality,
            "requests": grant.requests,
            "request_size": grant.request_size,
            "period_ms": milliseconds(grant.period),
            "reservation_ms": milliseconds(grant.reservation),
        })
    }
}

impl std::fmt::Display for Summary {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let Self {
            bytes,
            grant,
            account,
        } = self;
        let Account {
            due, done, gaps, ..
        } = account;
        write!(
            f,
            "{bytes}, at {} × {} every {}: {done} of {due} requests on time ({} promised), ",
            grant.requests,
            grant.request_size,
            show_duration(grant.period),
            grant.quality,
        )?;
        match gaps {
            0 => write!(f, "no gap"),
            1 => write!(f, "1 gap"),
            _ => write!(f, "{gaps} gaps"),
        }
    }
}
