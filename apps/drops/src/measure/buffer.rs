//! `drops buffer`.

use std::path::PathBuf;
use std::time::Duration;

use serde::Serialize;
use units::{Bandwidth, Bytes, milliseconds, parse_duration, show_duration};
use vbr::{Delivery, Film};

use crate::failure::{Failure, Outcome};
use crate::table::{Table, print_json};

/// The bandwidths to compare, in percent of the film's average.
const TRADE_OFF: [u64; 7] = [100, 105, 110, 120, 150, 200, 300];

#[derive(clap::Args)]
pub struct Buffer {
    /// A file with each frame's size in bytes, one a line
    frames: PathBuf,
    /// Frames a second, such as 25, 29.97 or 30000/1001
    #[arg(long, value_name = "N", value_parser = parse_frame_rate)]
    fps: f64,
    /// The rate at which the disk delivers [default: the film's average]
    #[arg(long, value_name = "B")]
    bandwidth: Option<Bandwidth>,
    /// The stream's period
    #[arg(long, value_name = "T", default_value = "1s", value_parser = parse_duration)]
    period: Duration,
    /// The stream's request size [default: 64KiB, or less for a slow stream]
    #[arg(long, value_name = "SIZE")]
    request_size: Option<Bytes>,
    /// How long the player keeps a frame in the buffer after its time
    #[arg(long, value_name = "T", default_value = "0s", value_parser = parse_duration)]
    hold: Duration,
    /// Print one JSON object
    #[arg(long)]
    json: bool,
}

fn parse_frame_rate(text: &str) -> Result<f64, units::ParseError> {
    let (frames, seconds) = text.split_once('/').unwrap_or((text, "1"));
    Ok(units::parse_number(frames)? / units::parse_number(seconds)?)
}

/// What the film needs at one bandwidth.
#[derive(Serialize)]
struct Needs {
    bytes_per_s: Bandwidth,
    #[serde(rename = "lead_ms", serialize_with = "in_milliseconds")]
    lead: Duration,
    buffer_bytes: Bytes,
    buffer_bytes_without_pauses: Bytes,
    steady_buffer_bytes: Bytes,
}

#[derive(Serialize)]
struct Answer {
    frames: usize,
    #[serde(rename = "duration_ms", serialize_with = "in_milliseconds")]
    duration: Duration,
    average_bytes_per_s: Bandwidth,
    #[serde(rename = "period_ms", serialize_with = "in_milliseconds")]
    period: Duration,
    request_size: Bytes,
    #[serde(flatten)]
    needs: Needs,
    trade_off: Vec<Needs>,
}

fn in_milliseconds<S: serde::Serializer>(time: &Duration, out: S) -> Result<S::Ok, S::Error> {
    out.serialize_f64(milliseconds(*time))
}

impl Buffer {
    pub fn run(self) -> Outcome {
        self.check()?;
        let frames = config::load_frames(&self.frames).map_err(Failure::bad_input)?;
        let film = Film::new(&frames, self.fps).ok_or_else(|| {
            Failure::bad_input(format!(
                "no film has {} frames a second; give --fps a rate such as 25",
                self.fps
            ))
        })?;
        let average = film.average();
        // With sixteen requests to a period, rounding up to whole ones adds little.
        let fitting = Bytes(1 << (average.over(self.period).0 / 16).max(1).ilog2());
        let request_size = self
            .request_size
            .unwrap_or(fitting.clamp(Bytes::kib(4), Bytes::kib(64)));

        let needs = |bandwidth| {
            let delivery = Delivery::new(bandwidth, self.period, request_size);
            let buffering = film.buffering(delivery, self.hold);
            Needs {
                bytes_per_s: delivery.bandwidth(),
                lead: buffering.lead,
                buffer_bytes: buffering.size,
                buffer_bytes_without_pauses: buffering.size_without_pauses,
                steady_buffer_bytes: delivery.steady_buffer(self.period + self.hold),
            }
        };
        let bandwidths =
            TRADE_OFF.map(|percent| Bandwidth(average.0.saturating_mul(percent) / 100));
        let mut trade_off = Vec::from(bandwidths.map(needs));
        trade_off.dedup_by_key(|needs| needs.bytes_per_s);
        let answer = Answer {
            frames: frames.len(),
            duration: film.duration(),
            average_bytes_per_s: average,
            period: self.period,
            request_size,
            needs: needs(self.bandwidth.unwrap_or(average)),
            trade_off,
        };
        if self.json {
            return print_json(&answer);
        }
        answer.describe();
        Ok(())
    }

    fn check(&self) -> Outcome {
        let fault = if self.period < Duration::from_millis(1) {
            "--period must be at least 1ms; 1s is usual"
        } else if self.bandwidth == Some(Bandwidth(0)) {
            "--bandwidth must be above zero; leave it out for the film's average"
        } else if self.request_size == Some(Bytes::ZERO) {
            "--request-size must be above zero; 64KiB is usual"
        } else {
            return Ok(());
        };
        Err(Failure::bad_input(fault))
    }
}

impl Answer {
    fn describe(&self) {
        let (average, needs) = (self.average_bytes_per_s, &self.needs);
        let (rate, size) = (needs.bytes_per_s, needs.buffer_bytes);
        let [duration, period, lead] = [self.duration, self.period, needs.lead].map(show_duration);
        println!(
            "{} frames in {duration}, {average} on average.",
            self.frames
        );
        println!(
            "The disk reads {rate}, in requests of {} and periods of {period}.",
            self.request_size
        );
        if rate < average {
            println!("That is below the average, so a good part of the film has to be read ahead.");
        }
        println!("\nIt needs a lead time of {lead} and a buffer of {size}:");
        // Rounded up, and not for the eye: a little less of either would stall.
        println!(
            "  drops play dropsfs:/PATH --bandwidth {}KiB/s --period {}ms --lead {}ms --buffer {}KiB",
            rate.0.div_ceil(1024),
            milliseconds(self.period),
            milliseconds(needs.lead).ceil(),
            size.div_ceil(Bytes::kib(1)),
        );

        let mut table = Table::new(&["bandwidth", "of average", "lead", "buffer"]);
        for row in &self.trade_off {
            let percent = 100.0 * row.bytes_per_s.0 as f64 / average.0.max(1) as f64;
            table.row(&[
                &row.bytes_per_s,
                &format!("{percent:.0}%"),
                &show_duration(row.lead),
                &row.buffer_bytes,
            ]);
        }
        print!("\n{table}");
    }
}
