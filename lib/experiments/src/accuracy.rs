//! How close streams come to their promises (Reuther 2006, 6.2.1).

use std::time::Duration;

use das::Kind;
use disk_model::{Layout, Model};
use qas::{Admitted, Demand};
use report::Plot;
use sim::Results;
use units::{Bytes, Direction, show_duration};

use crate::lab::{DRIVES, Lab, REQUEST, Setup, greatest, kib, least, mean};
use crate::page::{Findings, Goal, percent};

const SMALL_REQUEST: Bytes = Bytes::kib(16);
const SECONDS: u64 = 1000;

/// The hard streams' requests in 1 s and in 4 s.
fn hard_requests(model: Model) -> [u32; 2] {
    match model {
        Model::Cheetah36es => [16, 16],
        _ => [24, 34],
    }
}

/// One hard stream and the `soft` ones with a period of 1 s, and the same with small requests in 4 s.
/// At a `scale` of 1,000 the soft streams have just their given number of requests.
fn two_periods(lab: &Lab, soft: &[(u32, f64)], scale: u32) -> Vec<Demand> {
    let mut demands = Vec::new();
    let periods = [(REQUEST, 1), (SMALL_REQUEST, 4)];
    for ((size, seconds), hard) in periods.into_iter().zip(hard_requests(lab.model)) {
        demands.push(lab.stream(hard, size, seconds, 1.0));
        let mut remainder = 0;
        for &(requests, quality) in soft {
            remainder += requests * scale;
            demands.push(lab.stream(remainder / 1000, size, seconds, quality));
            remainder %= 1000;
        }
    }
    demands
}

/// After Table A.1.
fn forty_six_streams(lab: &Lab) -> Setup {
    let groups = [(3, 0.98), (3, 0.95), (3, 0.9), (2, 0.8)].into_iter();
    let soft: Vec<_> = groups
        .flat_map(|(count, quality)| [32, 16].map(|requests| vec![(requests, quality); count]))
        .flatten()
        .collect();
    lab.fill(&|scale| two_periods(lab, &soft, scale), 0.95)
}

/// Each stream's deviation from its promise (Eq. 6.1).
fn deviations(setup: &Setup, results: &Results) -> Vec<f64> {
    let streams = setup.plan.streams.iter().zip(&results.streams);
    let deviation = |(stream, account): (&Admitted, &das::Account)| {
        account.achieved_quality() / stream.terms.quality.get() - 1.0
    };
    streams.map(deviation).collect()
}

/// Eq. 6.2.
fn mean_deviation(deviations: &[f64]) -> f64 {
    mean(&Vec::from_iter(
        deviations.iter().map(|deviation| deviation.abs()),
    ))
}

fn utilisation(results: &Results, seconds: u64) -> f64 {
    let used: Duration = results
        .streams
        .iter()
        .map(|account| account.disk_time)
        .sum();
    used.as_secs_f64() / seconds as f64
}

pub fn full_disk() -> Findings {
    let mut findings = Findings::new(
        "Two hard and six soft streams on pattern-nf, as large as admission allows, for 1,000 s with their\n\
         surplus dropped. Deviations are relative to the promised quality.",
    );
    findings.table(&[
        "drive",
        "direction",
        "mean deviation, published",
        "`thesis`",
        "`drops`",
        "worst stream, published",
        "`thesis`",
        "`drops`",
        "disk used by streams",
        "KiB/s",
    ]);
    let setups = [
        (
            DRIVES[0],
            Direction::Read,
            [(184, 0.95), (208, 0.9), (224, 0.77)],
            "2.5 %",
            "−2.1 %",
        ),
        (
            DRIVES[1],
            Direction::Read,
            [(192, 0.95), (208, 0.9), (248, 0.72)],
            "2.3 %",
            "−3.2 %",
        ),
        (
            DRIVES[0],
            Direction::Write,
            [(112, 0.95), (136, 0.9), (168, 0.85)],
            "1.8 %",
            "−2.1 %",
        ),
        (
            DRIVES[1],
            Direction::Write,
            [(64, 0.95), (72, 0.9), (84, 0.85)],
            "3.7 %",
            "0.0 %",
        ),
    ];
    for (model, direction, soft, published_mean, published_worst) in setups {
        let [(theirs, _), (ours, results)] = [Kind::Thesis, Kind::Drops].map(|kind| {
            let lab = Lab {
                direction,
                ..Lab::new(model, Layout::PatternNf)
            };
            let lab = lab.with_kind(kind).dropping_surplus().lasting(SECONDS);
            let setup = lab.fill(&|scale| two_periods(&lab, &soft, scale), 1.0);
            let results = lab.run(&setup);
            (deviations(&setup, &results), results)
        });
        findings.row(&[
            &model,
            &direction,
            &published_mean,
            &percent(mean_deviation(&theirs), 2),
            &percent(mean_deviation(&ours), 2),
            &published_worst,
            &percent(least(&theirs), 2),
            &percent(least(&ours), 2),
            &percent(utilisation(&results, SECONDS), 1),
            &kib(results.bandwidth),
        ]);
    }
    findings
}

