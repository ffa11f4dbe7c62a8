//! The threads that keep a disk busy, and the lock at which they meet everyone else.

use std::sync::{Arc, Condvar, Mutex, PoisonError};
use std::{io, thread};

use disk_model::Drive;
use platform::{Errno, Memory, PAGE, process};
use qasd_api::protocol::Bell;
use units::{Bytes, Time};

use crate::clock::Clock;
use crate::device::Device;
use crate::engine::{Engine, Job, Next};
use crate::lock;

/// With fewer requests waiting, choosing one takes less time than waking a thread to do it early.
const WORTH_PREPARING: usize = 512;

pub struct Dispatcher {
    state: Mutex<State>,
    /// An idle dispatcher sleeps on this.
    pub bell: Bell,
    disk_is_busy: Condvar,
    work_is_done: Condvar,
}

struct State {
    engine: Engine,
    clock: Clock,
    /// Threads that wait for `work_is_done`.
    watchers: u32,
    idle: bool,
    stopping: bool,
    stopped: bool,
}

impl Dispatcher {
    /// With a `drive`, each request takes as long as it would there.
    pub fn start(
        engine: Engine,
        device: Arc<dyn Device>,
        drive: Option<Drive>,
    ) -> io::Result<Arc<Self>> {
        let dispatcher = Arc::new(Self {
            state: Mutex::new(State {
                engine,
                clock: Clock::new(drive.is_some()),
                watchers: 0,
                idle: false,
                stopping: false,
                stopped: false,
            }),
            bell: Bell(Arc::new(Memory::new(PAGE)?)),
            disk_is_busy: Condvar::new(),
            work_is_done: Condvar::new(),
        });
        dispatcher.spawn("dispatch", move |this| this.dispatch(&*device, drive))?;
        dispatcher.spawn("prepare", Self::prepare)?;
        Ok(dispatcher)
    }

    fn spawn(
        self: &Arc<Self>,
        name: &str,
        run: impl FnOnce(&Self) + Send + 'static,
    ) -> io::Result<()> {
        let this = Arc::clone(self);
        let thread = thread::Builder::new().name(name.into()).spawn(move || {
            process::raise_priority();
            run(&this);
        });
        thread.map(drop)
    }

    fn dispatch(&self, device: &dyn Device, mut drive: Option<Drive>) {
        let mut state = lock(&self.state);
        // A request starts at the moment at which the last one ended, so all time is charged.
        let mut now = state.clock.now();
        // A post counts as having waited since the disk last began a request, so never for too little.
        let (mut rings, mut last_look) = (0, now);
        while !state.stopping {
            if std::mem::replace(&mut rings, self.bell.count()) != rings {
                state.engine.take_posts(now, last_look);
            }
            last_look = now;
            match state.engine.next(now) {
                Next::Run(request) => {
                    let took = (drive.as_mut()).map(|drive| {
                        drive.serve(now, request.position, request.size, request.direction)
                    });
                    let end = state.clock.expect(took.map_or(now, |took| now + took));
                    self.tell_others(&state);
                    drop(state);

                    let result = perform(device, &request);
                    platform::clock::sleep_until(end);

                    state = lock(&self.state);
                    now = state.clock.now();
                    state.engine.complete(now, request, result);
                }
                Next::Idle { until } => {
                    self.tell_others(&state);
                    let limit = state.clock.expect(until) - platform::clock::now();
                    state.idle = true;
                    drop(state);

                    self.bell.wait(rings, limit);

                    state = lock(&self.state);
                    state.idle = false;
                    now = state.clock.now();
                    last_look = now;
                }
            }
        }
        state.engine.close();
        state.stopped = true;
        self.work_is_done.notify_all();
    }

    fn tell_others(&self, state: &State) {
        if state.watchers > 0 {
            self.work_is_done.notify_all();
        }
        if state.engine.scheduler.queued() >= WORTH_PREPARING {
            self.disk_is_busy.notify_one();
        }
    }

    /// Chooses the next request while one runs (Reuther 2006, 6.4.2).
    fn prepare(&self) {
        let mut state = lock(&self.state);
        loop {
            state = (self.disk_is_busy.wait(state)).unwrap_or_else(PoisonError::into_inner);
            state.engine.scheduler.prepare();
        }
    }

    /// Runs `action` on the engine, between two of the dispatcher's steps. It must be brief.
    pub fn with<T>(&self, action: impl FnOnce(&mut Engine, Time) -> T) -> T {
        let mut state = lock(&self.state);
        let now = state.clock.now();
        let result = action(&mut state.engine, now);
        let is_idle = std::mem::take(&mut state.idle);
        drop(state);
        if is_idle {
            self.bell.wake();
        }
        result
    }

    /// Waits for something that the disk's progress will bring about, or for its stop.
    pub fn wait_until(&self, mut holds: impl FnMut(&mut Engine) -> bool) {
        self.watch(|state| state.stopped || holds(&mut state.engine));
    }

    /// Returns when the request that is on the disk has ended. The others are never served.
    pub fn stop(&self) {
        lock(&self.state).stopping = true;
        self.bell.wake();
        self.watch(|state| state.stopped);
    }

    fn watch(&self, mut holds: impl FnMut(&mut State) -> bool) {
        let mut state = lock(&self.state);
        state.watchers += 1;
        let woken = self.work_is_done.wait_while(state, |state| !holds(state));
        woken.unwrap_or_else(PoisonError::into_inner).watchers -= 1;
    }
}

fn perform(device: &dyn Device, request: &das::Request<Job>) -> platform::Result<()> {
    if request.size == Bytes::ZERO {
        return device.flush();
    }
    let Job { memory, start, .. } = &request.token;
    let data = memory.span(*start..start + request.size.as_usize());
    device.transfer(
        request.direction,
        request.position,
        data.ok_or(Errno::INVALID)?,
    )
}
