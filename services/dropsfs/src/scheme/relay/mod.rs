//! The answers to [`dropsfs_api::relay`]: the volume by inode number, for the mount on Linux.

mod lane;

use std::collections::HashMap;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Mutex, Weak};

use dropsfs_api::relay::{
    Attributes, ByteBuf, Call, Changes, Entry, Identity, LONGEST_LISTING, LONGEST_TRANSFER, Name,
    Opening, Owner, Piece, Reply, Request, SetTime,
};
use ext2::{Access, Cursor, File, Ino, Kind, New, Replace, Stat, User};
use platform::{Caller, Errno, Mapping, PAGE, clock, lock, message, process};
use serde::Serialize;
use units::{Bytes, Time};

use super::{FileScheme, position, translate};
use crate::failure::Result;
use crate::maps::Maps;
use lane::Lane;

/// The relays that are connected, by their processes.
#[derive(Default)]
pub struct Relays(Mutex<HashMap<u32, Weak<Relay>>>);

/// What the handles of one relay share. It ends with the last of them.
pub struct Relay {
    pub epoch: Time,
    files: Mutex<HashMap<u64, File>>,
    lanes: Mutex<HashMap<u64, Arc<Lane>>>,
}

impl Relays {
    pub fn join(&self, caller: Caller) -> Result<Arc<Relay>> {
        if !process::is_trusted(caller.uid) {
            return Err(Errno::NOT_PERMITTED.into());
        }
        let mut relays = lock(&self.0);
        relays.retain(|_, relay| relay.strong_count() > 0);
        let known = relays.get(&caller.pid).and_then(Weak::upgrade);
        let relay = known.unwrap_or_else(|| {
            Arc::new(Relay {
                epoch: clock::now(),
                files: Mutex::default(),
                lanes: Mutex::default(),
            })
        });
        relays.insert(caller.pid, Arc::downgrade(&relay));
        Ok(relay)
    }
}

impl Relay {
    pub fn lend(&self, offset: u64) -> Result<Mapping> {
        Ok(Mapping::of(self.lane(offset / PAGE as u64)?.memory()))
    }

    /// A lane that is not here was an earlier generation's.
    fn lane(&self, number: u64) -> Result<Arc<Lane>> {
        let lane = lock(&self.lanes).get(&number).cloned();
        Ok(lane.ok_or(Errno::STALE)?)
    }
}

impl FileScheme {
    pub(super) fn relay(&self, relay: &Relay, request: Request<'_>) -> platform::Result<Vec<u8>> {
        for number in request.closed {
            let _closed = lock(&relay.files).remove(&number);
        }
        let (volume, root) = (&self.volume, &User::ROOT);
        let file = |opening| self.file(relay, opening);
        match request.call {
            Call::Usage => self.reply(|| Ok((self.status(), translate::space(&volume.usage())))),
            Call::Sync => self.reply(|| Ok(volume.sync()?)),
            Call::Root => self.describe(|| Ok(volume.stat(Ino::ROOT)?)),
            Call::Stat(identity) => self.describe(|| self.find(identity)),
            Call::Lookup(name) => self.describe(|| {
                let (directory, name) = self.entry(name)?;
                Ok(volume.lookup(directory, name, root)?)
            }),
            Call::Change(identity, changes) => self.describe(|| self.apply(identity, changes)),
            Call::ReadLink(identity) => {
                self.reply(|| Ok(ByteBuf::from(volume.read_link(self.find(identity)?.ino)?)))
            }
            Call::Create {
                name,
                owner,
                mode,
                device,
                target,
                number,
            } => self.reply(|| {
                let ((directory, name), user) = (self.entry(name)?, vouched(owner));
                let (new, mode) = (new_of(mode, device, target)?, mode & 0o7777);
                let made = match number {
                    None => volume.create(directory, name, new, mode, &user)?,
                    Some(number) => {
                        let file = volume.create_open(directory, name, None, mode, &user)?;
                        lock(&relay.files).insert(number, file.clone());
                        file.stat()?
                    }
                };
                Ok([made, volume.stat(directory)?].map(|stat| attributes(&stat)))
            }),
            Call::Link(identity, name) => self.describe(|| {
                let (directory, name) = self.entry(name)?;
                Ok(volume.link(self.find(identity)?.ino, directory, name, root)?)
            }),
            Call::Remove { name, is_directory } => self.reply(|| {
                let (directory, name) = self.entry(name)?;
                match is_directory {
                    true => Ok(volume.remove_directory(directory, name, root)?),
                    false => Ok(volume.remove(directory, name, root)?),
                }
            }),
            Call::Rename { from, to, replace } => self.reply(|| {
                let replace = if replace { Replace::Yes } else { Replace::No };
                Ok(volume.rename(self.entry(from)?, self.entry(to)?, replace, root)?)
            }),
            Call::Open(opening) => self.describe(|| Ok(file(opening)?.stat()?)),
            Call::List(opening, from) => self.reply(|| {
                let entries = file(opening)?.list(Cursor(from), LONGEST_LISTING)?;
                Ok(Vec::from_iter(entries.into_iter().map(entry)))
            }),
            Call::Read(opening, offset, size) => self.reply(|| {
                let mut data = vec![0; size.min(LONGEST_TRANSFER)];
                let size = file(opening)?.read(position(offset.0)?, &mut data)?;
                data.truncate(size);
                Ok(ByteBuf::from(data))
            }),
            Call::Write(opening, offset, data) => self.reply(|| {
                let file = file(opening)?;
                let size = file.write(position(offset.0)?, data)?;
                self.maps.wrote(file.ino(), offset, &data[..size]);
                Ok(size)
            }),
            Call::Fill(opening, data, changes) => self.reply(|| {
                write_all(&file(opening)?, Bytes::ZERO, data, 0, &self.maps)?;
                match changes == Changes::default() {
                    true => Ok(()),
                    false => self.apply(opening.file, changes).map(drop),
                }
            }),
            Call::Probe(demand) => {
                self.reply(|| Ok(self.device.disk().stream(&demand)?.leave()?))
            }
            Call::OpenLane(direction, size) => self.reply(|| {
                let lane = Lane::open(self.device.disk(), volume, direction, size)?;
                let number = lane_number();
                lock(&relay.lanes).insert(number, Arc::new(lane));
                Ok(number)
            }),
            Call::Reserve(lane, demand) => {
                self.reply(|| relay.lane(lane)?.reserve(&demand, &self.commits))
            }
            Call::Submit(lane, pieces) => self.reply(|| {
                let with_file = |piece: Piece| (file(piece.file), piece);
                relay
                    .lane(lane)?
                    .submit(pieces.into_iter().map(with_file).collect())
            }),
            Call::Collect(lane) => self.reply(|| relay.lane(lane)?.collect(&self.maps)),
            Call::CloseLane(lane) => self.reply(|| {
                let lane = lock(&relay.lanes).remove(&lane);
                lane.inspect(|lane| lane.close());
                Ok(())
            }),
        }
    }

