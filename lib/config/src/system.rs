//! A system: the disks and services of one deployment.

use std::fmt::Display;
use std::path::{Path, PathBuf};
use std::str::FromStr;

use disk_model::Model;
use profile::Profile;
use units::Bytes;

use crate::mount::Rule;
use crate::profile_file::parse_profile;
use crate::section::{self, Section, Value};
use crate::source::{Snapshot, Source};
use crate::{Error, Mount, Result, nbd};

#[derive(Clone, Debug, PartialEq)]
pub struct System {
    /// The first is `disk:/0`. There is at least one.
    pub disks: Vec<Disk>,
    pub dropsfs: Option<Dropsfs>,
    pub nbd: Vec<nbd::Export>,
    pub fuse: Option<Mount>,
    /// The first that fits a file is the file's.
    pub rules: Vec<Rule>,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Disk {
    /// A file, a block device, or a Redox disk scheme.
    pub path: PathBuf,
    /// The drive to whose pace it is slowed.
    pub model: Option<Model>,
    /// What admission and scheduling are told, even if there is a model.
    pub profile: Option<Profile>,
    pub via: Option<Via>,
    pub scheduler: Option<Word>,
    pub policy: Option<Word>,
    /// The part of the disk's time that is kept for requests with their own deadline: below 1.
    pub deadline_share: f64,
    /// The most of it that the streams of one user can have, root and the system's own user aside.
    pub user_share: f64,
}

/// A way to the disk other than the system's own.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Via {
    /// Our driver, and QEMU's LSI adapter.
    QemuLsi { write_cache: bool },
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Dropsfs {
    /// One of the system's disks or its partitions, spelt like `disk:/0` or `disk:/0p1`.
    pub device: String,
    pub cache: Option<Bytes>,
}

/// A setting whose meaning is another crate's, and which still knows its line.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Word {
    text: String,
    /// An error at the setting, whose message lacks only the cause.
    place: Error,
}

impl Word {
    pub fn parse<T: FromStr<Err: Display>>(&self) -> Result<T> {
        self.text.parse().map_err(|cause| Error {
            message: format!("{}{cause}", self.place.message),
            ..self.place.clone()
        })
    }

    fn read(value: Value<'_>) -> Result<Self> {
        Ok(Self {
            text: value.text()?.to_lowercase(),
            place: value.error(""),
        })
    }
}

impl System {
    pub fn load(path: &Path) -> Result<Self> {
        Self::load_from(path, &mut Snapshot::default())
    }

    /// Takes the system file, and each file that it names, from `snapshot`. What that lacks is read
    /// and added to it.
    pub fn load_from(path: &Path, snapshot: &mut Snapshot) -> Result<Self> {
        Self::read(snapshot.read(path)?, snapshot)
    }

    /// Takes `text` for the content of `path`.
    pub fn parse(path: &Path, text: String) -> Result<Self> {
        let path = path.to_owned();
        Self::read(Source { path, text }, &mut Snapshot::default())
    }

    fn read(source: Source, snapshot: &mut Snapshot) -> Result<Self> {
        section::parse(source, |file| {
            file.only(&["disk", "dropsfs", "nbd", "fuse", "reserve"])?;

            let mut disks: Vec<Disk> = Vec::new();
            for section in file.sections("disk")? {
                let disk = Disk::read(&section, snapshot)?;
                if let Some(twin) = disks.iter().position(|other| other.path == disk.path) {
                    return Err(section.error(format!("has the path of disk:/{twin}; keep one")));
                }
                disks.push(disk);
            }
            if disks.is_empty() {
                return Err(
                    file.error("needs a section [[disk]], with a line such as path = \"disk.img\"")
                );
            }
            let dropsfs = (file.section("dropsfs")?)
                .map(|section| Dropsfs::read(&section, disks.len()))
                .transpose()?;
            Ok(Self {
                nbd: nbd::read(&file, disks.len(), dropsfs.as_ref())?,
                fuse: Mount::read(&file, dropsfs.is_some())?,
                rules: (file.sections("reserve")?.iter())
                    .map(|section| Rule::read(section, dropsfs.is_some()))
                    .collect::<Result<_>>()?,
                dropsfs,
                disks,
            })
        })
    }
}

impl Disk {
    fn read(section: &Section<'_>, snapshot: &mut Snapshot) -> Result<Self> {
        section.only(&[
            "path",
            "model",
            "profile",
            "via",
            "write_cache",
            "scheduler",
            "policy",
            "deadline_share",
            "user_share",
        ])?;
        let path = section.required("path", "\"disk.img\"")?;
        let write_cache = section
            .optional("write_cache", Value::flag)?
            .unwrap_or(false);
        let via = section.optional("via", |via| {
            via.choice(&[("qemu-lsi", Via::QemuLsi { write_cache })])
        })?;
        if let (None, Some(value)) = (via, section.get("write_cache")) {
            return Err(value
                .error("only our own driver can set it; add via = \"qemu-lsi\", or leave it out"));
        }
        Ok(Self {
            path: match path.text()? {
                text if is_scheme_path(text) => text.into(),
                _ => path.path()?,
            },
            model: section.optional("model", Value::parse)?,
            profile: section.optional("profile", |value| match value.path()? {
                path if snapshot.has(&path) => parse_profile(snapshot.read(&path)?),
                _ => value.load(|path| parse_profile(snapshot.read(path)?)),
            })?,
            via,
            scheduler: section.optional("scheduler", Word::read)?,
            policy: section.optional("policy", Word::read)?,
            deadline_share: section
                .optional("deadline_share", |value| value.share(..1.0))?
                .unwrap_or(0.0),
            user_share: section
                .optional("user_share", |value| value.share(..=1.0))?
                .unwrap_or(0.5),
        })
    }
}

/// Redox's older spelling, `name:/0` or `name:0p1`. The newer one is an absolute path anyway.
fn is_scheme_path(text: &str) -> bool {
    text.split_once(':').is_some_and(|(name, rest)| {
        !name.contains('/') && (rest.starts_with('/') || entry_numbers(rest).is_some())
    })
}

/// The disk and the partition of an entry such as `0` or `0p1`.
fn entry_numbers(entry: &str) -> Option<(usize, Option<u32>)> {
    Some(match entry.split_once('p') {
        Some((disk, partition)) => (disk.parse().ok()?, Some(partition.parse().ok()?)),
        None => (entry.parse().ok()?, None),
    })
}

/// One of so many `disks`, or one of its partitions, in the one spelling that the services use.
pub(crate) fn device(value: Value<'_>, disks: usize) -> Result<String> {
    let text = value.text()?.to_lowercase();
    let mut spellings = ["disk:/", "disk:", "/scheme/disk/"].iter();
    let entry = spellings.find_map(|scheme| text.strip_prefix(scheme));
    let last = disks - 1;
    match entry.and_then(entry_numbers) {
        Some((disk, None)) if disk <= last => Ok(format!("disk:/{disk}")),
        Some((disk, Some(partition))) if disk <= last => Ok(format!("disk:/{disk}p{partition}")),
        _ => Err(value.error(format!(
            "{text:?} is none of this file's disks, whose last is disk:/{last}; \
             name one of them, or a partition such as disk:/{last}p0"
        ))),
    }
}

impl Dropsfs {
    fn read(section: &Section<'_>, disks: usize) -> Result<Self> {
        section.only(&["device", "cache"])?;
        Ok(Self {
            device: device(section.required("device", "\"disk:/0\"")?, disks)?,
            cache: section.optional("cache", |value| {
                value.size(Bytes::mib(1)..=Bytes::gib(1024))
            })?,
        })
    }
}
