//! From a path to a name in a directory, by way of symbolic links.

use dropsfs_api::{SCHEME, names};
use ext2::{Access, Cursor, Ino, Kind, Stat, User, Volume};
use platform::{Errno, split_path};

use crate::failure::Result;

/// As many as Linux follows.
const MOST_LINKS: usize = 40;
const LONGEST_PATH: usize = 4096;
const NAME_TOO_LONG: Errno = Errno(36);

/// A name, whether or not anything has it.
#[derive(Clone)]
pub struct Place {
    pub directory: Ino,
    pub name: Vec<u8>,
    /// From the root, without links, `.` or `..`.
    pub path: String,
}

impl Place {
    pub fn entry(&self) -> (Ino, &[u8]) {
        (self.directory, &self.name)
    }
}

/// What becomes of a symbolic link at the end of a path.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Last {
    Follow,
    Keep,
}

/// Where `path` leads, and what is there. Only its last name may be missing.
pub fn walk(volume: &Volume, user: &User, path: &str, last: Last) -> Result<(Place, Option<Stat>)> {
    let bytes = names::to_bytes(path);
    if bytes.len() > LONGEST_PATH {
        return Err(NAME_TOO_LONG.into());
    }
    let mut ahead = Vec::from_iter(components(&bytes).rev());
    let (mut directory, mut trail, mut links) = (Ino::ROOT, Vec::new(), 0);
    loop {
        let name = ahead.pop().unwrap_or_else(|| b".".to_vec());
        let stat = match volume.lookup(directory, &name, user) {
            Err(ext2::Error::NotFound) if ahead.is_empty() => None,
            other => Some(other?),
        };
        if let Some(link) = stat.as_ref().filter(|stat| stat.kind == Kind::Symlink)
            && (last == Last::Follow || !ahead.is_empty())
        {
            links += 1;
            if links > MOST_LINKS {
                return Err(Errno::LOOP.into());
            }
            let target = names::to_text(&volume.read_link(link.ino)?);
            let from_root = from_root(&target)?;
            if from_root.is_some() {
                (directory, trail) = (Ino::ROOT, Vec::new());
            }
            ahead.extend(components(&names::to_bytes(from_root.unwrap_or(&target))).rev());
            continue;
        }

        match &name[..] {
            b"." => {}
            b".." => drop(trail.pop()),
            name => trail.push(names::to_text(name)),
        }
        match stat {
            Some(stat) if !ahead.is_empty() => directory = stat.ino,
            Some(stat) if path.ends_with('/') && stat.kind != Kind::Directory => {
                return Err(Errno::NOT_DIRECTORY.into());
            }
            _ => {
                let path = trail.join("/");
                return Ok((
                    Place {
                        directory,
                        name,
                        path,
                    },
                    stat,
                ));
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
    if let Ok((place, Some(stat))) = walk(volume, &User::ROOT, &path, Last::Keep)
        && stat.ino == ino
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
