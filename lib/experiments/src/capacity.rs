//! How much admission lets in (Reuther 2006, 6.2.2).

use disk_model::Layout;
use qas::{Admission, Overlap};
use report::Plot;

use crate::lab::{DRIVES, Lab, REQUEST, Setup, greatest, least, most};
use crate::page::{Findings, Goal, percent};

const QUALITIES: [f64; 6] = [1.0, 0.9999, 0.999, 0.99, 0.95, 0.9];

pub fn bandwidth() -> Findings {
    let mut findings = Findings::new(
        "The share of the average-case bandwidth that streams of quality 99.9 % are admitted for. The first\n\
         figure allows one worst case for the request that overlaps a period's end, and the second its exact\n\
         distribution, as `drops` does. The thesis reports 85 to 95 % for the first. The last column is the\n\
         lowest quality that any of these streams then achieves in 200 s: at the very limit, no slack is left to\n\
         make up for the slow stretches of a fragmented file.",
    );
    findings.table(&[
        "drive",
        "layout",
        "1 stream",
        "8 streams",
        "32 streams",
        "worst achieved",
    ]);
    let mut shares = Vec::new();
    for lab in Lab::all() {
        let mut achieved = Vec::new();
        let cells = [1, 8, 32].map(|count| {
            let setup = lab.fill(&|requests| lab.even(count, requests, 0.999), 1.0);
            achieved.extend(
                lab.run(&setup)
                    .streams
                    .iter()
                    .map(das::Account::achieved_quality),
            );
            let [rough, exact] = [Overlap::WorstCase, Overlap::Exact]
                .map(|overlap| share(&lab, &setup, count, 0.999, overlap));
            shares.push(exact);
            format!("{}, {}", percent(rough, 1), percent(exact, 1))
        });
        findings.row(&[
            &lab.model,
            &lab.layout,
            &cells[0],
            &cells[1],
            &cells[2],
            &percent(least(&achieved), 2),
        ]);
    }
    findings.goals.push(Goal {
        what: "share of the average bandwidth admitted at quality 99.9 %".into(),
        published: "85 to 95 %",
        wanted: "95 %",
        ours: format!(
            "{} to {}",
            percent(least(&shares), 1),
            percent(greatest(&shares), 1)
        ),
        is_met: least(&shares) >= 0.95,
    });

    let mut plot = Plot::new(
        "Admitted bandwidth: ultrastar-36z15, 8 streams",
        "requests lost, %",
        "% of the average case",
    );
    for layout in [Layout::Linear, Layout::Random] {
        let lab = Lab::new(DRIVES[0], layout);
        let setup = lab.fill(&|requests| lab.even(8, requests, 0.99), 1.0);
        let point = |quality: f64, overlap| {
            (
                (1.0 - quality) * 100.0,
                share(&lab, &setup, 8, quality, overlap) * quality * 100.0,
            )
        };
        let points = |overlap| {
            Vec::from_iter(
                QUALITIES[1..]
                    .iter()
                    .map(|&quality| point(quality, overlap)),
            )
        };
        plot = plot.line(&format!("{layout}, exact overlap"), points(Overlap::Exact));
        plot = plot.dashed(&format!("{layout}, worst case"), points(Overlap::WorstCase));
    }
    findings.plots.push((
        "figure-6.8".into(),
        plot.log_x().y_range(85.0, 100.0).to_svg(),
    ));
    findings
}

/// The time that all the requests of the largest admitted streams would take, on average.
fn share(lab: &Lab, setup: &Setup, count: u32, quality: f64, overlap: Overlap) -> f64 {
    let admission = Admission {
        overlap,
        ..Admission::new(&setup.disk)
    };
    most(
        admission,
        &|requests| lab.even(count, requests, quality),
        1.0,
    )
    .load()
        / quality
}

pub fn streams() -> Findings {
    let mut findings = Findings::new(
        "How many streams of 1 MiB/s are admitted. For hard streams the thesis's worst cases allow 2 and 1.",
    );
    findings.table(&[
        "drive", "layout", "100 %", "99.99 %", "99.9 %", "99 %", "95 %", "90 %",
    ]);
    for lab in Lab::all() {
        let [a, b, c, d, e, f] = QUALITIES.map(|quality| {
            let mix = |count| vec![lab.stream(16, REQUEST, 1, quality); count as usize];
            lab.fill(&mix, 1.0).plan.streams.len()
        });
        findings.row(&[&lab.model, &lab.layout, &a, &b, &c, &d, &e, &f]);
    }
    findings
}
