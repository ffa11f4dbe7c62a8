//! What guarantees cost, and what the active subset gains (Reuther 2006, 6.2.3, 6.3 and 6.5.1).

use das::{Kind, Policy};
use disk_model::{Layout, Model};
use report::Plot;
use sim::{FILE_SIZE, Placement, Simulation};
use units::{Bytes, show_duration};

use crate::lab::{self, DRIVES, Lab, Setup, greatest, kib, least, mib, most};
use crate::page::{Findings, Goal, percent};

const KINDS: [Kind; 3] = [Kind::Drops, Kind::Thesis, Kind::Priority];
const COUNTS: [u32; 6] = [1, 2, 4, 8, 16, 32];

/// Table 6.9 in KiB/s, in the order of `Lab::all`: with the subset and without, for 8, 16 and 32 streams.
const PUBLISHED: [[(u32, u32); 3]; 8] = [
    [(41216, 40559), (37677, 37435), (33458, 32388)],
    [(33879, 33125), (31572, 30681), (28215, 26640)],
    [(29625, 28908), (28319, 27582), (25669, 24461)],
    [(15932, 13095), (15408, 11823), (14786, 10799)],
    [(42567, 42365), (39125, 38885), (33494, 33355)],
    [(36022, 35633), (32535, 31890), (27312, 26885)],
    [(31876, 31101), (29476, 28413), (25084, 23521)],
    [(11808, 9085), (11180, 8183), (10581, 7418)],
];

/// In KiB/s, for each of `KINDS`, with as much as admission allows in `count` streams.
fn full_bandwidths(lab: &Lab, count: u32) -> [f64; 3] {
    KINDS.map(|kind| {
        let lab = lab.with_kind(kind);
        let setup = lab.fill(&|requests| lab.even(count, requests, 0.98), 1.0);
        kib(lab.run(&setup).bandwidth)
    })
}

/// In KiB/s, of one linear stream that moves as much of each of so many `files`. All but the first
/// lie in slower zones, which no scheduler can help.
fn alone_on_each_file(model: Model, files: u32) -> f64 {
    let lab = Lab::new(model, Layout::Linear).lasting(10);
    let setup = lab.fill(&|requests| lab.even(1, requests, 0.98), 1.0);
    let pace = |file: u32| {
        let placement = Placement::Packed {
            from: FILE_SIZE * file.into(),
        };
        kib(lab::run(&Simulation {
            placement,
            ..lab.simulation(&setup)
        })
        .bandwidth)
        .recip()
    };
    lab::mean(&Vec::from_iter((0..files).map(pace))).recip()
}

pub fn stream_counts() -> Findings {
    let mut findings = Findings::new(
        "Streams of quality 98 %, as large as admission allows, beside 16 best-effort requests. Bandwidths are\n\
         in KiB/s, and gains are over `priority`. In the plots, dashed lines are `thesis`. Later files lie\n\
         in slower zones, so a part of what many linear streams lose is the drive's doing: the goals give the\n\
         loss with that part and without it. With one random stream, both subsets are plain SATF on one queue.",
    );
    findings.table(&[
        "drive",
        "layout",
        "streams",
        "`priority`, published",
        "here",
        "`thesis`, published",
        "here",
        "`drops`",
        "gain, published",
        "`drops`",
    ]);
    let mut leads = Vec::new();
    let mut published = PUBLISHED.into_iter();
    for (model, published_gain, published_loss) in
        [(DRIVES[0], "36.9 %", "26 %"), (DRIVES[1], "42.6 %", "30 %")]
    {
        let mut plot = Plot::new(&format!("Bandwidth: {model}"), "streams", "MiB/s");
        for (layout, published) in Layout::ALL.into_iter().zip(published.by_ref()) {
            let runs = COUNTS.map(|count| full_bandwidths(&Lab::new(model, layout), count));
            leads.extend(runs.map(|[ours, thesis, _]| ours / thesis - 1.0));
            let mut gains = (0.0, 0.0);
            for ((count, [ours, thesis, priority]), (with, without)) in
                COUNTS.into_iter().zip(runs).skip(3).zip(published)
            {
                gains = (
                    f64::from(with) / f64::from(without) - 1.0,
                    ours / priority - 1.0,
                );
                findings.row(&[
                    &model,
                    &layout,
                    &count,
                    &without,
                    &priority,
                    &with,
                    &thesis,
                    &ours,
                    &percent(gains.0, 1),
                    &percent(gains.1, 1),
                ]);
            }
            let loss = |kind: usize| 1.0 - runs[5][kind] / runs[0][kind];
            match layout {
                Layout::Linear => {
                    let on_the_same_files = 1.0 - runs[5][0] / alone_on_each_file(model, COUNTS[5]);
                    for (against, ours, remark) in [
                        (
                            "one stream on the first file",
                            loss(0),
                            format!(" (`thesis` here: {})", percent(loss(1), 1)),
                        ),
                        (
                            "one stream on each file in turn",
                            on_the_same_files,
                            String::new(),
                        ),
                    ] {
                        findings.goals.push(Goal {
                            what: format!(
                                "bandwidth lost by 32 linear streams against {against}, {model}"
                            ),
                            published: if remark.is_empty() {
                                ""
                            } else {
                                published_loss
                            },
                            wanted: "18 %",
                            ours: percent(ours, 1) + &remark,
                            is_met: ours <= 0.18,
                        });
                    }
                }
                Layout::Random => findings.goals.push(Goal {
                    what: format!("gain over strict priorities, 32 random streams, {model}"),
                    published: published_gain,
                    wanted: "no less",
                    ours: percent(gains.1, 1),
                    is_met: gains.1 >= gains.0,
                }),
                _ => {}
            }
            let points = |kind: usize| {
                COUNTS
                    .map(f64::from)
                    .into_iter()
                    .zip(runs.map(|run| run[kind] / 1024.0))
            };
            plot = plot
                .line(&layout.to_string(), points(0))
                .dashed(&format!("{layout}, thesis"), points(1));
        }
        findings
            .plots
            .push((format!("figure-6.14-{model}"), plot.to_svg()));
    }
    findings.goals.push(Goal {
        what: "bandwidth above `thesis`: both drives, four layouts, 1 to 32 streams".into(),
        published: "",
        wanted: "never behind",
        ours: format!(
            "{} to {}",
            percent(least(&leads), 1),
            percent(greatest(&leads), 1)
        ),
        is_met: least(&leads) >= 0.0,
    });
    findings
}

