//! The frame that all plots share, and shapes in the units of its axes. Only this module writes SVG.

use crate::scale::Scale;

/// The palette of Okabe and Ito, which colour-blind readers can tell apart.
pub(crate) const BLUE: &str = "#0072b2";
pub(crate) const ORANGE: &str = "#e69f00";
pub(crate) const GREEN: &str = "#009e73";
pub(crate) const RED: &str = "#d55e00";
pub(crate) const PINK: &str = "#cc79a7";
pub(crate) const SKY: &str = "#56b4e9";
pub(crate) const GREY: &str = "#8c959f";
pub(crate) const INK: &str = "#1f2328";
const GRID: &str = "#e4e7eb";

const WIDTH: f64 = 860.0;
const RIGHT: f64 = WIDTH - 24.0;
const LINE_HEIGHT: f64 = 20.0;
/// A generous mean, for the layout cannot ask the reader's font.
const LETTER_WIDTH: f64 = 6.8;
const LONGEST_LABEL: usize = 32;

/// `text` as nothing but text, in an element or an attribute.
pub(crate) fn escape(text: &str) -> String {
    let spell = |letter: char| match letter {
        '&' | '<' | '>' | '"' | '\'' => format!("&#{};", u32::from(letter)),
        _ => letter.to_string(),
    };
    units::printable(text).chars().map(spell).collect()
}

/// A long label loses its middle, since copies of a stream differ only at the end.
fn shortened(label: &str) -> String {
    let mut letters: Vec<_> = label.chars().collect();
    if letters.len() > LONGEST_LABEL {
        letters.splice(LONGEST_LABEL - 8..letters.len() - 7, ['…']);
    }
    letters.into_iter().collect()
}

fn width_of(text: &str) -> f64 {
    text.chars().count() as f64 * LETTER_WIDTH
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Style {
    Line,
    Dashed,
    Dot,
    Ring,
    Block,
}

pub(crate) struct Axis<'a> {
    label: &'a str,
    scale: Scale,
    grid: bool,
}

impl<'a> Axis<'a> {
    pub fn plain(label: &'a str, scale: Scale) -> Self {
        Self {
            label,
            scale,
            grid: false,
        }
    }

    /// With a line across the plot at each mark.
    pub fn ruled(label: &'a str, scale: Scale) -> Self {
        Self {
            label,
            scale,
            grid: true,
        }
    }
}

pub(crate) struct Canvas {
    title: String,
    x: Scale,
    y: Scale,
    left: f64,
    top: f64,
    bottom: f64,
    /// The height of the picture, with the legend as it is so far.
    end: f64,
    legend_at: f64,
    shapes: String,
}

