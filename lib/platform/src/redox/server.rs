//! Registering a scheme, and taking its requests from the kernel.

#![allow(unsafe_code)]

use std::collections::BTreeMap;
use std::mem;
use std::path::Path;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Arc, Mutex};

use libredox::Fd;
use redox_scheme::scheme::{Op, SchemeState};
use redox_scheme::{CallRequest, CallerCtx, RequestKind, Response, SignalBehavior, Socket};
use syscall::schemev2::{Opcode, Sqe};

use super::calls::{Call, Opened};
use super::names::Name;
use super::{lock, socket};
use crate::workers::{self, Work};
use crate::{Errno, Quota, Result, Scheme};

/// The handle that the scheme's name leads to. All others are opened from it.
pub const ROOT: usize = 0;
/// The most handles at once.
const HANDLE_LIMIT: usize = 4096;

pub struct Registration {
    name: Name,
    withdrawn: Arc<AtomicBool>,
}

impl Drop for Registration {
    fn drop(&mut self) {
        // A service that has dropped its rights cannot reach the name. It then plays dead, and the
        // next one takes the name over.
        self.name.withdraw();
        self.withdrawn.store(true, SeqCst);
    }
}

pub fn serve<S: Scheme>(folder: Option<&Path>, name: &str, scheme: Arc<S>) -> Result<Registration> {
    let socket = socket::take()?;
    let root = Fd::new(socket.create_this_scheme_fd(0, ROOT, 0, 0)?);
    let registered = Name::new(folder, name);
    registered.claim(&root)?;
    let registration = Registration {
        name: registered,
        withdrawn: Arc::default(),
    };
    let service = Service {
        scheme,
        name: registration.name.clone(),
        withdrawn: Arc::clone(&registration.withdrawn),
        socket,
        turn: Mutex::new(()),
        handles: Mutex::new(BTreeMap::new()),
        handle_quota: workers::thread_quota(),
        call_quota: workers::thread_quota(),
    };
    workers::start(name, service)?;
    Ok(registration)
}

pub struct Service<S: Scheme> {
    pub scheme: Arc<S>,
    pub name: Name,
    withdrawn: Arc<AtomicBool>,
    socket: Socket,
    /// Held while reading the socket, since the kernel wakes every reader for each request. It also
    /// makes a request find its handle before a later `close` takes that away.
    turn: Mutex<()>,
    handles: Mutex<BTreeMap<usize, Arc<Opened<S>>>>,
    pub handle_quota: Quota,
    /// For calls in progress, of which a handle can have many.
    call_quota: Quota,
}

pub enum Job<S: Scheme> {
    Call(Op, CallerCtx, Option<Arc<Opened<S>>>),
    /// Closing may block, as any call may.
    Close(Option<Arc<Opened<S>>>),
}

impl<S: Scheme> Service<S> {
    pub fn is_withdrawn(&self) -> bool {
        self.withdrawn.load(SeqCst)
    }

    /// Gives a new handle its number.
    pub fn add(&self, opened: Opened<S>) -> Result<usize> {
        let mut handles = lock(&self.handles);
        if handles.len() >= HANDLE_LIMIT {
            return Err(Errno::TOO_MANY_HANDLES);
        }
        let id = handles.last_key_value().map_or(ROOT, |(id, _)| *id) + 1;
        handles.insert(id, Arc::new(opened));
        Ok(id)
    }

    fn accept(&self, request: CallRequest) -> Result<Job<S>, Response> {
        if has_short_buffer(&request) {
            return Err(Response::err(libc::EINVAL, request));
        }
        let caller = request.caller();
        let op = (request.op()).map_err(|request| Response::err(libc::ENOSYS, request))?;
        let opened = (op.file_id()).and_then(|id| lock(&self.handles).get(&id).cloned());
        Ok(Job::Call(op, caller, opened))
    }

    fn respond(&self, response: Response) {
        // This fails only for a request that the kernel no longer knows.
        _ = (self.socket).write_response(response, SignalBehavior::Restart);
    }
}

impl<S: Scheme> Work for Service<S> {
    type Job = Job<S>;

    fn next(&self) -> Option<Job<S>> {
        let _turn = lock(&self.turn);
        loop {
            let request = self.socket.next_request(SignalBehavior::Restart).ok()??;
            match request.kind() {
                RequestKind::Call(request) => match self.accept(request) {
                    Ok(job) => return Some(job),
                    Err(refusal) => self.respond(refusal),
                },
                RequestKind::OnClose { id } => {
                    return Some(Job::Close(lock(&self.handles).remove(&id)));
                }
                RequestKind::SendFd(request) => {
                    self.respond(Response::err(libc::EOPNOTSUPP, request));
                }
                RequestKind::RecvFd(request) => {
                    self.respond(Response::err(libc::EOPNOTSUPP, request));
                }
                // These want no response. A call that is cancelled runs to its end.
                _ => {}
            }
        }
    }

    fn run(&self, job: Job<S>) {
        match job {
            Job::Call(op, caller, opened) => {
                // For many calls on a handle, the kernel does not say which user makes them.
                let user = opened.as_ref().map_or(caller.uid, |opened| opened.opener);
                let permit = self.call_quota.try_take(user, 1);
                // Nobody could repeat an unmapping, and it saves what was written to the map.
                if permit.is_none() && !matches!(op, Op::Munmap { .. }) {
                    return self.respond(Response::err(libc::EAGAIN, op));
                }
                let mut call = Call::new(self, opened.as_deref());
                self.respond(op.handle_sync(caller, &mut call, &mut SchemeState::new()));
            }
            Job::Close(opened) => drop(opened),
        }
    }

    fn refuse(&self, job: Job<S>) {
        if let Job::Call(op, ..) = job {
            self.respond(Response::err(libc::EAGAIN, op));
        }
    }
}

/// The kernel passes on an `fstat` with a buffer of any size, and `redox-scheme` panics at a short one.
fn has_short_buffer(request: &CallRequest) -> bool {
    // SAFETY: a `CallRequest` is declared to be a transparent wrapper of this plain data.
    let entry: Sqe = unsafe { mem::transmute_copy(request) };
    entry.opcode == Opcode::Fstat as u8 && entry.args[2] < size_of::<syscall::Stat>() as u64
}
