//! What the experiments find, as a Markdown page with plots.

use std::fmt::{self, Write};

/// The outcome of one experiment.
#[derive(Clone, Debug, Default)]
pub struct Findings {
    /// What was done, and what the thesis reports if that fits no table.
    pub method: &'static str,
    /// The first row of each holds the headings.
    pub tables: Vec<Vec<Vec<String>>>,
    /// A file name without its ending, and SVG.
    pub plots: Vec<(String, String)>,
    pub goals: Vec<Goal>,
}

/// A figure that we set out to reach.
#[derive(Clone, Debug)]
pub struct Goal {
    pub what: String,
    pub published: &'static str,
    pub wanted: &'static str,
    pub ours: String,
    pub is_met: bool,
}

impl Findings {
    pub(crate) fn new(method: &'static str) -> Self {
        Self {
            method,
            ..Self::default()
        }
    }

    pub(crate) fn table(&mut self, headings: &[&str]) {
        self.tables
            .push(vec![headings.iter().map(ToString::to_string).collect()]);
    }

    /// Adds to the latest table.
    pub(crate) fn row(&mut self, cells: &[&dyn fmt::Display]) {
        if let Some(table) = self.tables.last_mut() {
            table.push(cells.iter().map(ToString::to_string).collect());
        }
    }
}

pub(crate) fn percent(share: f64, decimals: usize) -> String {
    let text = format!("{:.decimals$} %", share * 100.0);
    match text.strip_prefix('-') {
        Some(rest) if rest.contains(|digit| matches!(digit, '1'..='9')) => format!("−{rest}"),
        Some(zero) => zero.into(),
        None => text,
    }
}

/// Titles and findings.
#[derive(Clone, Debug, Default)]
pub struct Page(pub Vec<(&'static str, Findings)>);

const INTRODUCTION: &str = "\
# DROPS beside the thesis

The experiments of L. Reuther, *Disk Storage and File Systems with Quality-of-Service Guarantees*
(TU Dresden, 2006), chapter 6. `drops experiments --out docs` writes this page and its plots.

**Our figures come from [drive models](drives.md) on virtual time; the published ones from real drives.**
So the scheduler of the thesis runs here too, on the same models, as `thesis`. `priority` serves one stream
at a time, and `none` is one elevator queue. [Guarantees](guarantees.md) describes ours, `drops`, and has the
figures for processor time.

As in the thesis, files have 512 MiB and follow each other from the start of the disk, requests have 64 KiB,
periods last 1 s, and admission is told the service times of a calibration run of the same setup.
";

impl Page {
    fn goals(&self) -> impl Iterator<Item = &Goal> {
        self.0.iter().flat_map(|(_, findings)| &findings.goals)
    }

    pub fn goals_table(&self) -> String {
        let headings = ["what", "published", "goal", "ours", "met"];
        let mut rows = vec![headings.map(String::from).to_vec()];
        for goal in self.goals() {
            let met = if goal.is_met { "yes" } else { "**no**" };
            rows.push(
                [&goal.what, goal.published, goal.wanted, &goal.ours, met]
                    .map(String::from)
                    .to_vec(),
            );
        }
        table(&rows)
    }

    /// With links to the plots, if they are kept in the folder `plots`.
    pub fn markdown(&self, plots: Option<&str>) -> String {
        let mut text = String::from(INTRODUCTION);
        if self.goals().next().is_some() {
            _ = write!(text, "\n## Goals\n\n{}", self.goals_table());
        }
        for (title, findings) in &self.0 {
            _ = write!(text, "\n## {title}\n\n{}\n", findings.method);
            for rows in &findings.tables {
                _ = write!(text, "\n{}", table(rows));
            }
            for (folder, (name, _)) in plots.iter().cycle().zip(&findings.plots) {
                _ = write!(text, "\n![{name}]({folder}/{name}.svg)\n");
            }
        }
        text
    }
}

/// Padded, so that it reads as well in a terminal.
fn table(rows: &[Vec<String>]) -> String {
    let width = |column: usize| {
        rows.iter()
            .map(|row| row[column].chars().count())
            .fold(3, usize::max)
    };
    let widths: Vec<_> = (0..rows[0].len()).map(width).collect();
    let rule = widths.iter().map(|&width| "-".repeat(width)).collect();
    let mut text = String::new();
    for row in [&rows[0], &rule].into_iter().chain(&rows[1..]) {
        for (cell, width) in row.iter().zip(&widths) {
            _ = write!(text, "| {cell:width$} ");
        }
        text.push_str("|\n");
    }
    text
}
