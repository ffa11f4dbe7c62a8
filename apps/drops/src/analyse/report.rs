//! `drops simulate --report`.

use std::{fs::File, path::Path, time::Duration};

use report::{Owner, Report};
use sim::{Hardware, Results, Simulation, User};
use units::{Time, show_duration};

use super::{plan::Planned, simulate};
use crate::failure::{Failure, Outcome};

/// The timeline shows the longest period, or this if that is more, in at most so many requests.
const SHORTEST_TIMELINE: Duration = Duration::from_secs(2);
const MOST_TURNS: usize = 20_000;

/// Runs `simulation`, and writes `page` about it.
pub fn run(
    workload: &Path,
    planned: &Planned,
    simulation: &Simulation,
    page: &Path,
) -> Outcome<Results> {
    let cannot_write = |error| Failure::failed(format!("cannot write {}: {error}", page.display()));
    if page
        .canonicalize()
        .is_ok_and(|page| workload.canonicalize().is_ok_and(|it| it == page))
    {
        return Err(Failure::bad_input(
            "the report would replace the workload; name another file, such as run.html",
        ));
    }
    // A page that cannot be written should not cost the wait. An earlier one lasts until the end.
    (File::options().append(true).create(true).open(page)).map_err(cannot_write)?;

    let terms = simulation.streams.iter().map(|stream| stream.terms);
    let shown = terms
        .clone()
        .map(|terms| terms.period)
        .fold(SHORTEST_TIMELINE, Duration::max);
    let worst_cases = terms.map(|terms| terms.worst_case);
    let mut report = Report {
        title: workload
            .file_name()
            .unwrap_or_default()
            .display()
            .to_string(),
        worst_case: Some(worst_cases.fold(simulation.disk.best_effort_worst_case(), Duration::max)),
        ..Report::default()
    };
    let results = simulate::watch(simulation, |turn| {
        report.service_times.record(turn.took);
        if turn.start < Time::ZERO + shown && report.timeline.len() < MOST_TURNS {
            report.timeline.push(report::Turn {
                start: turn.start,
                took: turn.took,
                owner: match turn.user {
                    User::Stream(index) => Owner::Stream(index),
                    User::Deadline => Owner::Deadline,
                    User::BestEffort(_) => Owner::BestEffort,
                },
            });
        }
    })?;

    report.facts = facts(planned, simulation, &results);
    for (stream, account) in simulation.streams.iter().zip(&results.streams) {
        report.streams.push(report::Stream {
            name: stream.name.clone(),
            bandwidth: stream.terms.bandwidth(),
            period: stream.terms.period,
            promised: stream.terms.quality,
            due: account.due,
            done: account.done,
        });
    }
    std::fs::write(page, report.to_html()).map_err(cannot_write)?;
    Ok(results)
}

fn facts(planned: &Planned, simulation: &Simulation, results: &Results) -> Vec<(String, String)> {
    let disk = match &simulation.hardware {
        Hardware::Model(model) => format!("{model}, a model"),
        Hardware::Replay(times) => format!("{} measured times, replayed", times.len()),
        Hardware::Drawn(_) => "times drawn from a profile".into(),
    };
    let settings = &simulation.settings;
    let load = &results.best_effort;
    let facts = [
        ("Disk", disk),
        (
            "Scheduler",
            format!("{}, policy {}", settings.kind, settings.policy()),
        ),
        (
            "Run",
            format!(
                "{} of virtual time, seed {}",
                show_duration(simulation.duration),
                simulation.seed
            ),
        ),
        (
            "Promised load",
            format!("{:.0}%", planned.plan.load() * 100.0),
        ),
        ("Throughput", results.bandwidth.to_string()),
        (
            "Best effort",
            format!("{}, 99% within {}", load.bandwidth, show_duration(load.p99)),
        ),
    ];
    facts.map(|(name, value)| (name.into(), value)).into()
}
