//! What guarantees are good for (Reuther 2006, 6.2.2).

use das::Kind;
use disk_model::Layout;
use qas::{Admission, Demand};
use report::Plot;
use sim::Simulation;

use crate::lab::{self, DRIVES, Lab, REQUEST, Setup, kib, least, most};
use crate::page::{Findings, percent};

pub fn overload() -> Findings {
    const QUALITIES: [f64; 3] = [0.95, 0.8, 0.6];
    let mut findings = Findings::new(
        "Three equal streams of quality 95, 80 and 60 % on the Ultrastar, pattern-nf, ask for more and more\n\
         of the disk. As published, guarantees share out the loss as promised, and without them it falls anywhere.",
    );
    let lab = Lab::new(DRIVES[0], Layout::PatternNf);
    let mix = |requests| {
        QUALITIES
            .map(|quality| lab.stream(requests, REQUEST, 1, quality))
            .to_vec()
    };
    let disk = lab.fill(&mix, 1.0).disk;

    findings.table(&["demand", "`drops`", "`none`"]);
    let mut runs = Vec::new();
    for load in [0.62, 0.7, 0.78, 0.86, 0.94, 1.0] {
        let plan = most(Admission::new(&disk), &mix, load);
        let demand = plan.load() / lab::mean(&QUALITIES);
        let setup = Setup {
            disk: disk.clone(),
            plan,
        };
        let achieved = [Kind::Drops, Kind::None].map(|kind| {
            let alone = Simulation {
                loads: Vec::new(),
                ..lab.with_kind(kind).simulation(&setup)
            };
            Vec::from_iter(
                lab::run(&alone)
                    .streams
                    .iter()
                    .map(das::Account::achieved_quality),
            )
        });
        let [with, without] = achieved.each_ref().map(|qualities| {
            Vec::from_iter(qualities.iter().map(|&quality| percent(quality, 1))).join(", ")
        });
        findings.row(&[&percent(demand, 0), &with, &without]);
        runs.push((demand, achieved));
    }

    let mut plot = Plot::new(
        "Quality under overload",
        "demand, % of the disk",
        "achieved quality, %",
    );
    for (stream, quality) in QUALITIES.into_iter().enumerate() {
        let points = |kind: usize| {
            runs.iter()
                .map(move |(demand, all)| (demand * 100.0, all[kind][stream] * 100.0))
        };
        plot = plot.line(&format!("{}, drops", percent(quality, 0)), points(0));
        plot = plot.dashed(&format!("{}, none", percent(quality, 0)), points(1));
    }
    findings
        .plots
        .push(("figure-6.5".into(), plot.y_range(40.0, 100.0).to_svg()));
    findings
}

pub fn greedy_load() -> Findings {
    let mut findings = Findings::new(
        "Four streams of quality 98 % on the Ultrastar, pattern-nf, beside 64 random best-effort requests. As\n\
         published, the quality holds at every load with guarantees, and falls with the load without them.",
    );
    let lab = Lab {
        queue_depth: 64,
        ..Lab::new(DRIVES[0], Layout::PatternNf)
    };
    let mix = |requests| -> Vec<Demand> { lab.even(4, requests, 0.98) };
    let disk = lab.fill(&mix, 1.0).disk;

    findings.table(&[
        "streams' load",
        "worst quality, `drops`",
        "`none`",
        "best effort in KiB/s, `drops`",
        "`none`",
    ]);
    let (mut with, mut without) = (Vec::new(), Vec::new());
    for load in [0.1, 0.3, 0.5, 0.7, 0.9] {
        let setup = Setup {
            plan: most(Admission::new(&disk), &mix, load),
            disk: disk.clone(),
        };
        let [ours, theirs] = [Kind::Drops, Kind::None].map(|kind| {
            let mut simulation = lab.with_kind(kind).simulation(&setup);
            simulation.loads[0].layout = Layout::Random;
            let results = lab::run(&simulation);
            let qualities: Vec<_> = results
                .streams
                .iter()
                .map(das::Account::achieved_quality)
                .collect();
            (least(&qualities), kib(results.best_effort.bandwidth))
        });
        findings.row(&[
            &percent(load, 0),
            &percent(ours.0, 1),
            &percent(theirs.0, 1),
            &ours.1,
            &theirs.1,
        ]);
        with.push((load * 100.0, ours.0 * 100.0));
        without.push((load * 100.0, theirs.0 * 100.0));
    }
    let plot = Plot::new(
        "Quality under a greedy load",
        "streams' load, %",
        "worst achieved quality, %",
    );
    findings.plots.push((
        "figure-6.6".into(),
        plot.line("drops", with).line("none", without).to_svg(),
    ));
    findings
}
