//! An XML parser judges the plots.

use std::time::Duration;

use report::{Bars, Owner, Plot, Report, Stream, Turn};
use roxmltree::{Document, Node};
use units::{Bandwidth, Quality, Time};

const HOSTILE: &str = "<script>\"a\" & 'b'</svg>";

/// Streams that are promised 95 %, of which the last gets `last_done` of 1,000, and take turns.
fn run(streams: usize, last_done: u64, turns: u32) -> Report {
    let stream = |index| Stream {
        name: format!("camera-{index}"),
        bandwidth: Bandwidth(1 << 20),
        period: Duration::from_secs(1),
        promised: Quality::new(0.95).unwrap(),
        due: 1_000,
        done: if index == streams { last_done } else { 990 },
    };
    let mut report = Report {
        streams: (1..=streams).map(stream).collect(),
        worst_case: Some(Duration::from_millis(30)),
        ..Report::default()
    };
    let mut start = Time::ZERO;
    for turn in 0..turns {
        let took = Duration::from_micros(1_000 + u64::from(turn % 100) * 90);
        let owner = match turn as usize / 8 % (streams + 1) {
            0 => Owner::BestEffort,
            number => Owner::Stream(number - 1),
        };
        report.timeline.push(Turn { start, took, owner });
        report.service_times.record(took);
        start += took;
    }
    report
}

fn plots(page: &str) -> Vec<Document<'_>> {
    let ends = page.match_indices("</svg>").map(|(at, end)| at + end.len());
    let plots = page.match_indices("<svg").zip(ends);
    plots
        .map(|((start, _), end)| Document::parse(&page[start..end]).unwrap())
        .collect()
}

fn label<'a>(plot: &'a Document<'_>, text: &str) -> Option<Node<'a, 'a>> {
    plot.descendants()
        .find(|node| node.has_tag_name("text") && node.text() == Some(text))
}

fn number(node: Node<'_, '_>, attribute: &str) -> f64 {
    node.attribute(attribute).unwrap().parse().unwrap()
}

#[test]
fn a_page_has_three_plots_and_says_whether_promises_held() {
    let page = run(3, 950, 1_000).to_html();
    assert!(page.contains("All 3 streams got what they were promised.<"));
    let [_, times, timeline] = &plots(&page)[..] else {
        panic!("{page}")
    };
    assert!(
        label(times, "half within 5.4 ms")
            .and(label(times, "longest 9.91 ms"))
            .is_some()
    );
    assert!(label(timeline, "best effort").is_some());
    assert!(!page.contains("src=") && !page.contains("href="));

    let mut report = run(3, 949, 1_000);
    report.service_times.record(Duration::from_millis(31));
    assert!(
        report
            .to_html()
            .contains("1 of 3 streams got less than promised. The disk exceeded")
    );
}

#[test]
fn a_promise_that_is_missed_by_less_than_a_request_is_missed() {
    let mut report = run(1, 9, 10);
    report.streams[0].due = 10;
    assert!(report.to_html().contains("less than it was promised"));
}

#[test]
fn names_are_text() {
    let mut report = run(2, 990, 100);
    report.title = HOSTILE.into();
    report.facts = vec![(HOSTILE.into(), "\u{1b}[2J\u{202e}".into())];
    report.streams[0].name = HOSTILE.into();
    let page = report.to_html();
    assert!(!page.contains("<script") && !page.contains(['\u{1b}', '\u{202e}']));
    assert!(label(&plots(&page)[0], HOSTILE).is_some());
}

#[test]
fn a_thousand_streams_make_a_small_page_that_shows_the_one_that_fell_short() {
    let page = run(1_000, 500, 200_000).to_html();
    assert!(page.len() < 1 << 20, "{}", page.len());
    assert!(label(&plots(&page)[0], "camera-1000").is_some());
}

#[test]
fn a_point_lies_at_the_marks_of_its_values() {
    let svg = Plot::new("", "", "")
        .log_x()
        .dots("a", [(4.0, 30.0), (1.0, 10.0), (32.0, 55.0)])
        .to_svg();
    let plot = Document::parse(&svg).unwrap();
    let dot = plot
        .descendants()
        .find(|node| node.has_tag_name("circle"))
        .unwrap();
    assert_eq!(number(dot, "cx"), number(label(&plot, "4").unwrap(), "x"));
    assert_eq!(
        number(dot, "cy") + 4.0,
        number(label(&plot, "30").unwrap(), "y")
    );
}

#[test]
fn nothing_to_plot_is_still_a_picture() {
    let odd = [(1.0, f64::NAN), (1.0, 0.0), (f64::INFINITY, 0.0)];
    for svg in [
        Plot::new(HOSTILE, "", "").to_svg(),
        Plot::new("", "", "").line("odd", odd).to_svg(),
        Plot::new("", "", "")
            .dashed("odd", odd)
            .log_x()
            .y_range(1.0, 1.0)
            .to_svg(),
        Bars::new("", "", ["a", "b"])
            .series("odd", [f64::NAN, -3.0])
            .to_svg(),
    ] {
        assert!(
            Document::parse(&svg).is_ok() && !svg.contains("NaN") && !svg.contains("inf"),
            "{svg}"
        );
    }
    assert!(plots(&Report::default().to_html()).is_empty());
}
