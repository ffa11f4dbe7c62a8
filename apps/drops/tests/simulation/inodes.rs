//! A client of the inode protocol, which makes the calls that linux-stub would for one open file.

use std::cell::RefCell;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use dropsfs_api::inodes::{
    self, Call, Caller, Changes, Client, Error, Identity, Name, Released, WriteFlags,
};
use platform::{Errno, Handle, Memory, OpenFlags, Result, message, process};
use serde::de::DeserializeOwned;
use units::Bytes;

use crate::opening::{self, Opening};
use crate::system::{namespace, url};

/// The most that the kernel moves in one call.
const LONGEST_CALL: usize = 1 << 20;

struct Connection {
    handle: Handle,
    buffer: Memory,
    /// What it gives up when it is dropped.
    held: RefCell<Released>,
}

impl Client for Connection {
    fn send<T: DeserializeOwned>(&self, call: Call) -> Result<T, Error> {
        let request = (Released::default(), call);
        self.handle.ask_with_room(&request, message::LIMIT / 16)?
    }
}

impl Connection {
    fn new() -> Result<Self> {
        let handle = namespace().open(&url(""), OpenFlags::empty())?;
        dropsfs_api::protocol::Client::join_session(&handle).map_err(opening::errno)?;
        Ok(Self {
            buffer: handle.map(0, LONGEST_CALL)?,
            handle,
            held: RefCell::default(),
        })
    }

    fn count_lookup(&self, file: Identity) -> Identity {
        self.held.borrow_mut().lookups.push((file.inode, 1));
        file
    }

    fn name_of(&self, path: &str) -> Result<Name, Error> {
        let (directory, name) = match path.rsplit_once('/') {
            Some((folder, name)) => (self.find(folder)?, name),
            None => (self.root()?.identity, path),
        };
        let name = name.as_bytes().to_vec().into();
        Ok(Name { directory, name })
    }

    fn find(&self, path: &str) -> Result<Identity, Error> {
        Ok(self.count_lookup(self.lookup(self.name_of(path)?)?.identity))
    }
}

impl Drop for Connection {
    fn drop(&mut self) {
        let request = (self.held.take(), Call::durable {});
        _ = self.handle.ask::<Result<inodes::Durable, Error>>(&request);
    }
}

fn errno(error: Error) -> Errno {
    match error {
        Error::Failed(errno) => errno,
        Error::Restart | Error::UnknownOpening | Error::Deleted => Errno::STALE,
    }
}

pub struct InodeFile {
    connection: Connection,
    identity: Identity,
    number: u64,
    flags: OpenFlags,
}

impl InodeFile {
    pub fn open(path: &str, flags: OpenFlags) -> Result<Self> {
        static NEXT: AtomicU64 = AtomicU64::new(1);
        let (connection, number) = (Connection::new()?, NEXT.fetch_add(1, Relaxed));
        let (uid, gid, pid) = (process::uid(), 0, process::id());
        let opening = inodes::Opening {
            number,
            caller: Caller { uid, gid, pid },
            reads: flags.contains(OpenFlags::READ),
            writes: flags.contains(OpenFlags::WRITE),
            path: format!("/{path}"),
            is_returning: false,
        };
        let open = || {
            if flags.contains(OpenFlags::CREATE) {
                let (opened, _) =
                    connection.create(connection.name_of(path)?, 0o100_644, opening)?;
                return Ok(connection.count_lookup(opened.attributes.identity));
            }
            let opened = connection.open(connection.find(path)?, opening)?;
            Ok(opened.attributes.identity)
        };
        let identity = open().map_err(errno)?;
        connection.held.borrow_mut().openings.push(number);
        Ok(Self {
            connection,
            identity,
            number,
            flags,
        })
    }
}

impl Opening for InodeFile {
    fn read(&self, offset: usize, size: usize) -> Result<Vec<u8>> {
        assert!(size <= LONGEST_CALL);
        opening::filled(size, |data| {
            let got = (self.connection).read(self.number, Bytes(offset as u64), size);
            self.connection.buffer.whole().copy_to(data);
            Ok(got.map_err(errno)?.0)
        })
    }

    fn write(&self, offset: usize, data: &[u8]) -> Result<usize> {
        assert!(data.len() <= LONGEST_CALL);
        let flags = WriteFlags {
            appends: self.flags.contains(OpenFlags::APPEND),
            ..WriteFlags::default()
        };
        self.connection.buffer.whole().copy_from(data);
        let written = (self.connection).write(self.number, Bytes(offset as u64), data.len(), flags);
        Ok(written.map_err(errno)?.0)
    }

    fn size(&self) -> Result<usize> {
        let attributes = self.connection.stat(self.identity).map_err(errno)?;
        Ok(attributes.stat.size as usize)
    }

    fn set_size(&self, size: usize) -> Result<()> {
        let changes = Changes {
            size: Some(Bytes(size as u64)),
            ..Changes::default()
        };
        let changed = self.connection.change(self.identity, changes);
        changed.map(drop).map_err(errno)
    }

    fn sync(&self) -> Result<()> {
        self.connection.sync(self.number).map_err(errno)
    }

    fn flush(&self) -> Result<()> {
        self.connection
            .flush(self.number, process::id())
            .map_err(errno)
    }
}
