use std::os::fd::OwnedFd;
use std::os::unix::net::UnixStream;
use std::path::Path;
use std::sync::Mutex;

use serde::de::DeserializeOwned;

use super::spin::AdaptiveSpin;
use super::wire::{Operation, Socket, Wire};
use super::{Pages, sockets::Folder};
use crate::{Entry, Errno, OpenFlags, Result, Space, Stat, Timestamp, lock, message};

pub struct Connection {
    wire: Mutex<Box<dyn Wire>>,
    scheme: String,
    pub spin: Option<Mutex<AdaptiveSpin>>,
}

pub fn remove(folder: Option<&Path>, scheme: &str, path: &str, directory: bool) -> Result<()> {
    let path = path.to_owned();
    Connection::to(folder, scheme)?.ask(Operation::Remove { path, directory })
}

fn connect(folder: Option<&Path>, scheme: &str) -> Result<Box<dyn Wire>> {
    if_simulated!(return sim::connection::connect(folder, scheme));
    let connect = |folder: Folder| Ok(UnixStream::connect(folder.path_of(scheme))?);
    match Folder::open(folder).and_then(connect) {
        Ok(socket) => Ok(Socket::wire(socket)),
        Err(Errno(libc::ENOENT | libc::ECONNREFUSED)) => Err(Errno::NOT_RUNNING),
        Err(errno) => Err(errno),
    }
}

impl Connection {
    fn to(folder: Option<&Path>, scheme: &str) -> Result<Self> {
        Ok(Self {
            wire: Mutex::new(connect(folder, scheme)?),
            scheme: scheme.to_owned(),
            spin: None,
        })
    }

    pub fn open(
        folder: Option<&Path>,
        scheme: &str,
        path: &str,
        flags: OpenFlags,
        mode: u16,
    ) -> Result<Self> {
        let connection = Self::to(folder, scheme)?;
        connection.ask::<()>(Operation::Open(path.to_owned(), flags, mode))?;
        Ok(connection)
    }

    pub fn scheme(&self) -> &str {
        &self.scheme
    }

    /// One request and its reply, whose body goes to the start of `reply`.
    fn exchange<T: DeserializeOwned>(
        &self,
        operation: Operation,
        body: &[u8],
        reply: &mut [u8],
    ) -> Result<(T, Option<OwnedFd>)> {
        let head = message::encode(&operation)?;
        if head.len() > message::LIMIT {
            return Err(Errno::MESSAGE_SIZE);
        }
        let mut wire = lock(&self.wire);
        // A service that turns us away says why and hangs up, so look for a reply in any case.
        _ = wire.send(&head, body, None);
        if let Some(spin) = &self.spin {
            lock(spin).until(|| !wire.is_worth_spinning());
        }
        let frame = wire.receive()?;
        let reply = reply.get_mut(..frame.body_size);
        wire.fill(reply.ok_or(Errno::BAD_MESSAGE)?)?;
        Ok((message::decode::<Result<T>>(&frame.head)??, frame.file))
    }

    fn ask<T: DeserializeOwned>(&self, operation: Operation) -> Result<T> {
        Ok(self.exchange(operation, &[], &mut [])?.0)
    }

    pub fn read(&self, offset: u64, buffer: &mut [u8]) -> Result<usize> {
        let size = buffer.len();
        Ok((self.exchange(Operation::Read { offset, size }, &[], buffer)?).0)
    }

    pub fn write(&self, offset: u64, data: &[u8]) -> Result<usize> {
        Ok(self.exchange(Operation::Write { offset }, data, &mut [])?.0)
    }

    pub fn call(&self, request: &[u8], room: usize) -> Result<Vec<u8>> {
        let mut reply = vec![0; room];
        let (size, _) = self.exchange(Operation::Call { room }, request, &mut reply)?;
        reply.truncate(size);
        Ok(reply)
    }

    pub fn map(&self, offset: u64, size: usize, times: usize) -> Result<Pages> {
        let (start, file) = self.exchange(Operation::Map { offset, size }, &[], &mut [])?;
        Pages::map(file.ok_or(Errno::TOO_MANY_HANDLES)?, start, size, times)
    }

    pub fn stat(&self) -> Result<Stat> {
        self.ask(Operation::Stat)
    }

    pub fn sync(&self) -> Result<()> {
        self.ask(Operation::Sync)
    }

    pub fn list(&self, from: u64) -> Result<Vec<Entry>> {
        self.ask(Operation::List { from })
    }

    pub fn space(&self) -> Result<Space> {
        self.ask(Operation::Space)
    }

    pub fn set_size(&self, size: u64) -> Result<()> {
        self.ask(Operation::SetSize(size))
    }

    pub fn set_mode(&self, mode: u16) -> Result<()> {
        self.ask(Operation::SetMode(mode))
    }

    pub fn set_owner(&self, uid: Option<u32>, gid: Option<u32>) -> Result<()> {
        self.ask(Operation::SetOwner(uid, gid))
    }

    pub fn set_times(
        &self,
        accessed: Option<Timestamp>,
        modified: Option<Timestamp>,
    ) -> Result<()> {
        self.ask(Operation::SetTimes(accessed, modified))
    }

    pub fn rename(&self, to: &str) -> Result<()> {
        self.ask(Operation::Rename(to.to_owned()))
    }

    pub fn link(&self, to: &str) -> Result<()> {
        self.ask(Operation::Link(to.to_owned()))
    }
}
