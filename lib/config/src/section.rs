//! TOML as people type it, read key by key so that every error knows its line.

use std::borrow::Cow;
use std::fmt::Display;
use std::ops::{RangeBounds, RangeInclusive};
use std::path::{Path, PathBuf};
use std::str::FromStr;
use std::time::Duration;

use toml::Spanned;
use toml::de::{DeTable, DeValue};
use units::{Bytes, show_duration};

use crate::source::Source;
use crate::{Error, Result};

const OLD_CODE_PAGE: &str = "it has letters of an old code page; save the file in UTF-8";

/// Reads the TOML file at `path`, and hands its top level to `interpret`.
pub(crate) fn read<T>(path: &Path, interpret: impl FnOnce(Section<'_>) -> Result<T>) -> Result<T> {
    parse(Source::read(path)?, interpret)
}

pub(crate) fn parse<T>(
    mut source: Source,
    interpret: impl FnOnce(Section<'_>) -> Result<T>,
) -> Result<T> {
    source.text = mend(&source.text);
    let table = DeTable::parse(&source.text).map_err(|error| {
        let at = error.span().map_or(0, |span| span.start);
        let start = source.text.bytes().take(at).rposition(|byte| byte == b'\n');
        let rest = &source.text[start.map_or(0, |newline| newline + 1)..];
        let line = rest.lines().next().unwrap_or_default();
        source.error_at(at, syntax_fault(line, error.message()))
    })?;
    interpret(Section {
        source: &source,
        name: "the file".into(),
        at: 0,
        table: table.get_ref(),
    })
}

/// What is wrong with a `line` that the parser has refused for `cause`.
fn syntax_fault(line: &str, cause: &str) -> String {
    if line.contains(char::REPLACEMENT_CHARACTER) {
        OLD_CODE_PAGE.into()
    } else if line.trim_end().ends_with('=') {
        "the key has no value; give it one, or remove the line".into()
    } else if line.contains('\\') {
        format!("{cause}; in \"double quotes\" a \\ begins an escape, so use 'single ones'")
    } else {
        format!("{cause}; lines are like [section] or key = \"value\", and no key comes twice")
    }
}

/// Makes TOML of a title on top, and of values without quotes (`period = 40ms`, `quality = 0,95`).
/// Every line keeps its number.
fn mend(text: &str) -> String {
    let mut on_top = true;
    let lines = text.lines().map(|line| {
        let content = line.split('#').next().unwrap_or(line).trim();
        on_top &= !content.contains('=') && !content.starts_with('[');
        match content
            .split_once('=')
            .map(|(key, value)| (key, value.trim()))
        {
            _ if on_top => Cow::Borrowed(""),
            Some((key, value)) if needs_quotes(value) && !key.contains('{') => {
                let value = value.trim_matches(['“', '”', '„', '‘', '’']);
                Cow::Owned(format!("{key}= '''{value}'''"))
            }
            _ => Cow::Borrowed(line),
        }
    });
    lines.collect::<Vec<_>>().join("\n")
}

fn needs_quotes(value: &str) -> bool {
    !value.is_empty() && !value.starts_with(['"', '\'', '[', '{'])
}

/// A table of the file.
pub(crate) struct Section<'a> {
    source: &'a Source,
    name: String,
    at: usize,
    table: &'a DeTable<'a>,
}

/// What a key is set to.
#[derive(Clone, Copy)]
pub(crate) struct Value<'a> {
    source: &'a Source,
    key: &'static str,
    value: &'a Spanned<DeValue<'a>>,
}

fn normal(key: &str) -> String {
    key.trim().to_lowercase().replace(['-', ' '], "_")
}

impl<'a> Section<'a> {
    /// Refuses every key that is not `known`, and every one that is given twice.
    pub fn only(&self, known: &[&str]) -> Result<()> {
        let mut keys: Vec<_> = self.table.keys().collect();
        keys.sort_by_key(|key| key.span().start);
        let mut seen = Vec::new();
        for key in keys {
            let (name, section) = (normal(key.get_ref()), &self.name);
            let fault = if seen.contains(&name) {
                format!("{section} has {name} twice; keep one")
            } else if known.contains(&name.as_str()) {
                seen.push(name);
                continue;
            } else {
                format!("{section} has no key {name:?}; {}", advice(&name, known))
            };
            return Err(self.source.error_at(key.span().start, fault));
        }
        Ok(())
    }

