use std::fs::{self, Permissions};
use std::io;
use std::os::fd::AsRawFd;
use std::os::unix::fs::{FileTypeExt, PermissionsExt};
use std::os::unix::net::{UnixListener, UnixStream};
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use rustix::net::{Shutdown, shutdown};
use serde::Serialize;

use super::sockets::Folder;
use super::spin::AdaptiveSpin;
use super::wire::{Operation, Socket, Wire};
use crate::workers::{self, Work};
use crate::{Caller, Errno, Quota, Result, Scheme, memory, message};

/// So many entries of a directory always fit into one reply.
const ENTRIES_PER_REPLY: usize = 1024;

/// Dropping it withdraws the name.
pub type Registration = Box<dyn Send + Sync>;

struct Listener {
    folder: Folder,
    name: String,
    listener: UnixListener,
}

impl Drop for Listener {
    fn drop(&mut self) {
        self.folder.remove(&self.name);
        _ = shutdown(&self.listener, Shutdown::Read);
    }
}

pub fn serve<S: Scheme>(folder: Option<&Path>, name: &str, scheme: Arc<S>) -> Result<Registration> {
    let handles = workers::thread_quota();
    if_simulated! {
        let serve = move |wire, caller| _ = Client::new(wire).serve(&*scheme, &handles, caller);
        return sim::connection::listen(folder, name, serve)
    }

    super::raise_descriptor_limit();
    let folder = Folder::create(folder)?;
    let path = folder.path_of(name);
    let _lock = folder.lock()?;
    if let Ok(found) = path.symlink_metadata() {
        if !found.file_type().is_socket() || UnixStream::connect(&path).is_ok() {
            return Err(Errno::EXISTS);
        }
        fs::remove_file(&path)?;
    }
    let registration = Listener {
        listener: UnixListener::bind(&path)?,
        name: name.to_owned(),
        folder,
    };
    // Anyone may call. The service decides by who it is.
    fs::set_permissions(&path, Permissions::from_mode(0o666))?;
    let listener = registration.listener.try_clone()?;
    let service = Service {
        listener,
        scheme,
        handles,
    };
    workers::start(name, service)?;
    Ok(Box::new(registration))
}

struct Service<S> {
    listener: UnixListener,
    scheme: Arc<S>,
    handles: Quota,
}

impl<S: Scheme> Work for Service<S> {
    type Job = UnixStream;

    fn next(&self) -> Option<UnixStream> {
        loop {
            match self.listener.accept().map_err(Errno::from) {
                Ok((socket, _)) => return Some(socket),
                // The registration has been dropped.
                Err(Errno::INVALID) => return None,
                // Out of descriptors or memory, for now.
                Err(_) => std::thread::sleep(Duration::from_millis(10)),
            }
        }
    }

    fn run(&self, socket: UnixStream) {
        super::follow_dropped_rights();
        // A client that hangs up or breaks the framing has closed its handle.
        _ = caller(&socket).and_then(|caller| {
            Client::new(Socket::wire(socket)).serve(&*self.scheme, &self.handles, caller)
        });
    }

    fn refuse(&self, socket: UnixStream) {
        _ = Client::new(Socket::wire(socket)).reply::<()>(Err(Errno::TOO_MANY_HANDLES));
    }
}

/// A process outside our PID namespace has the number 0, which rustix's types cannot hold.
#[allow(unsafe_code)]
fn caller(socket: &UnixStream) -> Result<Caller> {
    let (pid, uid, gid) = (0, u32::MAX, u32::MAX);
    let mut peer = libc::ucred { pid, uid, gid };
    let mut size = size_of_val(&peer) as libc::socklen_t;
    let (socket, place) = (socket.as_raw_fd(), (&raw mut peer).cast());
    let (level, name) = (libc::SOL_SOCKET, libc::SO_PEERCRED);
    // SAFETY: the call writes at most `size` bytes to `peer`, for which any bytes are valid.
    match unsafe { libc::getsockopt(socket, level, name, place, &mut size) } {
        0 => Ok(Caller {
            pid: peer.pid.cast_unsigned(),
            uid: peer.uid,
            gid: peer.gid,
        }),
        _ => Err(io::Error::last_os_error().into()),
    }
}

struct Client {
    wire: Box<dyn Wire>,
    /// It begins with the body of the request, and then of the reply. It only grows, so that it is
    /// not cleared for each.
    memory: Vec<u8>,
    body_size: usize,
}