pub fn many_streams() -> Findings {
    let mut findings = Findings::new(
        "The mix of Table A.1, scaled to 95 % of the disk's time, for 1,000 s beside a greedy load. Surplus is\n\
         dropped, except in the last column.",
    );
    findings.table(&[
        "drive",
        "layout",
        "load",
        "mean deviation, published",
        "`thesis`",
        "`drops`",
        "worst stream, `thesis`",
        "`drops`",
        "with surplus",
    ]);
    let published = [3.9, 2.6, 5.0, 1.7, 3.6, 3.4, 5.3, 1.4];
    let (mut worst, mut worst_dropping, mut means) = (Vec::new(), Vec::new(), Vec::new());
    for (lab, published) in Lab::all().zip(published) {
        let lab = lab.lasting(SECONDS);
        let dropping = lab.dropping_surplus();
        let [(theirs, _), (ours, load), (with_surplus, _)] =
            [dropping.with_kind(Kind::Thesis), dropping, lab].map(|lab| {
                let setup = forty_six_streams(&lab);
                (deviations(&setup, &lab.run(&setup)), setup.plan.load())
            });
        findings.row(&[
            &lab.model,
            &lab.layout,
            &percent(load, 1),
            &percent(published / 100.0, 1),
            &percent(mean_deviation(&theirs), 2),
            &percent(mean_deviation(&ours), 2),
            &percent(least(&theirs), 2),
            &percent(least(&ours), 2),
            &percent(least(&with_surplus), 2),
        ]);
        worst.push(least(&with_surplus));
        worst_dropping.push(least(&ours));
        means.push(mean_deviation(&ours));
        if (lab.model, lab.layout) == (DRIVES[1], Layout::PatternHf) {
            let dots = |deviations: Vec<f64>| {
                (0..)
                    .map(f64::from)
                    .zip(deviations.into_iter().map(|it| it * 100.0))
            };
            let plot = Plot::new(
                "Deviation from the promise: cheetah-36es, pattern-hf",
                "stream",
                "%",
            );
            let plot = plot.dots("drops", dots(ours)).dots("thesis", dots(theirs));
            findings.plots.push(("table-6.6".into(), plot.to_svg()));
        }
    }
    findings.goals = vec![
        Goal {
            what: "worst soft stream against its promise".into(),
            published: "−13.8 %",
            wanted: "−0.2 %",
            ours: format!(
                "{} (surplus dropped: {})",
                percent(least(&worst), 2),
                percent(least(&worst_dropping), 2)
            ),
            is_met: least(&worst) >= -0.002,
        },
        Goal {
            what: "mean deviation from the promise with surplus dropped, worst setup".into(),
            published: "1.4 to 5.3 %",
            wanted: "0.5 %",
            ours: percent(greatest(&means), 2),
            is_met: greatest(&means) <= 0.005,
        },
    ];
    findings
}

pub fn wrong_layout() -> Findings {
    let mut findings = Findings::new(
        "The setups of Table 6.6, admitted on a worse layout than they have: the share of the disk's time\n\
         that the streams then use.",
    );
    findings.table(&[
        "drive",
        "admitted on",
        "run on",
        "published",
        "`drops`",
        "worst stream",
    ]);
    let published: [[&[f64]; 2]; 2] = [
        [&[0.33, 0.38, 0.41], &[0.84, 0.91]],
        [&[0.24, 0.29, 0.30], &[0.80, 0.90]],
    ];
    for (model, published) in DRIVES.into_iter().zip(published) {
        for (assumed, published) in [Layout::Random, Layout::PatternHf]
            .into_iter()
            .zip(published)
        {
            let setup = forty_six_streams(&Lab::new(model, assumed));
            for (actual, &published) in Layout::ALL.into_iter().zip(published) {
                let lab = Lab::new(model, actual);
                let results = lab.run(&setup);
                findings.row(&[
                    &model,
                    &assumed,
                    &actual,
                    &percent(published, 0),
                    &percent(utilisation(&results, lab.seconds), 0),
                    &percent(least(&deviations(&setup, &results)), 2),
                ]);
            }
        }
    }
    findings
}

pub fn class_widths() -> Findings {
    let mut findings = Findings::new(
        "The setups of Table 6.6, admitted with wider classes: the mean deviation from the promise in 200 s.\n\
         Admission took the thesis 12 to 235 s at 0.1 ms, 2 to 32 s at 0.2 ms and 0.35 to 4.7 s at 0.4 ms.\n\
         Our time is among the [processor figures](guarantees.md#processor-time).",
    );
    findings.table(&[
        "drive",
        "layout",
        "class width",
        "published",
        "`thesis`",
        "`drops`",
    ]);
    let published = [
        [3.9, 3.5, 4.0],
        [2.6, 2.8, 3.1],
        [5.0, 4.4, 4.7],
        [1.7, 1.9, 1.9],
        [3.6, 3.6, 3.5],
        [3.4, 3.0, 4.1],
        [5.3, 4.7, 4.7],
        [1.4, 1.5, 1.6],
    ];
    for (lab, published) in Lab::all().zip(published) {
        let labs = [Kind::Thesis, Kind::Drops].map(|kind| lab.with_kind(kind).dropping_surplus());
        let setups = labs.map(|lab| (lab, forty_six_streams(&lab)));
        for (width, published) in [100, 200, 400]
            .map(Duration::from_micros)
            .into_iter()
            .zip(published)
        {
            let [theirs, ours] = setups.each_ref().map(|(lab, setup)| {
                let disk = setup.disk.clone().with_class_width(width);
                let demands: Vec<_> = setup.plan.streams.iter().map(Admitted::demand).collect();
                let Ok(plan) = lab.admission(&disk).test(&demands) else {
                    return "refused".into();
                };
                let setup = Setup { disk, plan };
                percent(mean_deviation(&deviations(&setup, &lab.run(&setup))), 2)
            });
            findings.row(&[
                &lab.model,
                &lab.layout,
                &show_duration(width),
                &percent(published / 100.0, 1),
                &theirs,
                &ours,
            ]);
        }
    }
    findings
}
