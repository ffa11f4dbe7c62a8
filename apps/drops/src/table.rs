//! Results on standard output: aligned tables for people, and JSON for scripts.

use std::fmt;

use unicode_width::UnicodeWidthStr;
pub use units::printable;

use crate::failure::Outcome;

/// Prints the one object of a `--json` run.
pub fn print_json(value: &impl serde::Serialize) -> Outcome {
    println!("{}", serde_json::to_string_pretty(value)?);
    Ok(())
}

/// Columns as wide as their widest cell. The first and those with words align left, figures right.
pub struct Table {
    rows: Vec<Vec<String>>,
}

impl Table {
    pub fn new(headings: &[&str]) -> Self {
        Self {
            rows: vec![headings.iter().map(ToString::to_string).collect()],
        }
    }

    pub fn row(&mut self, cells: &[&dyn fmt::Display]) {
        self.rows.push(
            cells
                .iter()
                .map(|cell| printable(&cell.to_string()))
                .collect(),
        );
    }
}

impl fmt::Display for Table {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let layout = |column: usize| {
            let cells = self.rows.iter().filter_map(move |row| row.get(column));
            let width = cells.clone().map(|cell| cell.width()).max();
            let words = cells
                .skip(1)
                .any(|cell| cell.starts_with(char::is_alphabetic));
            (width.unwrap_or(0), column == 0 || words)
        };
        let columns: Vec<_> = (0..self.rows[0].len()).map(layout).collect();
        for row in &self.rows {
            let cells = row.iter().zip(&columns).map(|(cell, &(width, left))| {
                match (left, " ".repeat(width - cell.width())) {
                    (true, padding) => format!("{cell}{padding}"),
                    (false, padding) => format!("{padding}{cell}"),
                }
            });
            writeln!(f, "{}", cells.collect::<Vec<_>>().join("  ").trim_end())?;
        }
        Ok(())
    }
}
