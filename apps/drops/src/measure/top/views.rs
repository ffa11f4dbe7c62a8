//! One disk's status as lines of text that fit the terminal.

use std::time::Duration;

use qasd_api::{DiskStatus, Served, StreamStatus};
use unicode_width::UnicodeWidthStr;
use units::{Bandwidth, Time, show_duration};

use super::screen::{Ink, Line, Size};
use crate::table::printable;

const LONGEST_NAME: usize = 24;
/// The columns between a name and its lane.
const FIGURES: usize = 37;
const LONGEST_TIMELINE: Duration = Duration::from_secs(2);
const HISTOGRAM_ROWS: usize = 5;

/// `before` is the same disk a moment ago, from which the rates are taken.
pub fn of_disk(
    disk: &DiskStatus,
    before: Option<&DiskStatus>,
    streams: &[StreamStatus],
    size: Size,
) -> Vec<Line> {
    let (mut lines, histogram) = (
        heading(disk, before, size.columns),
        service_times(disk, size.columns),
    );
    let streams = streams.iter().filter(|stream| stream.disk == disk.name);
    let rows = size.rows.saturating_sub(lines.len() + histogram.len());
    lines.extend(lanes(disk, streams.collect(), Size { rows, ..size }));
    lines.extend(histogram);
    lines
}

fn heading(disk: &DiskStatus, before: Option<&DiskStatus>, columns: usize) -> Vec<Line> {
    let start = DiskStatus::default();
    let before = before.unwrap_or(&start);
    let time = disk.now - before.now;
    let busy = disk
        .busy
        .saturating_sub(before.busy)
        .div_duration_f64(time.max(Duration::from_nanos(1)));
    let count = |count: u64, what: &str| match count {
        0 => (Ink::Plain, format!("  no {what}s")),
        1 => (Ink::Red, format!("  1 {what}")),
        _ => (Ink::Red, format!("  {count} {what}s")),
    };
    let (overruns, errors) = (count(disk.overruns, "overrun"), count(disk.errors, "error"));
    let load = format!(
        "{}  busy {:.0}%  reserved {:.0}%",
        Bandwidth::of(disk.bytes.saturating_sub(before.bytes), time),
        100.0 * busy.min(1.0),
        100.0 * disk.reserved,
    );
    let about = format!("  {}, {}, {}", disk.timing, disk.policy, disk.device);
    let mut lines = vec![
        Line::inked(Ink::Bold, &disk.name).then(
            Ink::Faint,
            cut(&about, columns.saturating_sub(disk.name.len())),
        ),
        Line::of(load)
            .then(overruns.0, overruns.1)
            .then(errors.0, errors.1),
    ];
    lines.extend(
        disk.warnings
            .iter()
            .map(|warning| Line::inked(Ink::Yellow, cut(warning, columns))),
    );
    lines.push(Line::default());
    lines
}

/// A row for each stream: promised against achieved, and when it had the disk.
fn lanes(disk: &DiskStatus, mut streams: Vec<&StreamStatus>, size: Size) -> Vec<Line> {
    let has_deadlines = disk
        .recent
        .iter()
        .any(|turn| turn.served == Served::Deadline);
    let room = size.rows.saturating_sub(2 + usize::from(has_deadlines));
    let all = streams.len();
    if all > room {
        streams.sort_by(|a, b| margin(a).total_cmp(&margin(b)));
        streams.truncate(room.saturating_sub(1));
    }

    let names = streams.iter().map(|stream| printable(&stream.name).width());
    let names = names
        .fold("best effort".len(), usize::max)
        .min(LONGEST_NAME)
        .min(size.columns / 4);
    let name = |name: &str| {
        let name = cut(name, names);
        format!("{name}{}", " ".repeat(names.saturating_sub(name.width())))
    };
    let timeline = Timeline::new(disk, size.columns.saturating_sub(names + FIGURES + 2));
    let (span, figures) = (
        timeline.span.as_secs_f64(),
        "     bandwidth promise achieved  gaps",
    );
    let mut lines = vec![Line::inked(
        Ink::Bold,
        format!("{}{figures}  last {span:.1} s", name("stream")),
    )];

    for stream in &streams {
        let (grant, account) = (stream.grant, stream.account);
        let rate = if stream.running {
            grant.bandwidth().to_string()
        } else {
            "stopped".into()
        };
        // Rounded down, so that 100 % means every request.
        let achieved = (account.achieved_quality() * 1e4 + 1e-9).floor() / 1e2;
        let kept = grant.quality.is_kept_by(account.done, account.due);
        let lane = if grant.quality.is_hard() {
            Ink::Blue
        } else {
            Ink::Cyan
        };
        lines.push(
            Line::of(format!(
                "{}{rate:>14}{:>8}",
                name(&stream.name),
                grant.quality
            ))
            .then(
                if kept { Ink::Green } else { Ink::Red },
                format!("{achieved:>8.2}%"),
            )
            .then(Ink::Plain, format!("{:>6}  ", account.gaps))
            .then(lane, timeline.lane(Served::Stream(grant.id))),
        );
    }
    if streams.len() < all {
        let hidden = all - streams.len();
        lines.push(Line::inked(
            Ink::Faint,
            format!("and {hidden} more, with more to spare"),
        ));
    }
    let other = |label: &str, note: String, ink, served| {
        Line::of(format!("{}{note:>FIGURES$}  ", name(label))).then(ink, timeline.lane(served))
    };
    if has_deadlines {
        lines.push(other(
            "deadlines",
            String::new(),
            Ink::Magenta,
            Served::Deadline,
        ));
    }
    let waits = match disk.best_effort.requests {
        0 => String::new(),
        _ => format!("99% within {}", show_duration(disk.best_effort.p99)),
    };
    lines.push(other("best effort", waits, Ink::Plain, Served::BestEffort));
    lines
}

