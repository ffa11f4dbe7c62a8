//! The one place that reads a file, and turns whatever an editor saved into plain text.

use std::collections::btree_map::{BTreeMap, Entry};
use std::fmt::Display;
use std::fs::File;
use std::io::{self, Read};
use std::path::{Path, PathBuf};

use units::Bytes;

use crate::{Error, Result};

const LARGEST_FILE: Bytes = Bytes::mib(256);

/// A file's text, with `\n` between its lines.
pub(crate) struct Source {
    pub path: PathBuf,
    pub text: String,
}

/// A line of a file that is a table of figures.
#[derive(Clone, Copy)]
pub(crate) struct Row<'a> {
    pub line: usize,
    pub text: &'a str,
}

/// A file as plain text, in whichever encoding it was saved.
pub fn read_text(path: &Path) -> Result<String> {
    Ok(Source::read(path)?.text)
}

/// The text of some files by their paths, as it was when each was first read.
#[derive(Clone, Debug, Default)]
pub struct Snapshot(BTreeMap<String, String>);

impl Snapshot {
    /// As one line.
    pub fn encode(&self) -> String {
        serde_json::Value::from_iter(self.0.clone()).to_string()
    }

    pub fn decode(line: &str) -> Option<Self> {
        serde_json::from_str(line).ok().map(Self)
    }

    pub(crate) fn has(&self, path: &Path) -> bool {
        self.0.contains_key(&*path.to_string_lossy())
    }

    /// Reads a file only if it is not here yet.
    pub(crate) fn read(&mut self, path: &Path) -> Result<Source> {
        let text = match self.0.entry(path.to_string_lossy().into_owned()) {
            Entry::Occupied(entry) => entry.get().clone(),
            Entry::Vacant(entry) => entry.insert(read_text(path)?).clone(),
        };
        let path = path.to_owned();
        Ok(Source { path, text })
    }
}

impl Source {
    pub fn read(path: &Path) -> Result<Self> {
        let mut source = Self {
            path: path.to_owned(),
            text: String::new(),
        };
        let bytes = read_bytes(path).map_err(|e| source.error(format!("cannot read it: {e}")))?;
        source.text = decode(&bytes)
            .replace("\r\n", "\n")
            .replace('\r', "\n")
            .replace(['\u{a0}', '\u{202f}'], " ")
            .replace(['\u{feff}', '\u{200b}', '\u{1a}'], "");
        if source.text.contains('\0') {
            return Err(source.error("it is not text; save it as plain text, in UTF-8"));
        }
        Ok(source)
    }

    pub fn error(&self, message: impl Display) -> Error {
        Error {
            file: self.path.clone(),
            line: None,
            message: message.to_string(),
        }
    }

    pub fn error_on(&self, line: usize, message: impl Display) -> Error {
        Error {
            line: Some(line),
            ..self.error(message)
        }
    }

    /// An error on the line that holds the byte at `offset`.
    pub fn error_at(&self, offset: usize, message: impl Display) -> Error {
        let before = self.text.bytes().take(offset);
        self.error_on(1 + before.filter(|byte| *byte == b'\n').count(), message)
    }

    /// The lines that hold something, less comments and a spreadsheet's quotes and empty cells.
    pub fn rows(&self) -> impl Iterator<Item = Row<'_>> + Clone {
        let padding = |letter: char| letter.is_whitespace() || ",;\"'|".contains(letter);
        let rows = self.text.lines().zip(1..).map(move |(text, line)| {
            let text = without_comment(text);
            // A comma in front of a digit is no empty cell: ",5" is a half.
            let half = text.trim_start().strip_prefix(',');
            let text = match half.is_some_and(|rest| rest.starts_with(|c: char| c.is_ascii_digit()))
            {
                true => text.trim_start(),
                false => text.trim_start_matches(padding),
            };
            Row {
                line,
                text: text.trim_end_matches(padding),
            }
        });
        rows.filter(|row| !row.text.is_empty())
    }

    /// The last unit that a heading ends with, as `parse` takes it, and that heading's line.
    /// A few words of comment just above the figures are a heading too, as gnuplot and NumPy have it.
    pub fn unit<T>(&self, parse: impl Fn(&str) -> Option<T>) -> Option<(T, usize)> {
        let first = self.rows().find(|row| !row.is_heading())?.line;
        let above = self.text.lines().zip(1..first);
        let (text, line) = above.filter(|(text, _)| !text.trim().is_empty()).last()?;
        let is_label = |text: &&str| {
            text.split_whitespace().count() <= 5
                && !text.contains(char::is_numeric)
                && !text.ends_with("/s")
        };
        let comment = text.trim().strip_prefix('#').filter(is_label);
        let headings = self.rows().take_while(|row| row.line < first);
        let headings = headings.chain(comment.map(|text| Row { line, text }));
        let units = headings.filter_map(|row| Some((parse(&row.unit()?)?, row.line)));
        units.last()
    }
}

