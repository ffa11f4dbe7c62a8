//! `[fuse]` and `[[reserve]]`: the volume as a folder of Linux's, and the files that are streams.

use std::fmt;
use std::path::PathBuf;
use std::time::Duration;

use units::{Bandwidth, Bytes, Direction, Quality};

use crate::Result;
use crate::section::{Section, Value};

#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Mount {
    pub mountpoint: PathBuf,
    /// Whether other users may enter. If this is open, they may when root mounts.
    pub allow_other: Option<bool>,
}

#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Rule {
    pub path: Pattern,
    /// Both, if this is open.
    pub direction: Option<Direction>,
    /// For each open file.
    pub bandwidth: Bandwidth,
    pub quality: Quality,
    pub period: Option<Duration>,
    pub on_refusal: OnRefusal,
}

/// What becomes of a file whose stream is not admitted.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum OnRefusal {
    BestEffort,
    Fail,
}

/// Paths on the volume. In a name, `*` stands for any letters and `?` for one. A name `**` stands for
/// any number of names. What fits a folder fits all that is in it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Pattern(Vec<String>);

impl Mount {
    pub(crate) fn read(file: &Section<'_>, has_volume: bool) -> Result<Option<Self>> {
        let Some(section) = file.section("fuse")? else {
            return Ok(None);
        };
        check_volume(&section, has_volume)?;
        section.only(&["mountpoint", "allow_other"])?;
        Ok(Some(Self {
            mountpoint: section.required("mountpoint", "\"mnt\"")?.path()?,
            allow_other: section.optional("allow_other", Value::flag)?,
        }))
    }
}

fn check_volume(section: &Section<'_>, has_volume: bool) -> Result<()> {
    match has_volume {
        true => Ok(()),
        false => Err(section.error("needs a volume; add [dropsfs], with device = \"disk:/0\"")),
    }
}

impl Rule {
    pub(crate) fn read(section: &Section<'_>, has_volume: bool) -> Result<Self> {
        check_volume(section, has_volume)?;
        section.only(&[
            "path",
            "direction",
            "bandwidth",
            "quality",
            "period",
            "on_refusal",
        ])?;
        let bandwidth = section.required("bandwidth", "\"1 MiB/s\"")?;
        let bandwidths = Bandwidth(1)..=Bandwidth::per_second(Bytes::gib(4));
        let periods = Duration::from_millis(1)..=Duration::from_secs(60);
        let choices = [
            ("best-effort", OnRefusal::BestEffort),
            ("fail", OnRefusal::Fail),
        ];
        Ok(Self {
            path: Pattern::read(section.required("path", "\"/cameras/**\"")?)?,
            direction: section.optional("direction", Value::direction)?,
            bandwidth: bandwidth.within(bandwidth.parse()?, bandwidths, Bandwidth::to_string)?,
            quality: (section.optional("quality", Value::parse)?).unwrap_or_default(),
            period: section.optional("period", |value| value.duration(periods))?,
            on_refusal: section
                .optional("on_refusal", |value| value.choice(&choices))?
                .unwrap_or(OnRefusal::BestEffort),
        })
    }

    /// `path` counts from the volume's root.
    pub fn covers(&self, path: &str, direction: Direction) -> bool {
        self.direction.is_none_or(|own| own == direction) && self.path.fits(path)
    }
}

impl Pattern {
    fn read(value: Value<'_>) -> Result<Self> {
        let text = value.text()?;
        let path = text.strip_prefix("dropsfs:").unwrap_or(text);
        let names = Vec::from_iter(names(path).map(str::to_owned));
        let fault = if !path.starts_with(['/', '*']) || names.iter().any(|name| name == "..") {
            "must count from the volume's root, and not from this file or the mount point"
        } else if path.contains(['[', '{', '\\']) {
            "has [, { or \\, which mean nothing here; write a rule for each case, or ? for that letter"
        } else if names.iter().any(|name| name.contains("**") && name != "**") {
            "has ** within a name; it stands alone between slashes"
        } else {
            // A pattern that begins with a wildcard, such as *.ts, fits at any depth.
            let anywhere = path.starts_with('*') && names[0] != "**";
            let prefix = anywhere.then(|| "**".to_owned());
            return Ok(Self(prefix.into_iter().chain(names).collect()));
        };
        Err(value.error(format!("{text:?} {fault}, as in \"/cameras/**/*.ts\"")))
    }

    fn fits(&self, path: &str) -> bool {
        let letters = |text: &str| Vec::from_iter(text.chars());
        let name_fits = |pattern: &&str, name: &&str| {
            let letter_fits = |wanted: &char, letter: &char| *wanted == '?' || wanted == letter;
            fits(&letters(pattern), &letters(name), &'*', letter_fits)
        };
        let pattern = Vec::from_iter(self.0.iter().map(String::as_str).chain(["**"]));
        fits(&pattern, &Vec::from_iter(names(path)), &"**", name_fits)
    }
}

impl fmt::Display for Pattern {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "/{}", self.0.join("/"))
    }
}

fn names(path: &str) -> impl Iterator<Item = &str> {
    path.split('/').filter(|name| !matches!(*name, "" | "."))
}

/// Whether `items` fit `pattern`, in which `any` stands for any number of them.
fn fits<T: PartialEq>(pattern: &[T], items: &[T], any: &T, one: impl Fn(&T, &T) -> bool) -> bool {
    // Whether the pattern so far can stand for the first so many items.
    let mut reached = vec![false; items.len() + 1];
    reached[0] = true;
    for part in pattern {
        let before = reached.clone();
        reached[0] &= part == any;
        for (index, item) in items.iter().enumerate() {
            reached[index + 1] = match part == any {
                true => before[index + 1] || reached[index],
                false => before[index] && one(part, item),
            };
        }
    }
    reached[items.len()]
}
