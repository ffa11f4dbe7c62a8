//! `drops simulate`.

use std::{path::PathBuf, time::Duration};

use das::{Kind, Policy, Settings, Surplus};
use disk_model::Layout;
use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};
use qas::Method;
use serde_json::{Value, json};
use sim::{DeadlineResults, Dispatch, Hardware, Results, Simulation};
use units::{Time, milliseconds, show_duration};

use super::{plan::Planned, report};
use crate::failure::{Failure, Outcome};
use crate::table::{Table, print_json};

const LONGEST_RUN: Duration = Duration::from_secs(30 * 86_400);

#[derive(clap::Args)]
pub struct Arguments {
    /// A file that describes the disk, the streams and the best-effort load
    workload: PathBuf,
    /// How much virtual time to run for
    #[arg(long, default_value = "60", value_parser = seconds)]
    seconds: Duration,
    /// The same seed gives the same run
    #[arg(long, default_value_t = 1)]
    seed: u64,
    /// drops, or for comparison: thesis, priority or none
    #[arg(long, default_value = "drops")]
    scheduler: Kind,
    /// fair, best-effort-first, satf, satfuf, sstf, c-scan or fifo [default: the scheduler's own]
    #[arg(long)]
    policy: Option<Policy>,
    /// What becomes of a soft stream's requests beyond its promise: run (in slack) or drop
    #[arg(long, default_value = "run")]
    surplus: Surplus,
    /// Pick each request while the one before it runs, as qasd does when 512 or more wait
    #[arg(long)]
    prepare: bool,
    /// Replay these service times, instead of those that admission was told
    #[arg(long, value_name = "FILE")]
    actual_samples: Option<PathBuf>,
    /// Lay the streams out like this, instead of as admission was told
    #[arg(long, value_name = "LAYOUT")]
    actual_layout: Option<Layout>,
    /// Write a page with plots of the run
    #[arg(long, value_name = "FILE.html")]
    report: Option<PathBuf>,
    /// Print one JSON object
    #[arg(long)]
    json: bool,
}

fn seconds(written: &str) -> Result<Duration, String> {
    let plain = units::parse_duration(&format!("{written}s"));
    match plain.or_else(|_| units::parse_duration(written)) {
        Ok(time) if !time.is_zero() && time <= LONGEST_RUN => Ok(time),
        _ => Err("write a number of seconds above 0, up to 30 days' worth".into()),
    }
}

impl Arguments {
    pub fn run(self) -> Outcome {
        let actual = self.actual_samples.as_deref().map(config::load_samples);
        let actual = actual.transpose().map_err(Failure::bad_input)?;
        let planned = Planned::admit(&self.workload, Method::Fast, self.json)?;
        let simulation = self.simulation(&planned, actual)?;
        let results = match &self.report {
            Some(page) => report::run(&self.workload, &planned, &simulation, page)?,
            None => watch(&simulation, |_| ())?,
        };
        if self.json {
            return print_json(&results_json(planned.json(), &simulation, &results));
        }
        planned.print_shortened_periods();
        print_results(&simulation, &results);
        Ok(())
    }

    fn simulation(&self, planned: &Planned, actual: Option<Vec<Duration>>) -> Outcome<Simulation> {
        let mut simulation = Simulation {
            settings: Settings {
                kind: self.scheduler,
                policy: self.policy,
                surplus: self.surplus,
                ..Settings::default()
            },
            prepares: self.prepare,
            duration: self.seconds,
            seed: self.seed,
            ..sim::workload::simulation(&planned.workload, &planned.disk, &planned.plan)
        };
        if let Some(times) = actual {
            (simulation.hardware, simulation.estimator) = (Hardware::Replay(times), None);
        }
        if let Some(layout) = self.actual_layout {
            if !matches!(simulation.hardware, Hardware::Model(_)) {
                return Err(Failure::bad_input(
                    "--actual-layout needs a drive model: measured times are the same wherever a request lies",
                ));
            }
            for stream in &mut simulation.streams {
                stream.layout = layout;
            }
        }
        Ok(simulation)
    }
}

