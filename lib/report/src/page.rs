//! The HTML around the plots.

use units::show_duration;

use crate::canvas::escape;
use crate::{Report, Stream, views};

const STYLE: &str = "
body { margin: 0; background: #f4f5f7; color: #1f2328; font: 15px/1.5 system-ui, sans-serif }
main { max-width: 900px; margin: 0 auto; padding: 24px 16px 48px }
h1 { margin: 0 0 12px; font-size: 24px; overflow-wrap: anywhere }
.verdict { margin: 0 0 16px; padding: 10px 16px; border-left: 4px solid #009e73; background: #fff }
.verdict.broken { border-color: #d55e00 }
dl { display: grid; grid-template-columns: max-content 1fr; gap: 2px 20px; margin: 0 0 20px }
dt { color: #59636e }
dd { margin: 0; overflow-wrap: anywhere }
section { margin: 0 0 16px; border: 1px solid #dde1e6; border-radius: 6px; background: #fff; overflow-x: auto }
svg { display: block; min-width: 640px }
table { width: 100%; border-collapse: collapse; font-size: 13px; font-variant-numeric: tabular-nums }
th, td { padding: 4px 16px; text-align: right; white-space: nowrap }
th { padding-top: 12px }
td { border-top: 1px solid #eceef1 }
th:first-child, td:first-child { text-align: left; white-space: normal; overflow-wrap: anywhere; min-width: 9em }
tr.broken { color: #b34700; font-weight: 600 }
";

impl Report {
    /// The whole page, which needs no other file.
    pub fn to_html(&self) -> String {
        let title = escape(&self.title);
        let fact = |(name, value): &(String, String)| {
            format!("<dt>{}</dt><dd>{}</dd>\n", escape(name), escape(value))
        };
        let facts: String = self.facts.iter().map(fact).collect();
        let has_streams = !self.streams.is_empty();
        let sections = [
            has_streams.then(|| views::promises(&self.streams)),
            (self.service_times.count() > 0).then(|| views::service_times(self)),
            (!self.timeline.is_empty()).then(|| views::timeline(self)),
            has_streams.then(|| table(&self.streams)),
        ];
        let sections = sections.iter().flatten();
        let sections: String = sections
            .map(|part| format!("<section>\n{part}</section>\n"))
            .collect();
        let verdict = self.verdict();
        format!(
            "<!doctype html>\n<html lang=\"en\">\n<meta charset=\"utf-8\">\n\
             <meta name=\"viewport\" content=\"width=device-width, initial-scale=1\">\n\
             <title>{title}</title>\n<style>{STYLE}</style>\n\
             <main>\n<h1>{title}</h1>\n{verdict}\n<dl>\n{facts}</dl>\n{sections}</main>\n</html>\n"
        )
    }

    fn verdict(&self) -> String {
        let broken = self.streams.iter().filter(|stream| !stream.kept()).count();
        let mut text = match (broken, self.streams.len()) {
            (_, 0) => "There were no streams, so nothing was promised.".to_owned(),
            (0, 1) => "The stream got what it was promised.".to_owned(),
            (_, 1) => "The stream got less than it was promised.".to_owned(),
            (0, all) => format!("All {all} streams got what they were promised."),
            (_, all) => format!("{broken} of {all} streams got less than promised."),
        };
        let overran = self
            .worst_case
            .is_some_and(|worst| self.service_times.longest() > worst);
        if overran {
            text += " The disk exceeded its worst case, on which hard guarantees rest.";
        }
        let class = if broken > 0 || overran {
            "verdict broken"
        } else {
            "verdict"
        };
        format!("<p class=\"{class}\">{text}</p>")
    }
}

fn table(streams: &[Stream]) -> String {
    let row = |stream: &Stream| {
        let cells = [
            escape(&stream.name),
            stream.bandwidth.to_string(),
            show_duration(stream.period),
            stream.due.to_string(),
            stream.done.to_string(),
            stream.promised.to_string(),
            // Rounded down, so that 100 % means every request.
            format!("{:.2}%", (stream.achieved() * 1e4 + 1e-9).floor() / 1e2),
        ];
        let class = if stream.kept() {
            ""
        } else {
            " class=\"broken\""
        };
        format!("<tr{class}><td>{}</td></tr>\n", cells.join("</td><td>"))
    };
    let headings = [
        "Stream",
        "Bandwidth",
        "Period",
        "Due",
        "In time",
        "Promised",
        "Achieved",
    ];
    let (headings, rows) = (
        headings.join("</th><th>"),
        streams.iter().map(row).collect::<String>(),
    );
    format!("<table>\n<tr><th>{headings}</th></tr>\n{rows}</table>\n")
}
