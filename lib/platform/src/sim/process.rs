//! Starting, stopping and killing processes.

use std::collections::BTreeMap;
use std::time::Duration;

use units::Time;

use super::scheduler::{self, Event};
use super::{World, with};
use crate::process::Program;

pub type Pid = u32;

/// Every process that there has been. The first has the number 1.
#[derive(Default)]
pub struct Table(Vec<State>);

#[derive(Default)]
pub struct State {
    name: String,
    pub uid: u32,
    pub generation: u32,
    pub restart_state: BTreeMap<String, String>,
    pub stop_requested: bool,
    is_ready: bool,
    main_has_returned: bool,
    has_ended: bool,
}

impl Table {
    pub fn get(&mut self, pid: Pid) -> &mut State {
        &mut self.0[pid as usize - 1]
    }
}

/// A simulated process. It ends when its `main` returns, whatever its other threads are doing.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Process(Pid);

impl Process {
    /// Starts a program as root.
    pub fn start(name: &str, main: impl FnOnce() + 'static) -> Self {
        Self::start_as(0, name, main)
    }

    pub fn start_as(uid: u32, name: &str, main: impl FnOnce() + 'static) -> Self {
        let state = State {
            name: name.to_owned(),
            uid,
            generation: 1,
            ..State::default()
        };
        Self::launch(state, main)
    }

    /// Starts the next generation of a service that has ended, as its supervisor would.
    pub fn restart(self, main: impl FnOnce() + 'static) -> Self {
        assert!(!self.is_alive(), "{self:?} still runs");
        let state = self.with(|last| State {
            name: last.name.clone(),
            uid: last.uid,
            generation: last.generation + 1,
            restart_state: last.restart_state.clone(),
            ..State::default()
        });
        Self::launch(state, main)
    }

    fn launch(state: State, main: impl FnOnce() + 'static) -> Self {
        let process = with(|world| {
            world.processes.0.push(state);
            Self(world.processes.0.len() as Pid)
        });
        scheduler::spawn(process.0, move || {
            main();
            process.with(|state| state.main_has_returned = true);
        });
        process
    }

    pub fn current() -> Self {
        Self(id())
    }

    pub fn name(self) -> String {
        self.with(|state| state.name.clone())
    }

    pub fn is_alive(self) -> bool {
        self.with(|state| !state.has_ended)
    }

    /// As SIGKILL: no destructor runs, its connections close, and its disks come free.
    pub fn kill(self) {
        with(|world| end(world, self.0));
    }

    /// As SIGTERM.
    pub fn request_stop(self) {
        self.change(|state| state.stop_requested = true);
    }

    /// Says whether it has announced that it is ready, rather than ended.
    pub fn wait_until_ready(self) -> bool {
        self.wait_until(|state| state.is_ready || state.has_ended);
        self.is_alive()
    }

    pub fn wait_until_ended(self) {
        self.wait_until(|state| state.has_ended);
    }

    pub(crate) fn with<T>(self, action: impl FnOnce(&mut State) -> T) -> T {
        with(|world| action(world.processes.get(self.0)))
    }

    fn change(self, change: impl FnOnce(&mut State)) {
        self.with(change);
        scheduler::wake_all(Event::Process(self.0));
    }

    fn wait_until(self, holds: impl Fn(&mut State) -> bool) {
        while !self.with(&holds) {
            scheduler::wait(Event::Process(self.0), Time::NEVER);
        }
    }
}

/// Kills every process but the caller's. Of the sectors that were written since their disk's last flush,
/// some get back an earlier content.
pub fn power_cut() {
    let survivor = id();
    with(|world| {
        for pid in (1..=world.processes.0.len() as Pid).filter(|&pid| pid != survivor) {
            end(world, pid);
        }
        world.disks.lose_caches(&mut world.random);
    });
}

fn end(world: &mut World, pid: Pid) {
    if !std::mem::replace(&mut world.processes.get(pid).has_ended, true) {
        world.scheduler.kill(pid);
        world.connections.close_all_of(pid, &mut world.scheduler);
        world.disks.release_all_of(pid);
        world.scheduler.wake_all(Event::Process(pid));
    }
}

pub(super) fn thread_has_ended(world: &mut World, pid: Pid) {
    if world.processes.get(pid).main_has_returned {
        end(world, pid);
    }
}

pub fn id() -> Pid {
    with(|world| world.scheduler.current_pid()).expect("a thread runs")
}

pub fn name() -> String {
    Process::current().name()
}

pub fn program(pid: Pid) -> Option<Program> {
    with(|world| {
        let state = world.processes.0.get(pid.checked_sub(1)? as usize)?;
        let name = state.name.clone();
        (!state.has_ended).then_some(Program { pid, name })
    })
}

pub fn announce_ready() {
    Process::current().change(|state| state.is_ready = true);
}

pub fn stop_requested_within(limit: Duration) -> bool {
    let is_requested = || Process::current().with(|state| state.stop_requested);
    if !is_requested() {
        scheduler::wait(Event::Process(id()), scheduler::now() + limit);
    }
    is_requested()
}
