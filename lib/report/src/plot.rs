//! Line and bar plots, each a whole SVG file.

use crate::canvas::{Axis, BLUE, Canvas, GREEN, GREY, INK, ORANGE, PINK, RED, SKY, Style};
use crate::scale::Scale;

const HEIGHT: f64 = 300.0;
const COLOURS: [&str; 8] = [BLUE, ORANGE, GREEN, RED, PINK, SKY, INK, GREY];

/// Series of points. The first line, the first dashed line and the first dots share a colour, and so
/// on, which sets a figure beside the one that it is compared with.
#[derive(Clone, Debug, Default)]
pub struct Plot {
    title: String,
    x_label: String,
    y_label: String,
    log_x: bool,
    y_range: Option<(f64, f64)>,
    series: Vec<Series>,
}

#[derive(Clone, Debug)]
struct Series {
    name: String,
    style: Style,
    colour: &'static str,
    points: Vec<(f64, f64)>,
}

impl Plot {
    pub fn new(title: &str, x_label: &str, y_label: &str) -> Self {
        Self {
            title: title.into(),
            x_label: x_label.into(),
            y_label: y_label.into(),
            ..Self::default()
        }
    }

    pub fn line(self, name: &str, points: impl IntoIterator<Item = (f64, f64)>) -> Self {
        self.with(name, Style::Line, points)
    }

    pub fn dashed(self, name: &str, points: impl IntoIterator<Item = (f64, f64)>) -> Self {
        self.with(name, Style::Dashed, points)
    }

    pub fn dots(self, name: &str, points: impl IntoIterator<Item = (f64, f64)>) -> Self {
        self.with(name, Style::Dot, points)
    }

    pub fn log_x(self) -> Self {
        Self {
            log_x: true,
            ..self
        }
    }

    /// Without this, the axis takes in zero and every point.
    pub fn y_range(self, low: f64, high: f64) -> Self {
        Self {
            y_range: Some((low, high)),
            ..self
        }
    }

    fn with(
        mut self,
        name: &str,
        style: Style,
        points: impl IntoIterator<Item = (f64, f64)>,
    ) -> Self {
        let alike = self
            .series
            .iter()
            .filter(|series| series.style == style)
            .count();
        self.series.push(Series {
            name: name.into(),
            style,
            colour: COLOURS[alike % COLOURS.len()],
            points: points.into_iter().collect(),
        });
        self
    }

    pub fn to_svg(&self) -> String {
        let points = self.series.iter().flat_map(|series| &series.points);
        let x = match self.log_x {
            true => Scale::logarithmic(points.clone().map(|(x, _)| *x)),
            false => Scale::around(points.clone().map(|(x, _)| *x)),
        };
        let y = match self.y_range {
            Some((low, high)) => Scale::between(low, high),
            None => Scale::around(points.map(|(_, y)| *y).chain([0.0])),
        };
        let mut canvas = Canvas::new(
            &self.title,
            Axis::ruled(&self.x_label, x),
            Axis::ruled(&self.y_label, y),
            HEIGHT,
        );
        for series in &self.series {
            canvas.draw(&series.points, series.style, series.colour);
            canvas.legend(&series.name, series.style, series.colour);
        }
        canvas.finish()
    }
}

/// For each category, a bar of each series.
#[derive(Clone, Debug)]
pub struct Bars {
    title: String,
    y_label: String,
    categories: Vec<String>,
    series: Vec<(String, Vec<f64>)>,
}

impl Bars {
    pub fn new(title: &str, y_label: &str, categories: impl IntoIterator<Item: ToString>) -> Self {
        Self {
            title: title.into(),
            y_label: y_label.into(),
            categories: categories
                .into_iter()
                .map(|name| name.to_string())
                .collect(),
            series: Vec::new(),
        }
    }

    /// Adds a value for each category, in their order.
    pub fn series(mut self, name: &str, values: impl IntoIterator<Item = f64>) -> Self {
        self.series
            .push((name.into(), values.into_iter().collect()));
        self
    }

    pub fn to_svg(&self) -> String {
        let values = self.series.iter().flat_map(|(_, values)| values).copied();
        let x = Axis::plain("", Scale::slots(self.categories.iter().cloned()));
        let y = Axis::ruled(&self.y_label, Scale::around(values.chain([0.0])));
        let mut canvas = Canvas::new(&self.title, x, y, HEIGHT);
        let width = 0.8 / self.series.len() as f64;
        for (index, ((name, values), colour)) in
            self.series.iter().zip(COLOURS.iter().cycle()).enumerate()
        {
            for (slot, value) in values
                .iter()
                .enumerate()
                .filter(|(_, value)| value.is_finite())
            {
                let left = slot as f64 + 0.1 + width * index as f64;
                canvas.block((left, 0.0), (left + 0.92 * width, *value), colour);
            }
            canvas.legend(name, Style::Block, colour);
        }
        canvas.finish()
    }
}