    pub fn get(&self, key: &'static str) -> Option<Value<'a>> {
        let mut entries = self.table.iter();
        let (_, value) = entries.find(|(name, _)| normal(name.get_ref()) == key)?;
        Some(Value {
            source: self.source,
            key,
            value,
        })
    }

    /// The value of `key` as `read` makes it, if the key is there.
    pub fn optional<T>(
        &self,
        key: &'static str,
        read: impl FnOnce(Value<'a>) -> Result<T>,
    ) -> Result<Option<T>> {
        self.get(key).map(read).transpose()
    }

    pub fn required(&self, key: &'static str, example: &str) -> Result<Value<'a>> {
        self.get(key)
            .ok_or_else(|| self.error(format!("needs {key}, such as {key} = {example}")))
    }

    /// The tables called `key`: each `[[key]]`, or the one `[key]`.
    pub fn sections(&self, key: &'static str) -> Result<Vec<Self>> {
        let Some(value) = self.get(key) else {
            return Ok(Vec::new());
        };
        let (name, items) = match value.value.get_ref() {
            DeValue::Array(_) => (format!("[[{key}]]"), value.items()?),
            _ => (format!("[{key}]"), vec![value]),
        };
        let section = |item: Value<'a>| match item.value.get_ref() {
            DeValue::Table(table) => Ok(Self {
                source: self.source,
                name: name.clone(),
                at: item.value.span().start,
                table,
            }),
            _ => Err(item.error(format!(
                "it is a section; write [{key}], and its keys below"
            ))),
        };
        items.into_iter().map(section).collect()
    }

    /// The table called `key`, of which there may be one.
    pub fn section(&self, key: &'static str) -> Result<Option<Self>> {
        let mut sections = self.sections(key)?;
        match sections.get(1) {
            Some(second) => Err(second.error(format!("comes twice; write one [{key}]"))),
            None => Ok(sections.pop()),
        }
    }

    /// An error that goes on from the section's name.
    pub fn error(&self, message: impl Display) -> Error {
        self.source
            .error_at(self.at, format!("{} {message}", self.name))
    }
}

impl<'a> Value<'a> {
    pub fn error(self, message: impl Display) -> Error {
        let message = format!("{}: {message}", self.key);
        self.source.error_at(self.value.span().start, message)
    }

    pub fn text(self) -> Result<&'a str> {
        match self.value.get_ref() {
            DeValue::String(text) if text.contains(char::REPLACEMENT_CHARACTER) => {
                Err(self.error(OLD_CODE_PAGE))
            }
            DeValue::String(text) if text.trim().is_empty() => {
                Err(self.error("it is empty; give it a value, or remove the line"))
            }
            DeValue::String(text) => Ok(text.trim()),
            DeValue::Array(_) | DeValue::Table(_) => Err(self.error("it takes a single value")),
            _ => Ok(&self.source.text[self.value.span()]),
        }
    }

    pub fn items(self) -> Result<Vec<Self>> {
        match self.value.get_ref() {
            DeValue::Array(items) => Ok(items.iter().map(|value| Self { value, ..self }).collect()),
            _ => Err(self.error("it takes a list, such as [1.5, 2.5]")),
        }
    }

    pub fn parse<T: FromStr<Err: Display>>(self) -> Result<T> {
        self.parse_with(str::parse)
    }

    /// Parses a quantity. TOML lets underscores group the digits of a number.
    fn parse_with<T, E: Display>(self, parse: fn(&str) -> std::result::Result<T, E>) -> Result<T> {
        let text = self.text()?;
        match text.starts_with(|first: char| first.is_ascii_digit()) {
            true => parse(&text.replace('_', "")),
            false => parse(text),
        }
        .map_err(|error| self.error(error))
    }

    /// One of a few words, in any letter case.
    pub fn choice<T: Copy>(self, choices: &[(&str, T)]) -> Result<T> {
        let text = self.text()?;
        let chosen = choices
            .iter()
            .find(|(word, _)| normal(word) == normal(text));
        chosen.map(|(_, meaning)| *meaning).ok_or_else(|| {
            let words: Vec<_> = choices.iter().map(|(word, _)| *word).collect();
            self.error(format!(
                "{text:?} is unknown; {}",
                advice(&normal(text), &words)
            ))
        })
    }

    pub fn flag(self) -> Result<bool> {
        self.choice(&[
            ("true", true),
            ("false", false),
            ("yes", true),
            ("no", false),
            ("on", true),
            ("off", false),
        ])
    }

    pub fn direction(self) -> Result<units::Direction> {
        self.choice(&[
            ("read", units::Direction::Read),
            ("write", units::Direction::Write),
        ])
    }

    pub fn number(self, range: RangeInclusive<f64>) -> Result<f64> {
        self.within(self.parse_with(units::parse_number)?, range, f64::to_string)
    }

    pub fn count(self, range: RangeInclusive<u64>) -> Result<u64> {
        match self.number(*range.start() as f64..=*range.end() as f64)? {
            number if number.fract() == 0.0 => Ok(number as u64),
            number => Err(self.error(format!("{number} is no whole number"))),
        }
    }

    /// A part of a whole, written like `0.1` or `10%`.
    pub fn share(self, allowed: impl RangeBounds<f64>) -> Result<f64> {
        let text = self.text()?;
        let share = match text.strip_suffix('%') {
            Some(percent) => units::parse_number(percent).map(|percent| percent / 100.0),
            None => units::parse_number(text),
        };
        match share.map_err(|error| self.error(error))? {
            share if allowed.contains(&share) => Ok(share),
            _ => Err(self.error(format!("{text} is too much; write a share like 0.1 or 10%"))),
        }
    }

    pub fn duration(self, range: RangeInclusive<Duration>) -> Result<Duration> {
        let time = self.parse_with(units::parse_duration)?;
        self.within(time, range, |time| show_duration(*time))
    }

    pub fn size(self, range: RangeInclusive<Bytes>) -> Result<Bytes> {
        self.within(self.parse()?, range, Bytes::to_string)
    }

    pub fn within<T: PartialOrd>(
        self,
        value: T,
        range: RangeInclusive<T>,
        show: impl Fn(&T) -> String,
    ) -> Result<T> {
        if range.contains(&value) {
            return Ok(value);
        }
        let (written, least, most) = (self.text()?, show(range.start()), show(range.end()));
        Err(self.error(format!("{written} is out of range; use {least} to {most}")))
    }

    /// A path, which is relative to the file that names it.
    pub fn path(self) -> Result<PathBuf> {
        let folder = self.source.path.parent().unwrap_or(Path::new(""));
        Ok(folder.join(self.text()?))
    }

    /// Loads the file that this names. If there is none, the fault is here and not there.
    pub fn load<T>(self, load: impl FnOnce(&Path) -> Result<T>) -> Result<T> {
        let path = self.path()?;
        match path.try_exists() {
            Ok(false) => Err(self.error(format!(
                "there is no file {path:?}; a path is relative to the file that names it"
            ))),
            _ => load(&path),
        }
    }
}

/// What to write in place of `word`.
fn advice(word: &str, known: &[&str]) -> String {
    let word: Vec<_> = word.chars().take(60).collect();
    let text = String::from_iter(&word);
    let alike = known.iter().filter_map(|known| {
        let edits = edit_distance(&word, known);
        let part = word.len() > 3 && (known.contains(&text) || text.contains(known));
        (edits <= 1 + known.len() / 4 || part).then_some((edits, known))
    });
    match alike.min() {
        Some((_, meant)) => format!("did you mean {meant}?"),
        None => format!("use {}", known.join(", ")),
    }
}

/// How many letters must be added, dropped or changed to make `to` of `from`.
fn edit_distance(from: &[char], to: &str) -> usize {
    let mut row: Vec<_> = (0..=from.len()).collect();
    for letter in to.chars() {
        let mut diagonal = row[0];
        row[0] += 1;
        for (index, other) in from.iter().enumerate() {
            let changed = diagonal + usize::from(letter != *other);
            diagonal = row[index + 1];
            row[index + 1] = changed.min(diagonal + 1).min(row[index] + 1);
        }
    }
    row[from.len()]
}
