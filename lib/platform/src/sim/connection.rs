//! Schemes by name, and connections to them that carry Linux's frames in memory.

use std::collections::{BTreeMap, VecDeque};
use std::io::{Cursor, Read};
use std::mem::ManuallyDrop;
use std::os::fd::BorrowedFd;
use std::path::{Path, PathBuf};
use std::rc::Rc;

use units::Time;

use super::process::{self, Pid};
use super::scheduler::{self, Event, Scheduler};
use super::with;
use crate::os::{Incoming, Wire};
use crate::{Caller, Errno, Result};

type Serve = Rc<dyn Fn(Box<dyn Wire>, Caller)>;

#[derive(Default)]
pub struct Table {
    /// A kill must not drop the scheme that one of these holds.
    listeners: BTreeMap<PathBuf, (Pid, ManuallyDrop<Serve>)>,
    /// The two ends of a connection differ in the lowest bit of their numbers.
    ends: BTreeMap<u64, End>,
    made: u64,
}

struct End {
    owner: Pid,
    inbox: VecDeque<(Incoming, Vec<u8>)>,
}

impl Table {
    pub fn close_all_of(&mut self, pid: Pid, scheduler: &mut Scheduler) {
        self.listeners.retain(|_, (owner, _)| *owner != pid);
        let owned = self.ends.iter().filter(|(_, end)| end.owner == pid);
        for end in Vec::from_iter(owned.map(|(&end, _)| end)) {
            self.close(end, scheduler);
        }
    }

    fn close(&mut self, end: u64, scheduler: &mut Scheduler) {
        self.ends.remove(&end);
        scheduler.wake_all(Event::Frame { end: end ^ 1 });
    }
}

fn address(folder: Option<&Path>, name: &str) -> PathBuf {
    folder.unwrap_or(Path::new("")).join(name)
}

/// A name that is taken until this is dropped.
struct Listener(PathBuf);

impl Drop for Listener {
    fn drop(&mut self) {
        let listener = with(|world| world.connections.listeners.remove(&self.0));
        drop(listener.map(|(_, serve)| ManuallyDrop::into_inner(serve)));
    }
}

/// Has `serve` called for each connection, on a new thread of the caller's process.
pub fn listen(
    folder: Option<&Path>,
    name: &str,
    serve: impl Fn(Box<dyn Wire>, Caller) + 'static,
) -> Result<crate::os::Registration> {
    let address = address(folder, name);
    if with(|world| world.connections.listeners.contains_key(&address)) {
        return Err(Errno::EXISTS);
    }
    let listener = (process::id(), ManuallyDrop::new(Rc::new(serve) as Serve));
    with(|world| (world.connections.listeners).insert(address.clone(), listener));
    Ok(Box::new(Listener(address)))
}

pub fn connect(folder: Option<&Path>, name: &str) -> Result<Box<dyn Wire>> {
    let (pid, uid) = (process::id(), crate::process::uid());
    let connected = with(|world| {
        let table = &mut world.connections;
        let (server, serve) = table.listeners.get(&address(folder, name))?;
        table.made += 1;
        let near = 2 * table.made;
        for (end, owner) in [(near, pid), (near ^ 1, *server)] {
            let inbox = VecDeque::new();
            table.ends.insert(end, End { owner, inbox });
        }
        Some((near, *server, Rc::clone(serve)))
    });
    let (near, server, serve) = connected.ok_or(Errno::NOT_RUNNING)?;
    let caller = Caller { pid, uid, gid: uid };
    scheduler::spawn(server, move || serve(Pipe::at(near ^ 1), caller));
    Ok(Pipe::at(near))
}

struct Pipe {
    end: u64,
    /// Of the frame that was received last.
    body: Cursor<Vec<u8>>,
}

impl Pipe {
    fn at(end: u64) -> Box<dyn Wire> {
        let body = Cursor::default();
        Box::new(Self { end, body })
    }
}

impl Wire for Pipe {
    fn send(&self, head: &[u8], body: &[u8], file: Option<BorrowedFd<'_>>) -> Result<()> {
        scheduler::maybe_preempt();
        let frame = Incoming {
            head: head.to_vec(),
            body_size: body.len(),
            file: file.map(|file| file.try_clone_to_owned()).transpose()?,
        };
        let end = self.end ^ 1;
        with(|world| {
            let peer = world.connections.ends.get_mut(&end).ok_or(Errno::STALE)?;
            peer.inbox.push_back((frame, body.to_vec()));
            world.scheduler.wake_all(Event::Frame { end });
            Ok(())
        })
    }

    fn receive(&mut self) -> Result<Incoming> {
        let end = self.end;
        loop {
            let (next, has_peer) = with(|world| {
                let ends = &mut world.connections.ends;
                let next = ends.get_mut(&end).and_then(|own| own.inbox.pop_front());
                (next, ends.contains_key(&(end ^ 1)))
            });
            match next {
                Some((frame, body)) => {
                    self.body = Cursor::new(body);
                    return Ok(frame);
                }
                None if has_peer => scheduler::wait(Event::Frame { end }, Time::NEVER),
                None => return Err(Errno::STALE),
            }
        }
    }

    fn fill(&mut self, buffer: &mut [u8]) -> Result<()> {
        self.body.read_exact(buffer).map_err(|_| Errno::STALE)
    }

    /// Nothing can arrive while a thread spins.
    fn is_worth_spinning(&self) -> bool {
        false
    }
}

impl Drop for Pipe {
    fn drop(&mut self) {
        with(|world| world.connections.close(self.end, &mut world.scheduler));
    }
}