    fn reply<T: Serialize>(&self, answer: impl FnOnce() -> Result<T>) -> platform::Result<Vec<u8>> {
        let outcome = answer().map_err(|failure| failure.0);
        let usage = self.volume.usage();
        let available = usage.read_only.map_or(usage.available, |_| Bytes::ZERO);
        message::encode(&Reply { outcome, available })
    }

    fn describe(&self, answer: impl FnOnce() -> Result<Stat>) -> platform::Result<Vec<u8>> {
        self.reply(|| answer().map(|stat| attributes(&stat)))
    }

    fn find(&self, identity: Identity) -> Result<Stat> {
        match self.volume.stat(Ino(identity.inode)) {
            Ok(stat) if stat.generation == identity.generation => Ok(stat),
            Ok(_) | Err(ext2::Error::Stale) => Err(Errno::NOT_FOUND.into()),
            Err(error) => Err(error.into()),
        }
    }

    fn entry<'a>(&self, name: Name<'a>) -> Result<(Ino, &'a [u8])> {
        Ok((self.find(name.directory)?.ino, name.name))
    }

    fn file(&self, relay: &Relay, opening: Opening) -> Result<File> {
        if let Some(file) = lock(&relay.files).get(&opening.number) {
            return Ok(file.clone());
        }
        let access = match opening.writable {
            true => Access::READ | Access::WRITE,
            false => Access::READ,
        };
        let ino = self.find(opening.file)?.ino;
        let file = self.volume.open(ino, access, &vouched(opening.user))?;
        // Now that the inode is held, it can be seen to be still the same file.
        self.find(opening.file)?;
        lock(&relay.files).insert(opening.number, file.clone());
        Ok(file)
    }

    fn apply(&self, identity: Identity, changes: Changes) -> Result<Stat> {
        let Stat { ino, uid, .. } = self.find(identity)?;
        if let Some(size) = changes.size {
            let file = self.volume.open(ino, Access::WRITE, &User::ROOT)?;
            self.resize(&file, position(size.0)?)?;
        }
        let time = |time| match time {
            SetTime::Now => ext2::SetTime::Now,
            SetTime::To(time) => translate::new_time(time),
        };
        let changes = ext2::Changes {
            mode: changes.mode,
            // Naming the owner clears those bits.
            uid: changes.uid.or(changes.drops_privileges.then_some(uid)),
            gid: changes.gid,
            accessed: changes.accessed.map(time),
            modified: changes.modified.map(time),
            block_size: None,
        };
        Ok(self.volume.change(ino, &changes, &User::ROOT)?)
    }
}

/// No two lanes have the same, even across restarts: it counts microseconds, or faster.
fn lane_number() -> u64 {
    static NEXT: AtomicU64 = AtomicU64::new(0);
    NEXT.fetch_max(clock::now().as_nanos() / 1000, Relaxed);
    NEXT.fetch_add(1, Relaxed)
}

/// Writes the rest of `data`, of which so much is `done`.
fn write_all(file: &File, offset: Bytes, data: &[u8], mut done: usize, maps: &Maps) -> Result {
    while done < data.len() {
        done += file.write(offset + Bytes(done as u64), &data[done..])?;
    }
    maps.wrote(file.ino(), offset, data);
    Ok(())
}

fn vouched(owner: Owner) -> User {
    User::vouched(owner.uid, owner.gid)
}

fn new_of(mode: u16, device: u32, target: &[u8]) -> Result<New<'_>> {
    let kinds = [
        (Kind::File, New::FILE),
        (Kind::Directory, New::DIRECTORY),
        (Kind::Symlink, New::Symlink(target)),
        (Kind::Fifo, New::Fifo),
        (Kind::Socket, New::Socket),
        (Kind::CharDevice, New::CharDevice(device)),
        (Kind::BlockDevice, New::BlockDevice(device)),
    ];
    let found = (kinds.into_iter()).find(|(kind, _)| kind.mode_bits() == mode & !0o7777);
    Ok(found.ok_or(Errno::INVALID)?.1)
}

fn attributes(stat: &Stat) -> Attributes {
    Attributes {
        identity: Identity {
            inode: stat.ino.0,
            generation: stat.generation,
        },
        format: stat.kind.mode_bits(),
        device: stat.device,
        stat: translate::stat(stat),
    }
}

fn entry(entry: ext2::Entry) -> Entry {
    Entry {
        name: entry.name.into(),
        inode: entry.ino.0,
        format: entry.kind.mode_bits(),
        next: entry.next.0,
    }
}