fn margin(stream: &StreamStatus) -> f64 {
    stream.account.achieved_quality() - stream.grant.quality.get()
}

/// The latest stretch of a disk's time, cut into cells.
struct Timeline<'a> {
    disk: &'a DiskStatus,
    span: Duration,
    cells: usize,
}

impl<'a> Timeline<'a> {
    fn new(disk: &'a DiskStatus, cells: usize) -> Self {
        // A fast disk fills qasd's ring in less than the longest timeline.
        let known = disk.recent.first().map(|oldest| disk.now - oldest.start);
        let span = known
            .unwrap_or(LONGEST_TIMELINE)
            .clamp(Duration::from_micros(1), LONGEST_TIMELINE);
        Self { disk, span, cells }
    }

    /// Each cell is as tall as the share of it that went to `served`.
    fn lane(&self, served: Served) -> String {
        let cell = |time: Time| {
            (1.0 - (self.disk.now - time).div_duration_f64(self.span)) * self.cells as f64
        };
        let mut shares = vec![0.0; self.cells];
        for turn in self.disk.recent.iter().filter(|turn| turn.served == served) {
            add_between(
                &mut shares,
                cell(turn.start),
                cell(turn.start + turn.took),
                1.0,
            );
        }
        shares.into_iter().map(block).collect()
    }
}

/// A histogram over a logarithmic axis, with a mark at 1, 2 and 5 of each decade.
fn service_times(disk: &DiskStatus, columns: usize) -> Vec<Line> {
    let classes = &disk.service_times;
    let decades = |time: Duration| time.as_secs_f64().max(1e-7).log10();
    let (Some((first, _)), Some((last, _))) = (classes.first(), classes.last()) else {
        return Vec::new();
    };
    let (low, high) = (decades(*first) - 0.25, decades(*last) + 0.25);
    let column = |decades: f64| (decades - low) / (high - low) * columns as f64;

    // A class is spread over its columns, so that heights are densities.
    let mut heights = vec![0.0; columns];
    let mut from = column(decades(*first)) - 1.0;
    for &(bound, count) in classes {
        let to = column(decades(bound)).max(from + 1e-6);
        add_between(&mut heights, from, to, count as f64 / (to - from));
        from = to;
    }
    let tallest = heights.iter().copied().fold(f64::MIN_POSITIVE, f64::max);

    let title = format!("service times of {} requests", disk.requests);
    let mut lines = vec![Line::default(), Line::inked(Ink::Bold, title)];
    for row in (0..HISTOGRAM_ROWS).rev() {
        let cell = |height: &f64| block(height / tallest * HISTOGRAM_ROWS as f64 - row as f64);
        lines.push(Line::inked(
            Ink::Blue,
            heights.iter().map(cell).collect::<String>(),
        ));
    }
    let mut axis = String::new();
    for mark in (0..9)
        .flat_map(|power| [1, 2, 5].map(|digit| Duration::from_micros(digit * 10u64.pow(power))))
    {
        let (at, label) = (column(decades(mark)), format!("╵{} ", show_duration(mark)));
        if at >= axis.chars().count() as f64 && at as usize + label.chars().count() <= columns {
            axis = format!("{axis:width$}{label}", width = at as usize);
        }
    }
    lines.push(Line::inked(Ink::Faint, axis));
    lines
}

