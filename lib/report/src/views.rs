//! The three plots of a report.

use units::{Time, milliseconds, show_duration};

use crate::canvas::{Axis, BLUE, Canvas, GREEN, GREY, INK, PINK, RED, SKY, Style};
use crate::scale::Scale;
use crate::{Owner, Report, Stream};

const ROW_HEIGHT: f64 = 17.0;
const MOST_ROWS: usize = 50;

/// The streams that get a row each, in their order. Of too many, those closest to their promise.
fn rows(streams: &[Stream]) -> Vec<usize> {
    let margin = |index: &usize| streams[*index].achieved() - streams[*index].promised.get();
    let mut rows: Vec<_> = (0..streams.len()).collect();
    rows.sort_by(|a, b| margin(a).total_cmp(&margin(b)));
    rows.truncate(MOST_ROWS);
    rows.sort_unstable();
    rows
}

pub(crate) fn promises(streams: &[Stream]) -> String {
    let shown: Vec<_> = rows(streams).into_iter().map(|row| &streams[row]).collect();
    let title = match streams.len() {
        ..=MOST_ROWS => "Promised against achieved".into(),
        all => format!(
            "Promised against achieved: the {MOST_ROWS} of {all} streams with least to spare"
        ),
    };
    let percents = |stream: &Stream| (stream.promised.get() * 100.0, stream.achieved() * 100.0);
    let all = shown
        .iter()
        .flat_map(|stream| <[f64; 2]>::from(percents(stream)));
    let lowest = all.fold(99.0, f64::min);
    let x = Scale::between((lowest - (100.0 - lowest) / 20.0).max(0.0), 100.0);
    let y = Scale::slots(shown.iter().map(|stream| stream.name.clone())).reversed();
    let height = ROW_HEIGHT * shown.len() as f64;
    let mut canvas = Canvas::new(
        &title,
        Axis::ruled("requests in time, %", x),
        Axis::ruled("", y),
        height,
    );

    for (row, stream) in shown.iter().enumerate() {
        let ((promised, achieved), y) = (percents(stream), row as f64 + 0.5);
        let colour = if stream.kept() { GREEN } else { RED };
        canvas.draw(&[(promised, y), (achieved, y)], Style::Line, colour);
        canvas.draw(&[(promised, y)], Style::Ring, INK);
        canvas.draw(&[(achieved, y)], Style::Dot, colour);
    }
    canvas.legend("promised", Style::Ring, INK);
    canvas.legend("achieved", Style::Dot, GREEN);
    if !streams.iter().all(Stream::kept) {
        canvas.legend("achieved, and short of the promise", Style::Dot, RED);
    }
    canvas.finish()
}

pub(crate) fn service_times(report: &Report) -> String {
    let times = &report.service_times;
    let all = times.count() as f64;
    let bars = times.classes().map(|(from, to, count)| {
        (
            milliseconds(from),
            milliseconds(to),
            100.0 * count as f64 / all,
        )
    });
    let bounds = bars.clone().flat_map(|(from, to, _)| [from, to]);
    let x = Scale::logarithmic(bounds.chain(report.worst_case.map(milliseconds)));
    let y = Scale::around(bars.clone().map(|(.., share)| share).chain([0.0]));
    let (x, y) = (
        Axis::plain("service time, ms", x),
        Axis::ruled("share of requests, %", y),
    );
    let mut canvas = Canvas::new("Service times", x, y, 220.0);

    for (from, to, share) in bars {
        canvas.block((from, 0.0), (to, share), BLUE);
    }
    for (row, name, share) in [(0, "half", 0.5), (1, "99 %", 0.99)] {
        let time = milliseconds(times.quantile(share));
        let decimals = (1.0 - time.log10().floor()).clamp(0.0, 6.0) as usize;
        canvas.landmark(
            time,
            row,
            &format!("{name} within {time:.decimals$} ms"),
            GREY,
        );
    }
    let label = format!("longest {}", show_duration(times.longest()));
    canvas.landmark(milliseconds(times.longest()), 2, &label, GREY);
    if let Some(worst) = report.worst_case {
        canvas.landmark(
            milliseconds(worst),
            3,
            &format!("worst case {}", show_duration(worst)),
            RED,
        );
    }
    canvas.finish()
}

