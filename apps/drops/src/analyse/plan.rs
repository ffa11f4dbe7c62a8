//! `drops plan`, whose answer is also the first half of `drops simulate`'s.

use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use config::Workload;
use qas::{Admission, Admitted, Disk, Method, Plan, Refusal, Room};
use serde_json::{Value, json};
use units::{milliseconds, show_duration};

use crate::failure::{Failure, Outcome};
use crate::table::{Table, print_json, printable};

#[derive(clap::Args)]
pub struct Arguments {
    /// A file that describes the disk and the streams
    workload: PathBuf,
    /// fast, or literal: the thesis's equations as printed, for comparison; it can take minutes
    #[arg(long, default_value = "fast")]
    method: Method,
    /// Print one JSON object
    #[arg(long)]
    json: bool,
}

impl Arguments {
    pub fn run(self) -> Outcome {
        let planned = Planned::admit(&self.workload, self.method, self.json)?;
        if self.json {
            return print_json(&planned.json());
        }
        let mut table = Table::new(&[
            "stream",
            "bandwidth",
            "requests",
            "of size",
            "every",
            "quality",
            "reserved",
        ]);
        for Admitted { name, terms, .. } in &planned.plan.streams {
            table.row(&[
                name,
                &terms.bandwidth(),
                &terms.requests,
                &terms.request_size,
                &show_duration(terms.period),
                &terms.quality,
                &show_duration(terms.reservation),
            ]);
        }
        if !planned.plan.streams.is_empty() {
            println!("{table}");
        }
        planned.print_shortened_periods();
        println!(
            "Admitted. The streams take {:.0}% of the disk's time on average, and the hard ones {:.0}% at worst.",
            planned.plan.load() * 100.0,
            planned.plan.hard_load() * 100.0,
        );
        let room = planned.room();
        println!(
            "There is room for one more stream of {} at quality 100%, or of {} at {}.",
            room.hard, room.soft, room.soft_quality
        );
        Ok(())
    }
}

/// A workload that has been admitted.
pub struct Planned {
    pub workload: Workload,
    pub disk: Disk,
    pub plan: Plan,
    took: Duration,
}

impl Planned {
    /// A refusal is printed here, as `json` says.
    pub fn admit(file: &Path, method: Method, json: bool) -> Outcome<Self> {
        let workload = Workload::load(file).map_err(Failure::bad_input)?;
        let disk = sim::workload::disk(&workload).map_err(Failure::bad_input)?;
        let demands = sim::workload::demands(&workload, &disk);
        let admission = Admission {
            method,
            ..Admission::new(&disk)
        };
        let start = Instant::now();
        let outcome = admission.admit(&demands);
        let took = start.elapsed();
        match outcome {
            Ok(plan) => Ok(Self {
                workload,
                disk,
                plan,
                took,
            }),
            Err(refusal) if json => {
                let before = Admission::new(&disk).test(&demands[..refusal.index]);
                print_json(&refusal_json(&refusal, &before.unwrap_or_default(), took))?;
                Err(Failure::already_shown())
            }
            Err(refusal) => Err(Failure::failed(format!(
                "{refusal}. It is stream {} of {}{}.",
                refusal.index + 1,
                demands.len(),
                if refusal.index > 0 {
                    ", and those before it fit"
                } else {
                    ""
                },
            ))),
        }
    }

    fn room(&self) -> Room {
        Admission::new(&self.disk).room(&self.plan)
    }

    pub fn json(&self) -> Value {
        let room = self.room();
        json!({
            "admitted": true,
            "admission_ms": milliseconds(self.took),
            "streams": streams_json(&self.plan),
            "load": self.plan.load(),
            "hard_load": self.plan.hard_load(),
            "room": {
                "hard_bytes_per_s": room.hard,
                "soft_bytes_per_s": room.soft,
                "soft_quality": room.soft_quality,
            },
        })
    }

    pub fn print_shortened_periods(&self) {
        for stream in &self.plan.streams {
            if let Some(asked) = stream.shortened_from {
                println!(
                    "The period of {} is shortened from {} to {}, to fit the others.",
                    printable(&stream.name),
                    show_duration(asked),
                    show_duration(stream.terms.period),
                );
            }
        }
    }
}

fn refusal_json(refusal: &Refusal, before: &Plan, took: Duration) -> Value {
    json!({
        "admitted": false,
        "admission_ms": milliseconds(took),
        "streams": streams_json(before),
        "refusal": {
            "stream": refusal.stream,
            "reason": refusal.cause.to_string(),
            "highest_bytes_per_s": refusal.highest_bandwidth,
            "highest_quality": refusal.highest_quality,
        },
    })
}

fn streams_json(plan: &Plan) -> Value {
    let stream_json = |stream: &Admitted| {
        json!({
            "name": stream.name,
            "requests": stream.terms.requests,
            "request_size": stream.terms.request_size,
            "period_ms": milliseconds(stream.terms.period),
            "quality": stream.terms.quality,
            "reservation_ms": milliseconds(stream.terms.reservation),
            "shortened_from_ms": stream.shortened_from.map(milliseconds),
        })
    };
    plan.streams.iter().map(stream_json).collect()
}