/// Adds `height` to the cells between two positions, and a part of it to those that they cut.
fn add_between(cells: &mut [f64], from: f64, to: f64, height: f64) {
    for (index, cell) in cells
        .iter_mut()
        .enumerate()
        .take(to.ceil() as usize)
        .skip(from as usize)
    {
        *cell += height * (to.min(index as f64 + 1.0) - from.max(index as f64));
    }
}

/// A character that is filled to `share` of its height. Any share above zero shows.
fn block(share: f64) -> char {
    [' ', '▁', '▂', '▃', '▄', '▅', '▆', '▇', '█'][((share * 8.0).ceil() as usize).min(8)]
}

/// `text` in at most `width` columns.
fn cut(text: &str, width: usize) -> String {
    let mut text = printable(text);
    if text.width() > width {
        while text.width() >= width && text.pop().is_some() {}
        text.push('…');
    }
    text
}

#[cfg(test)]
mod tests {
    use qasd_api::{Account, Decision, Grant, StreamId};
    use units::{Bytes, Direction, Quality};

    use super::*;

    const SECOND: Duration = Duration::from_secs(1);

    /// Streams that are promised 95 %. The last falls short, and had the first of two seconds.
    fn draw(count: u64, columns: usize, rows: usize) -> Vec<String> {
        let stream = |number| StreamStatus {
            name: format!("cam\u{1b}{number}"),
            disk: "disk:/0".into(),
            running: true,
            grant: Grant {
                id: StreamId(number),
                direction: Direction::Read,
                requests: 32,
                request_size: Bytes::kib(64),
                period: SECOND,
                quality: Quality::new(0.95).unwrap(),
                reservation: SECOND / 20,
                buffer: Default::default(),
            },
            account: Account {
                due: 1000,
                done: if number == count { 900 } else { 990 },
                ..Account::default()
            },
        };
        let turn = |second, served| Decision {
            start: Time::ZERO + SECOND * second,
            took: SECOND,
            served,
            direction: Direction::Read,
            at: Bytes::ZERO,
            size: Bytes::kib(64),
            overran: false,
        };
        let disk = DiskStatus {
            name: "disk:/0".into(),
            now: Time::ZERO + SECOND * 2,
            recent: vec![
                turn(0, Served::Stream(StreamId(count))),
                turn(1, Served::BestEffort),
            ],
            service_times: [(900, 0), (1000, 50), (9000, 0), (10_000, 1)]
                .map(|(micros, count)| (Duration::from_micros(micros), count))
                .into(),
            ..DiskStatus::default()
        };
        let streams: Vec<_> = (1..=count).map(stream).collect();
        let lines = of_disk(&disk, None, &streams, Size { columns, rows });
        lines.iter().map(Line::plain).collect()
    }

    #[test]
    fn a_row_has_the_promise_the_result_and_the_turns() {
        let lines = draw(1, 80, 24);
        let half = "█".repeat(15);
        let row = format!("cam\\u{{1b}}1        2 MiB/s     95%   90.00%     0  {half}");
        assert_eq!(lines[4], row);
        assert_eq!(lines[5], format!("{:65}{half}", "best effort"));
    }

    #[test]
    fn the_tallest_bar_stands_at_the_commonest_time_and_a_single_request_shows() {
        let lines = draw(1, 80, 24);
        let column = |line: &str, letter| line.chars().position(|other| other == letter).unwrap();
        let [top, .., bottom, axis] = &lines[lines.len() - 6..] else {
            unreachable!()
        };
        assert!(axis.trim_start().starts_with("╵1 ms"), "{axis}");
        assert!(column(top, '█').abs_diff(column(axis, '╵')) <= 2);
        assert!(bottom.ends_with('▁') && bottom.chars().count() > 60);
    }

    #[test]
    fn too_many_streams_leave_room_for_the_one_that_falls_short() {
        let lines = draw(100, 80, 24);
        assert_eq!(lines.len(), 24);
        assert!(lines.iter().all(|line| line.chars().count() <= 80));
        assert!(
            lines[4].contains("90.00%") && lines[14].starts_with("and 90 more"),
            "{lines:#?}"
        );
        assert!(!draw(100, 1, 1).is_empty());
    }
}