/// A row of the timeline.
#[derive(Clone, Copy, PartialEq)]
enum Lane {
    Of(Owner),
    OtherStreams,
}

const HARD: (&str, &str) = ("hard stream", BLUE);
const SOFT: (&str, &str) = ("soft stream", SKY);
const OTHERS: (&str, &str) = ("other streams", GREEN);
const DEADLINE: (&str, &str) = ("own deadline", PINK);
const BEST_EFFORT: (&str, &str) = ("best effort", GREY);

impl Lane {
    /// Its name, and what its colour stands for.
    fn look(self, streams: &[Stream]) -> (&str, (&'static str, &'static str)) {
        match self {
            Self::Of(Owner::Stream(index)) => {
                let stream = &streams[index];
                (
                    &stream.name,
                    if stream.promised.is_hard() {
                        HARD
                    } else {
                        SOFT
                    },
                )
            }
            Self::OtherStreams => (OTHERS.0, OTHERS),
            Self::Of(Owner::Deadline) => (DEADLINE.0, DEADLINE),
            Self::Of(Owner::BestEffort) => (BEST_EFFORT.0, BEST_EFFORT),
        }
    }
}

pub(crate) fn timeline(report: &Report) -> String {
    let rows = rows(&report.streams);
    let seconds = |time: Time| (time - Time::ZERO).as_secs_f64();
    let spans = report.timeline.iter().map(|turn| {
        let lane = match turn.owner {
            Owner::Stream(index) if !rows.contains(&index) => Lane::OtherStreams,
            owner => Lane::Of(owner),
        };
        (lane, seconds(turn.start), seconds(turn.start + turn.took))
    });
    let spans: Vec<_> = spans.collect();
    let rest = [
        Lane::OtherStreams,
        Lane::Of(Owner::Deadline),
        Lane::Of(Owner::BestEffort),
    ];
    let rest = rest
        .into_iter()
        .filter(|lane| spans.iter().any(|(used, ..)| used == lane));
    let lanes: Vec<_> = rows
        .iter()
        .map(|row| Lane::Of(Owner::Stream(*row)))
        .chain(rest)
        .collect();
    let looks: Vec<_> = lanes
        .iter()
        .map(|lane| lane.look(&report.streams))
        .collect();

    let (start, end) = (spans[0].1, spans[spans.len() - 1].2);
    let x = Axis::ruled("time, s", Scale::between(start, end));
    let y = Axis::plain(
        "",
        Scale::slots(looks.iter().map(|(name, _)| name.to_string())).reversed(),
    );
    let mut canvas = Canvas::new(
        "Who had the disk when",
        x,
        y,
        ROW_HEIGHT * lanes.len() as f64,
    );

    // Turns that no eye could part are drawn as one, which also bounds the size of the page.
    let unseen = (end - start) / 2_000.0;
    for (row, (lane, (_, (_, colour)))) in lanes.iter().zip(&looks).enumerate() {
        let own: Vec<_> = spans.iter().filter(|(used, ..)| used == lane).collect();
        for run in own.chunk_by(|before, after| after.1 - before.2 < unseen) {
            let (from, to) = (run[0].1, run[run.len() - 1].2);
            canvas.block((from, row as f64 + 0.15), (to, row as f64 + 0.85), colour);
        }
    }
    for kind in [HARD, SOFT, OTHERS, DEADLINE, BEST_EFFORT] {
        if looks.iter().any(|(_, used)| *used == kind) {
            canvas.legend(kind.0, Style::Block, kind.1);
        }
    }
    canvas.finish()
}
