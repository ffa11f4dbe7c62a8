//! From a path to a name in a directory, by way of symbolic links.

use dropsfs_api::{SCHEME, names};
use ext2::{Access, Cursor, File, Ino, Kind, Stat, User, Volume};
use platform::{Errno, split_path};

use crate::failure::Result;

/// As many as Linux follows.
const MOST_LINKS: usize = 40;
const LONGEST_PATH: usize = 4096;
const NAME_TOO_LONG: Errno = Errno(36);

/// A name, whether or not anything has it.
pub struct Place {
    /// It is held, so that no other directory gets its number.
    directory: File,
    name: Vec<u8>,
    /// From the root, without links, `.` or `..`.
    pub path: String,
}

impl Place {
    pub fn entry(&self) -> (Ino, &[u8]) {
        (self.directory.ino(), &self.name)
    }
}

/// What has a name. Its number stays its own while this lives, even if it is removed.
pub struct Found {
    pub stat: Stat,
    pub held: File,
}

/// What becomes of a symbolic link at the end of a path.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Last {
    Follow,
    Keep,
}

/// Where `path` leads, and what is there. Only its last name may be missing.
pub fn walk(
    volume: &Volume,
    user: &User,
    path: &str,
    last: Last,
) -> Result<(Place, Option<Found>)> {
    let bytes = names::to_bytes(path);
    if bytes.len() > LONGEST_PATH {
        return Err(NAME_TOO_LONG.into());
    }
    let mut ahead = Vec::from_iter(components(&bytes).rev());
    let root = volume.open(Ino::ROOT, Access::NONE, user)?;
    let (mut directory, mut trail, mut links) = (root.clone(), Vec::new(), 0);
    loop {
        let name = ahead.pop().unwrap_or_else(|| b".".to_vec());
        let found = volume.lookup_open(directory.ino(), &name, user);
        let found = match found.map(|(held, stat)| Found { stat, held }) {
            Err(ext2::Error::NotFound) if ahead.is_empty() => None,
            other => Some(other?),
        };
        if let Some(link) = found
            .as_ref()
            .filter(|found| found.stat.kind == Kind::Symlink)
            && (last == Last::Follow || !ahead.is_empty())
        {
            links += 1;
            if links > MOST_LINKS {
                return Err(Errno::LOOP.into());
            }
            let target = names::to_text(&volume.read_link(link.stat.ino)?);
            let from_root = from_root(&target)?;
            if from_root.is_some() {
                (directory, trail) = (root.clone(), Vec::new());
            }
            ahead.extend(components(&names::to_bytes(from_root.unwrap_or(&target))).rev());
            continue;
        }

        match &name[..] {
            b"." => {}
            b".." => drop(trail.pop()),
            name => trail.push(names::to_text(name)),
        }
        match found {
            Some(found) if !ahead.is_empty() => directory = found.held,
            Some(found) if path.ends_with('/') && found.stat.kind != Kind::Directory => {
                return Err(Errno::NOT_DIRECTORY.into());
            }
            _ => {
                let path = trail.join("/");
                let place = Place {
                    directory,
                    name,
                    path,
                };
                return Ok((place, found));
            }
        }
    }
}

fn components(path: &[u8]) -> impl DoubleEndedIterator<Item = Vec<u8>> {
    let names = path.split(|&byte| byte == b'/');
    names.filter(|name| !name.is_empty()).map(<[u8]>::to_vec)
}

/// A link's target from the volume's root, unless it is relative.
fn from_root(target: &str) -> Result<Option<&str>> {
    match split_path(target) {
        Some((SCHEME, rest)) => Ok(Some(rest)),
        // Redox's C library follows such a link itself when it is told this.
        Some(_) if target.starts_with('/') => Err(Errno::CROSS_DEVICE.into()),
        _ => Ok(target.strip_prefix('/')),
    }
}

/// The path of a directory that was opened at `path`, and may have been moved since.
pub fn of_directory(volume: &Volume, mut ino: Ino, path: String) -> Result<String> {
    if let Ok((place, Some(found))) = walk(volume, &User::ROOT, &path, Last::Keep)
        && found.stat.ino == ino
    {
        return Ok(place.path);
    }
    let mut trail = Vec::new();
    while ino != Ino::ROOT {
        if trail.len() > LONGEST_PATH / 2 {
            return Err(NAME_TOO_LONG.into());
        }
        let parent = volume.lookup(ino, b"..", &User::ROOT)?.ino;
        trail.push(name_in(volume, parent, ino)?);
        ino = parent;
    }
    trail.reverse();
    Ok(trail.join("/"))
}

fn name_in(volume: &Volume, directory: Ino, ino: Ino) -> Result<String> {
    let directory = volume.open(directory, Access::READ, &User::ROOT)?;
    let mut from = Cursor::START;
    loop {
        let entries = directory.list(from, 256)?;
        if let Some(entry) = entries.iter().find(|entry| entry.ino == ino) {
            return Ok(names::to_text(&entry.name));
        }
        from = entries.last().ok_or(Errno::NOT_FOUND)?.next;
    }
}
