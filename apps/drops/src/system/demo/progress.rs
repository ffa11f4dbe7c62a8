//! What the demo shows while it runs: a live table on a terminal, and else a line for each step.

use std::ops::ControlFlow;
use std::time::Duration;

use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};
use platform::process;
use stream_demo::Report;

use super::results::percent;
use crate::table::Table;

const STEPS: f64 = 1000.0;

/// It is cleared when dropped. Each method says whether to go on.
pub struct Progress(ProgressBar);

impl Progress {
    pub fn of_step(title: &'static str) -> Self {
        let style = ProgressStyle::with_template("{prefix:<19} {bar:40} {percent:>3}%\n{msg}");
        let bar = ProgressBar::new(STEPS as u64)
            .with_style(style.expect("the template is valid"))
            .with_prefix(title)
            .with_finish(ProgressFinish::AndClear);
        if bar.is_hidden() {
            eprintln!("{title} ...");
        }
        Self(bar)
    }

    pub fn show_share(&self, done: f64) -> ControlFlow<()> {
        self.0.set_position((done.min(1.0) * STEPS) as u64);
        match process::stop_requested() {
            true => ControlFlow::Break(()),
            false => ControlFlow::Continue(()),
        }
    }

    pub fn show_run(&self, report: &Report, length: Duration) -> ControlFlow<()> {
        let mut table = Table::new(&["stream", "promised", "achieved", "gaps", "moved"]);
        for stream in &report.streams {
            let (grant, account) = (stream.grant, stream.account);
            let achieved = percent(account.achieved_quality());
            table.row(&[
                &stream.name,
                &grant.quality,
                &achieved,
                &account.gaps,
                &account.bytes,
            ]);
        }
        let readers = report.load.bandwidth;
        self.0
            .set_message(format!("\n{table}\nThe readers get {readers}."));
        self.show_share(report.elapsed.div_duration_f64(length))
    }
}