pub fn policies() -> Findings {
    let mut findings = Findings::new(
        "No streams, on the Ultrastar: one client with 64 random requests, and four clients with 16 linear\n\
         ones each. As published, SATF starves some linear clients. The default is `fair`.",
    );
    let run = |lab: Lab, clients: u32, policy| {
        let mut simulation = Lab {
            queue_depth: 64 / clients,
            ..lab
        }
        .simulation(&lab.empty());
        simulation.loads = vec![simulation.loads[0]; clients as usize];
        simulation.settings.policy = Some(policy);
        lab::run(&simulation).best_effort
    };
    findings.table(&[
        "policy",
        "random, KiB/s",
        "longest wait",
        "linear, KiB/s",
        "longest wait",
    ]);
    for &policy in Policy::ALL
        .iter()
        .filter(|&&policy| policy != Policy::BestEffortFirst)
    {
        let random = run(Lab::new(DRIVES[0], Layout::Random), 1, policy);
        let linear = run(Lab::new(DRIVES[0], Layout::Linear), 4, policy);
        findings.row(&[
            &format!("`{policy}`"),
            &kib(random.bandwidth),
            &show_duration(random.longest),
            &kib(linear.bandwidth),
            &show_duration(linear.longest),
        ]);
    }
    let loss = |lab| {
        let [fair, satf] =
            [Policy::Fair, Policy::Satf].map(|policy| kib(run(lab, 1, policy).bandwidth));
        1.0 - fair / satf
    };
    let worst = greatest(&Vec::from_iter(Lab::all().map(loss)));
    findings.goals.push(Goal {
        what: "bandwidth below plain SATF without streams, worst drive and layout".into(),
        published: "",
        wanted: "3 %",
        ours: percent(worst, 1),
        is_met: worst <= 0.03,
    });
    findings
}

pub fn stream_shares() -> Findings {
    let mut findings = Findings::new(
        "32 streams of quality 98 % on the Ultrastar take more and more of the disk, beside 16 best-effort\n\
         requests. As published, on the random layout the subset gains from more requests and priorities lose.",
    );
    for layout in [Layout::Random, Layout::Linear] {
        let mut plot = Plot::new(
            &format!("Bandwidth: ultrastar-36z15, {layout}"),
            "streams' load, %",
            "MiB/s",
        );
        for kind in KINDS {
            let lab = Lab::new(DRIVES[0], layout).with_kind(kind);
            let mix = |requests| lab.even(32, requests, 0.98);
            let disk = lab.fill(&mix, 1.0).disk;
            let point = |load| {
                let setup = Setup {
                    plan: most(lab.admission(&disk), &mix, load),
                    disk: disk.clone(),
                };
                (setup.plan.load() * 100.0, mib(lab.run(&setup).bandwidth))
            };
            plot = plot.line(
                &kind.to_string(),
                [0.25, 0.4, 0.55, 0.7, 0.85, 1.0].map(point),
            );
        }
        findings
            .plots
            .push((format!("figure-6.16-{layout}"), plot.to_svg()));
    }
    findings
}

pub fn block_sizes() -> Findings {
    const SIZES: [u64; 6] = [4, 8, 16, 32, 64, 128];
    let mut findings = Findings::new("One client reads a file with 16 requests queued.");
    findings.table(&["drive", "random, 128 KiB against 4 KiB, published", "here"]);
    for (model, published) in DRIVES.into_iter().zip(["over 12 times", "over 17 times"]) {
        let mut plot = Plot::new(&format!("Bandwidth: {model}"), "block size, KiB", "MiB/s");
        for layout in Layout::ALL {
            let lab = Lab::new(model, layout);
            let points = SIZES.map(|size| {
                let mut simulation = lab.simulation(&lab.empty());
                simulation.loads[0].request_size = Bytes::kib(size);
                (size as f64, mib(lab::run(&simulation).bandwidth))
            });
            if layout == Layout::Random {
                findings.row(&[
                    &model,
                    &published,
                    &format!("{:.1} times", points[5].1 / points[0].1),
                ]);
            }
            plot = plot.line(&layout.to_string(), points);
        }
        findings
            .plots
            .push((format!("figure-6.21-{model}"), plot.log_x().to_svg()));
    }
    findings
}