impl Canvas {
    /// Draws the title and the axes, around an area that is `height` high.
    pub fn new(title: &str, x: Axis<'_>, y: Axis<'_>, height: f64) -> Self {
        let labels = y
            .scale
            .marks
            .iter()
            .map(|(_, label)| width_of(&shortened(label)));
        let left = labels.fold(24.0, f64::max) + 24.0;
        let top = 42.0 + if y.label.is_empty() { 0.0 } else { LINE_HEIGHT };
        let bottom = top + height;
        let mut canvas = Self {
            title: escape(title),
            x: x.scale,
            y: y.scale,
            left,
            top,
            bottom,
            end: bottom + if x.label.is_empty() { 40.0 } else { 62.0 },
            legend_at: RIGHT,
            shapes: String::new(),
        };
        canvas.text((16.0, 26.0), r#"font-size="15" font-weight="600""#, title);
        canvas.text((16.0, top - 14.0), "", y.label);
        canvas.text(
            ((left + RIGHT) / 2.0, bottom + 40.0),
            r#"text-anchor="middle""#,
            x.label,
        );
        for (value, label) in canvas.x.marks.clone() {
            let (at, _) = canvas.pixel((value, 0.0));
            canvas.text(
                (at, bottom + 19.0),
                r#"text-anchor="middle""#,
                &shortened(&label),
            );
            if x.grid {
                canvas.stroke(&[(at, top), (at, bottom)], GRID, "");
            }
        }
        for (value, label) in canvas.y.marks.clone() {
            let (_, at) = canvas.pixel((0.0, value));
            canvas.text(
                (left - 10.0, at + 4.0),
                r#"text-anchor="end""#,
                &shortened(&label),
            );
            if y.grid {
                canvas.stroke(&[(left, at), (RIGHT, at)], GRID, "");
            }
        }
        canvas.stroke(&[(left, bottom), (RIGHT, bottom)], GREY, "");
        canvas
    }

    /// A line through `points`, or a mark on each. Those that are not finite are left out.
    pub fn draw(&mut self, points: &[(f64, f64)], style: Style, colour: &str) {
        let finite = points
            .iter()
            .filter(|(x, y)| x.is_finite() && y.is_finite());
        let pixels: Vec<_> = finite.map(|point| self.pixel(*point)).collect();
        self.draw_pixels(&pixels, style, colour);
    }

    /// A rectangle between two corners, large enough to be seen.
    pub fn block(&mut self, corner: (f64, f64), opposite: (f64, f64), colour: &str) {
        let ((x1, y1), (x2, y2)) = (self.pixel(corner), self.pixel(opposite));
        let (width, height) = ((x2 - x1).max(0.4), (y2 - y1).abs().max(1.0));
        self.fill((x1, y1.max(y2) - height), (width, height), colour);
    }

    /// A dashed line from top to bottom at `x`, whose label is `row` lines down.
    pub fn landmark(&mut self, x: f64, row: u32, label: &str, colour: &str) {
        let (at, _) = self.pixel((x, 0.0));
        self.stroke(
            &[(at, self.top), (at, self.bottom)],
            colour,
            r#"stroke-dasharray="4 3""#,
        );
        let (beside, anchor) = match at - self.left > width_of(label) + 6.0 {
            true => (at - 6.0, "end"),
            false => (at + 6.0, "start"),
        };
        let halo = r##"stroke="#fff" stroke-width="4" paint-order="stroke""##;
        let down = self.top + 14.0 + LINE_HEIGHT * f64::from(row);
        self.text(
            (beside, down),
            &format!(r#"text-anchor="{anchor}" {halo}"#),
            label,
        );
    }

    pub fn legend(&mut self, name: &str, style: Style, colour: &str) {
        let width = 48.0 + width_of(name);
        if self.legend_at + width > WIDTH {
            (self.legend_at, self.end) = (self.left, self.end + LINE_HEIGHT);
        }
        let (x, y) = (self.legend_at, self.end - LINE_HEIGHT);
        match style {
            Style::Line | Style::Dashed => {
                self.draw_pixels(&[(x, y), (x + 22.0, y)], style, colour)
            }
            _ => self.draw_pixels(&[(x + 16.0, y)], style, colour),
        }
        self.text((x + 28.0, y + 4.0), "", name);
        self.legend_at += width;
    }

    pub fn finish(self) -> String {
        let Self {
            title, end, shapes, ..
        } = self;
        format!(
            "<svg xmlns=\"http://www.w3.org/2000/svg\" viewBox=\"0 0 {WIDTH} {end}\" role=\"img\" \
             aria-label=\"{title}\" font-family=\"system-ui, sans-serif\" font-size=\"12\" \
             fill=\"{INK}\">\n<rect width=\"100%\" height=\"100%\" fill=\"#fff\"/>\n{shapes}</svg>\n"
        )
    }

    fn pixel(&self, (x, y): (f64, f64)) -> (f64, f64) {
        (
            self.left + (RIGHT - self.left) * self.x.share(x),
            self.bottom - (self.bottom - self.top) * self.y.share(y),
        )
    }

    fn draw_pixels(&mut self, pixels: &[(f64, f64)], style: Style, colour: &str) {
        let paint = match style {
            Style::Line => return self.stroke(pixels, colour, r#"stroke-width="2""#),
            Style::Dashed => {
                return self.stroke(pixels, colour, r#"stroke-width="2" stroke-dasharray="6 4""#);
            }
            Style::Block => {
                let square =
                    |(x, y): &(f64, f64)| self.fill((x - 6.0, y - 6.0), (12.0, 12.0), colour);
                return pixels.iter().for_each(square);
            }
            Style::Dot => format!(r#"r="3.5" fill="{colour}""#),
            Style::Ring => format!(r#"r="5.5" fill="none" stroke="{colour}""#),
        };
        for (x, y) in pixels {
            self.shapes += &format!("<circle cx=\"{x:.1}\" cy=\"{y:.1}\" {paint}/>\n");
        }
    }

    fn stroke(&mut self, pixels: &[(f64, f64)], colour: &str, attributes: &str) {
        let points: Vec<_> = pixels
            .iter()
            .map(|(x, y)| format!("{x:.1},{y:.1}"))
            .collect();
        let points = points.join(" ");
        self.shapes += &format!(
            "<polyline points=\"{points}\" fill=\"none\" stroke=\"{colour}\" {attributes}/>\n"
        );
    }

    fn fill(&mut self, (x, y): (f64, f64), (width, height): (f64, f64), colour: &str) {
        self.shapes += &format!(
            "<rect x=\"{x:.1}\" y=\"{y:.1}\" width=\"{width:.1}\" height=\"{height:.1}\" fill=\"{colour}\"/>\n"
        );
    }

    fn text(&mut self, (x, y): (f64, f64), attributes: &str, text: &str) {
        if !text.is_empty() {
            let text = escape(text);
            self.shapes += &format!("<text x=\"{x:.1}\" y=\"{y:.1}\" {attributes}>{text}</text>\n");
        }
    }
}