impl Client {
    fn new(wire: Box<dyn Wire>) -> Self {
        Self {
            wire,
            memory: Vec::new(),
            body_size: 0,
        }
    }

    fn serve<S: Scheme>(&mut self, scheme: &S, handles: &Quota, caller: Caller) -> Result<()> {
        let Some(_permit) = handles.try_take(caller.uid, 1) else {
            return self.reply::<()>(Err(Errno::TOO_MANY_HANDLES));
        };
        let opened = match self.request()? {
            Operation::Open(path, flags, mode) => scheme.open(caller, &path, flags, mode),
            Operation::Remove { path, directory } => {
                return self.reply(scheme.remove(caller, &path, directory));
            }
            _ => Err(Errno::BAD_HANDLE),
        };
        self.reply(opened.as_ref().map(drop).map_err(|errno| *errno))?;
        let open = opened?;
        let mut spin = AdaptiveSpin::default();
        loop {
            if scheme.expects_bursts(&open) {
                spin.until(|| !self.wire.is_worth_spinning());
            }
            let operation = self.request()?;
            self.answer(scheme, caller, &open, operation)?;
        }
    }

    fn answer<S: Scheme>(
        &mut self,
        scheme: &S,
        caller: Caller,
        open: &S::Open,
        operation: Operation,
    ) -> Result<()> {
        match operation {
            Operation::Open(..) | Operation::Remove { .. } => self.reply::<()>(Err(Errno::INVALID)),
            Operation::Read { offset, size } => {
                let size = size.min(message::LIMIT);
                let count = scheme.read(open, offset, first(&mut self.memory, size));
                self.reply_with_body(count.map(|count| &self.memory[..count.min(size)]))
            }
            Operation::Call { room } => match scheme.call(open, self.body()) {
                Ok(reply) if reply.len() <= room => self.reply_with_body(Ok(&reply)),
                Ok(_) => self.reply_with_body(Err(Errno::MESSAGE_SIZE)),
                Err(errno) => self.reply_with_body(Err(errno)),
            },
            Operation::Map { offset, size } => {
                let mapping = memory::check_pages(offset, size)
                    .and_then(|()| scheme.map(open, offset, size, true));
                match mapping.and_then(|mapping| mapping.covering(size)) {
                    Ok(mapping) => {
                        let (file, origin) = mapping.memory.0.origin();
                        let start: Result<u64> = Ok(origin + mapping.start as u64);
                        self.wire.send(&message::encode(&start)?, &[], Some(file))
                    }
                    Err(errno) => self.reply::<()>(Err(errno)),
                }
            }
            Operation::List { from } => self.reply(scheme.list(open, from).map(|mut entries| {
                entries.truncate(ENTRIES_PER_REPLY);
                entries
            })),
            Operation::Write { offset } => {
                self.reply(scheme.write(caller, open, offset, self.body()))
            }
            Operation::Stat => self.reply(scheme.stat(open)),
            Operation::Sync => self.reply(scheme.sync(open)),
            Operation::Space => self.reply(scheme.space(open)),
            Operation::SetSize(size) => self.reply(scheme.set_size(caller, open, size)),
            Operation::SetMode(mode) => self.reply(scheme.set_mode(open, mode)),
            Operation::SetOwner(uid, gid) => self.reply(scheme.set_owner(open, uid, gid)),
            Operation::SetTimes(accessed, modified) => {
                self.reply(scheme.set_times(open, accessed, modified))
            }
            Operation::Rename(to) => self.reply(scheme.rename(caller, open, &to)),
            Operation::Link(to) => self.reply(scheme.link(caller, open, &to)),
        }
    }

    fn request(&mut self) -> Result<Operation> {
        let frame = self.wire.receive()?;
        self.body_size = frame.body_size;
        self.wire.fill(first(&mut self.memory, frame.body_size))?;
        message::decode(&frame.head)
    }

    fn body(&self) -> &[u8] {
        &self.memory[..self.body_size]
    }

    fn reply<T: Serialize>(&self, result: Result<T>) -> Result<()> {
        self.wire.send(&message::encode(&result)?, &[], None)
    }

    fn reply_with_body(&self, body: Result<&[u8]>) -> Result<()> {
        let head = message::encode(&body.map(<[u8]>::len))?;
        self.wire.send(&head, body.unwrap_or_default(), None)
    }
}

fn first(memory: &mut Vec<u8>, size: usize) -> &mut [u8] {
    memory.resize(memory.len().max(size), 0);
    &mut memory[..size]
}