/// As [`Simulation::watch`], with a progress bar on a terminal once the run has taken a while.
pub fn watch(simulation: &Simulation, mut observe: impl FnMut(Dispatch)) -> Outcome<Results> {
    const TURNS_PER_UPDATE: u64 = 50_000;
    let bar = ProgressBar::new(simulation.duration.as_secs())
        .with_style(ProgressStyle::with_template(
            "{bar:20} {pos}/{len} s, {eta} to go",
        )?)
        .with_finish(ProgressFinish::AndClear);
    let mut turns = 0;
    Ok(simulation.watch(|turn| {
        turns += 1;
        if turns % TURNS_PER_UPDATE == 0 {
            bar.set_position((turn.start - Time::ZERO).as_secs());
        }
        observe(turn);
    })?)
}

fn results_json(mut answer: Value, simulation: &Simulation, results: &Results) -> Value {
    for (index, account) in results.streams.iter().enumerate() {
        let stream = &mut answer["streams"][index];
        stream["due"] = account.due.into();
        stream["done"] = account.done.into();
        stream["achieved_quality"] = account.achieved_quality().into();
    }
    answer["scheduler"] = json!(simulation.settings.kind);
    answer["policy"] = json!(simulation.settings.policy());
    answer["bytes_per_s"] = json!(results.bandwidth);
    answer["overruns"] = json!(results.overruns.count);
    answer["best_effort"] = json!({
        "bytes_per_s": results.best_effort.bandwidth,
        "p50_ms": milliseconds(results.best_effort.median),
        "p99_ms": milliseconds(results.best_effort.p99),
        "max_ms": milliseconds(results.best_effort.longest),
    });
    let DeadlineResults {
        asked,
        accepted,
        in_time,
        late,
    } = results.deadlines;
    answer["deadlines"] =
        json!({ "asked": asked, "accepted": accepted, "in_time": in_time, "late": late });
    let refused = results.refusals.iter().map(|(at, refusal)| {
        let (at, reason) = (milliseconds(*at - Time::ZERO), refusal.cause.to_string());
        json!({ "at_ms": at, "stream": refusal.stream, "reason": reason })
    });
    answer["refused_changes"] = refused.collect();
    answer
}

fn print_results(simulation: &Simulation, results: &Results) {
    let mut table = Table::new(&[
        "stream",
        "bandwidth",
        "due",
        "done",
        "promised",
        "achieved",
        "",
    ]);
    for (stream, account) in simulation.streams.iter().zip(&results.streams) {
        let (promised, achieved) = (stream.terms.quality, account.achieved_quality());
        let verdict = match account.due {
            0 => "nothing was due",
            _ if !promised.is_kept_by(account.done, account.due) => "below its promise",
            _ => "",
        };
        table.row(&[
            &stream.name,
            &stream.terms.bandwidth(),
            &account.due,
            &account.done,
            &promised,
            &format!("{:.2}%", (achieved * 1e4 + 1e-6).floor() / 100.0),
            &verdict,
        ]);
    }
    if !simulation.streams.is_empty() {
        println!("{table}");
    }
    println!(
        "In {} of virtual time the disk moved {} (scheduler {}, policy {}).",
        show_duration(simulation.duration),
        results.bandwidth,
        simulation.settings.kind,
        simulation.settings.policy(),
    );
    if !simulation.loads.is_empty() {
        let load = results.best_effort;
        let [median, p99, longest] = [load.median, load.p99, load.longest].map(show_duration);
        println!(
            "Best effort had {}. Half of its requests were done in {median}, 99% in {p99}, and all in {longest}.",
            load.bandwidth
        );
    }
    if simulation.deadlines.is_some() {
        let DeadlineResults {
            asked,
            accepted,
            late,
            ..
        } = results.deadlines;
        println!(
            "Of {asked} requests with a deadline, {accepted} were accepted, and {late} of those were late."
        );
    }
    for (at, refusal) in &results.refusals {
        let at = show_duration(*at - Time::ZERO);
        println!("After {at}, the change of {refusal}.");
    }
    if results.overruns.count > 0 {
        println!(
            "{} requests broke the worst case, so no hard guarantee held. The longest took {}.",
            results.overruns.count,
            show_duration(results.overruns.longest),
        );
    }
}
