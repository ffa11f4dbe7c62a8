//! The evaluation of Reuther 2006, chapter 6, rerun on drive models beside its published figures.
//!
//! Every comparison runs the thesis's scheduler on the same model and the same files, so that a
//! difference between model and drive never passes for a difference between schedulers.

#![forbid(unsafe_code)]

mod accuracy;
mod buffers;
mod capacity;
mod isolation;
mod lab;
mod page;
mod throughput;

pub use page::{Findings, Goal, Page};

/// One of the thesis's tables or figures, or a few that belong together.
pub struct Experiment {
    /// The thesis's numbers, such as `table-6.4`.
    pub names: &'static [&'static str],
    pub title: &'static str,
    pub run: fn() -> Findings,
}

const fn experiment(
    names: &'static [&'static str],
    title: &'static str,
    run: fn() -> Findings,
) -> Experiment {
    Experiment { names, title, run }
}

pub const EXPERIMENTS: &[Experiment] = &[
    experiment(
        &["table-6.4", "table-6.5"],
        "Tables 6.4 and 6.5: eight streams on a full disk",
        accuracy::full_disk,
    ),
    experiment(
        &["table-6.6"],
        "Table 6.6: 46 streams at 95 % load",
        accuracy::many_streams,
    ),
    experiment(
        &["table-6.7"],
        "Table 6.7: admission on the wrong layout",
        accuracy::wrong_layout,
    ),
    experiment(
        &["table-6.8"],
        "Table 6.8: the class width",
        accuracy::class_widths,
    ),
    experiment(&["figure-6.5"], "Figure 6.5: overload", isolation::overload),
    experiment(
        &["figure-6.6"],
        "Figure 6.6: streams under a greedy load",
        isolation::greedy_load,
    ),
    experiment(
        &["figure-6.7", "figure-6.8"],
        "Figures 6.7 and 6.8: bandwidth against quality",
        capacity::bandwidth,
    ),
    experiment(
        &["figure-6.9"],
        "Figure 6.9: streams against quality",
        capacity::streams,
    ),
    experiment(
        &["table-6.9", "figure-6.14"],
        "Table 6.9 and Figure 6.14: bandwidth against the number of streams",
        throughput::stream_counts,
    ),
    experiment(
        &["figure-6.15"],
        "Figure 6.15: the policies",
        throughput::policies,
    ),
    experiment(
        &["figure-6.16"],
        "Figure 6.16: bandwidth against the streams' share",
        throughput::stream_shares,
    ),
    experiment(
        &["figure-6.21"],
        "Figure 6.21: the block size",
        throughput::block_sizes,
    ),
    experiment(
        &["figure-6.23"],
        "Figure 6.23: buffers for variable rates",
        buffers::trade,
    ),
];
