//! `disk:/`: a directory of disks and partitions, each of which reads and writes like a file.

mod calls;
mod opened;

use std::sync::Arc;
use std::time::Duration;

use platform::process::{self, About};
use platform::{Caller, Entry, Errno, Kind, Mapping, OpenFlags, Result, Scheme, Stat, message};
use qasd_api::Status;
use qasd_api::protocol::{Call, Server};
use units::Bytes;

use crate::disk::Disk;
use crate::region::Region;
use crate::single_flight::SingleFlight;
use opened::Opened;

/// A status holds up each dispatcher for a moment, and anyone may ask for it.
const STATUS_INTERVAL: Duration = Duration::from_millis(10);

pub struct DiskScheme {
    disks: Vec<Arc<Disk>>,
    status: SingleFlight<Result<Vec<u8>>>,
}

pub enum Open {
    Directory,
    Disk(Opened),
}

impl Open {
    fn disk(&self) -> Result<&Opened> {
        match self {
            Self::Directory => Err(Errno::IS_DIRECTORY),
            Self::Disk(opened) => Ok(opened),
        }
    }
}

impl DiskScheme {
    pub fn new(disks: &[Arc<Disk>]) -> Self {
        Self {
            disks: disks.to_vec(),
            status: SingleFlight::at_most_every(STATUS_INTERVAL),
        }
    }

    /// The disk and region that `0` or `0p1` names.
    pub fn find(&self, path: &str) -> Result<(&Arc<Disk>, Region)> {
        let number = |text: &str| text.parse::<usize>().map_err(|_| Errno::NOT_FOUND);
        let (disk, partition) = match path.split_once('p') {
            Some((disk, partition)) => (disk, Some(number(partition)?)),
            None => (path, None),
        };
        let disk = self.disks.get(number(disk)?).ok_or(Errno::NOT_FOUND)?;
        let region = match partition {
            Some(partition) => *disk.partitions()?.get(partition).ok_or(Errno::NOT_FOUND)?,
            None => disk.whole,
        };
        Ok((disk, region))
    }

    fn status(&self) -> Status {
        let (disks, streams): (_, Vec<_>) = self.disks.iter().map(|disk| disk.status()).unzip();
        Status {
            service: About::this_process("qasd"),
            disks,
            streams: streams.concat(),
        }
    }
}

impl Scheme for DiskScheme {
    type Open = Open;

    fn open(&self, caller: Caller, path: &str, flags: OpenFlags, _: u16) -> Result<Open> {
        if matches!(path, "" | ".") {
            return match flags.contains(OpenFlags::WRITE) {
                true => Err(Errno::IS_DIRECTORY),
                false => Ok(Open::Directory),
            };
        }
        // A raw disk shows every file on it, whatever its mode.
        if flags.intersects(OpenFlags::READ | OpenFlags::WRITE) && !process::is_trusted(caller.uid)
        {
            return Err(Errno::ACCESS);
        }
        let (disk, region) = self.find(path)?;
        if flags.contains(OpenFlags::CREATE | OpenFlags::EXCLUSIVE) {
            return Err(Errno::EXISTS);
        }
        if flags.contains(OpenFlags::DIRECTORY) {
            return Err(Errno::NOT_DIRECTORY);
        }
        Opened::new(disk, region, path, caller.pid, flags).map(Open::Disk)
    }

    fn stat(&self, open: &Open) -> Result<Stat> {
        let base = Stat {
            links: 1,
            uid: process::uid(),
            ..Stat::default()
        };
        Ok(match open {
            Open::Directory => Stat {
                kind: Kind::Directory,
                mode: 0o555,
                ..base
            },
            Open::Disk(Opened { region, .. }) => Stat {
                mode: 0o600,
                size: region.size.0,
                allocated: region.size.0,
                block_size: region.sector.0 as u32,
                ..base
            },
        })
    }

    fn path(&self, open: &Open) -> Result<String> {
        Ok(open
            .disk()
            .map(|opened| opened.name.clone())
            .unwrap_or_default())
    }

    fn list(&self, open: &Open, from: u64) -> Result<Vec<Entry>> {
        let Open::Directory = open else {
            return Err(Errno::NOT_DIRECTORY);
        };
        let mut names = Vec::new();
        for (number, disk) in self.disks.iter().enumerate() {
            let partitions = disk.partitions().map_or(0, |partitions| partitions.len());
            names.push(number.to_string());
            names.extend((0..partitions).map(|partition| format!("{number}p{partition}")));
        }
        let entry = |(next, name)| Entry {
            name,
            kind: Kind::File,
            inode: next,
            next,
        };
        Ok((1..)
            .zip(names)
            .filter(|(next, _)| *next > from)
            .map(entry)
            .collect())
    }

    fn read(&self, open: &Open, offset: u64, buffer: &mut [u8]) -> Result<usize> {
        open.disk()?.read(Bytes(offset), buffer)
    }

    fn write(&self, _: Caller, open: &Open, offset: u64, data: &[u8]) -> Result<usize> {
        open.disk()?.write(Bytes(offset), data)
    }

    fn sync(&self, open: &Open) -> Result<()> {
        open.disk()?.flush()
    }

    fn call(&self, open: &Open, request: &[u8]) -> Result<Vec<u8>> {
        match message::decode(request)? {
            Call::status {} => {
                let status = || message::encode(&qasd_api::Result::<_>::Ok(self.status()));
                self.status.answer(status)
            }
            call => open.disk()?.dispatch(call),
        }
    }

    fn map(&self, open: &Open, offset: u64, _: usize, _: bool) -> Result<Mapping> {
        open.disk()?.lend(offset)
    }
}