impl Row<'_> {
    /// The end of a heading such as `latency (us)`, `time_ns`, `size in KiB` or `time ms`.
    fn unit(self) -> Option<String> {
        let text = self.text.replace('（', "(");
        let text = text.trim().trim_end_matches([')', '）', ']', ':']);
        let unit = match text.split_whitespace().collect::<Vec<_>>()[..] {
            [.., last] if last.contains(['(', '[', '_', '/']) => {
                last.rsplit(['(', '[', '_', '/']).next()?
            }
            [.., "in" | "(in" | "/", last] => last,
            // One letter is more likely a name, as in "Disk D".
            [last] | [_, last] if last.chars().count() > 1 => last,
            _ => text.rsplit_once(['(', '['])?.1,
        };
        let unit = unit.trim().replace(char::REPLACEMENT_CHARACTER, "µ");
        unit.starts_with(char::is_alphabetic).then_some(unit)
    }

    /// Whether this is a title or a heading. A figure is none, however damaged: to skip it would
    /// lose it without a word.
    pub fn is_heading(self) -> bool {
        let text = self.text.to_lowercase();
        let tokens = text.split([' ', '\t', ',', ';', '"']);
        let mut tokens = tokens.filter(|token| token.contains(char::is_alphanumeric));
        let is_figure = |token: &str| {
            let bare = token.trim_start_matches(['+', '-', '−', '.']);
            bare.starts_with(|first: char| first.is_numeric() || first == '#')
                || ["nan", "inf", "infinity", "n/a", "na", "null"].contains(&bare)
        };
        let figures = tokens.clone().filter(|token| is_figure(token)).count();
        let words = tokens.clone().count() - figures;
        // "Disk 2" can be a title. Further down, it is more likely a figure with a remark.
        let is_title = self.line == 1
            && tokens
                .next()
                .is_some_and(|first| first.len() > 1 && !is_figure(first));
        figures == 0 || words > figures || is_title
    }
}

/// A spreadsheet's error, such as `#DIV/0!`, only looks like a comment.
fn without_comment(line: &str) -> &str {
    let is_error = |rest: &str| {
        ["N/A", "DIV/0!", "VALUE!", "REF!", "NUM!", "NAME?"]
            .iter()
            .any(|error| rest.starts_with(error))
    };
    match line.split_once('#') {
        Some((content, rest)) if !is_error(rest) => content,
        _ => line,
    }
}

fn read_bytes(path: &Path) -> io::Result<Vec<u8>> {
    let mut bytes = Vec::new();
    let mut file = File::open(path)?.take(LARGEST_FILE.0 + 1);
    file.read_to_end(&mut bytes)?;
    match Bytes::of(&bytes) > LARGEST_FILE {
        true => Err(io::Error::other(format!(
            "it is larger than {LARGEST_FILE}"
        ))),
        false => Ok(bytes),
    }
}

/// UTF-16 shows by its mark, or by the zero half of its first letter. Bytes of an old code page
/// become U+FFFD, which does no harm in a comment or a title and is refused in a value.
fn decode(bytes: &[u8]) -> String {
    let unit = match bytes {
        [0xff, 0xfe, ..] | [1..=0x7f, 0, ..] => u16::from_le_bytes,
        [0xfe, 0xff, ..] | [0, 1..=0x7f, ..] => u16::from_be_bytes,
        _ => return String::from_utf8_lossy(bytes).into_owned(),
    };
    let units: Vec<_> = bytes.as_chunks().0.iter().map(|pair| unit(*pair)).collect();
    String::from_utf16_lossy(&units)
}
