//! The threads that keep a disk busy, and the lock at which they meet everyone else.

use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};
use std::time::Duration;

use disk_model::Drive;
use platform::{Errno, Memory, PAGE, Pool, PriorityGuard, PriorityMutex, futex, process};
use qasd_api::protocol::{Doorbell, Marks};
use units::{Bytes, Time};

use crate::clock::Clock;
use crate::device::Device;
use crate::engine::{Engine, Job, Next};

/// With fewer requests waiting, choosing one takes less time than waking a thread to do it early.
const WORTH_PREPARING: usize = 512;
/// All submission rings are scanned at this interval, in case a client has cleared another's mark.
const SCAN_INTERVAL: Duration = Duration::from_secs(1);

static DISPATCH: Pool = Pool::new("dispatch");
static PREPARE: Pool = Pool::new("prepare");

pub struct Dispatcher {
    state: PriorityMutex<State>,
    /// An idle dispatcher sleeps on this.
    pub doorbell: Doorbell,
    disk_is_busy: Signal,
    work_is_done: Signal,
}

struct State {
    engine: Engine,
    clock: Clock,
    /// Threads that wait for `work_is_done`.
    waiters: u32,
    idle: bool,
    stopping: bool,
    stopped: bool,
}

/// A condition variable for the dispatcher's lock, under which it is raised and looked at.
#[derive(Default)]
struct Signal(AtomicU32);

impl Signal {
    fn raise(&self) {
        self.0.fetch_add(1, Relaxed);
        futex::wake(&self.0);
    }
}

impl Dispatcher {
    /// With a `drive`, each request takes as long as it would there.
    pub fn start(
        engine: Engine,
        device: Arc<dyn Device>,
        drive: Option<Drive>,
    ) -> platform::Result<Arc<Self>> {
        let dispatcher = Arc::new(Self {
            state: PriorityMutex::new(State {
                engine,
                clock: Clock::new(drive.is_some()),
                waiters: 0,
                idle: false,
                stopping: false,
                stopped: false,
            }),
            doorbell: Doorbell(Arc::new(Memory::new(PAGE)?)),
            disk_is_busy: Signal::default(),
            work_is_done: Signal::default(),
        });
        dispatcher.spawn(&DISPATCH, move |this| this.dispatch(&*device, drive))?;
        dispatcher.spawn(&PREPARE, Self::prepare)?;
        Ok(dispatcher)
    }

    fn spawn(
        self: &Arc<Self>,
        pool: &'static Pool,
        run: impl FnOnce(&Self) + Send + 'static,
    ) -> platform::Result<()> {
        let this = Arc::clone(self);
        pool.spawn(move || {
            process::raise_priority();
            run(&this);
        })
    }

    fn dispatch(&self, device: &dyn Device, mut drive: Option<Drive>) {
        let mut state = self.state.lock();
        // A request starts at the moment at which the last one ended, so all time is charged.
        let mut now = state.clock.now();
        // A submission counts as having waited since the disk last began a request, so never for too little.
        let (mut rings, mut last_poll, mut last_scan) = (0, now, now);
        while !state.stopping {
            if std::mem::replace(&mut rings, self.doorbell.count()) != rings {
                let mut marks = self.doorbell.take_marks();
                if now - last_scan >= SCAN_INTERVAL {
                    (marks, last_scan) = (Marks::ALL, now);
                }
                state.engine.take_submissions(now, last_poll, &marks);
            }
            last_poll = now;
            match state.engine.next(now) {
                Next::Run(request) => {
                    let took = (drive.as_mut()).map(|drive| {
                        drive.serve(now, request.position, request.size, request.direction)
                    });
                    let end = state.clock.expect(took.map_or(now, |took| now + took));
                    self.wake_waiters(&state);
                    drop(state);

                    let result = perform(device, &request);
                    platform::clock::sleep_until(end);

                    state = self.state.lock();
                    now = state.clock.now();
                    state.engine.complete(now, request, result);
                }
                Next::Idle { until } => {
                    self.wake_waiters(&state);
                    let limit = state.clock.expect(until) - platform::clock::now();
                    state.idle = true;
                    drop(state);

                    self.doorbell.wait(rings, limit);

                    state = self.state.lock();
                    state.idle = false;
                    now = state.clock.now();
                    last_poll = now;
                }
            }
        }
        state.engine.close();
        state.stopped = true;
        self.work_is_done.raise();
        self.disk_is_busy.raise();
    }

    fn wake_waiters(&self, state: &State) {
        if state.waiters > 0 {
            self.work_is_done.raise();
        }
        if state.engine.scheduler.queued() >= WORTH_PREPARING {
            self.disk_is_busy.raise();
        }
    }

    /// Chooses the next request while one runs (Reuther 2006, 6.4.2).
    fn prepare(&self) {
        let mut state = self.state.lock();
        while !state.stopped {
            state.engine.scheduler.prepare();
            state = self.wait(&self.disk_is_busy, state);
        }
    }

    /// Runs `action` on the engine, between two of the dispatcher's steps. It must be brief.
    pub fn with<T>(&self, action: impl FnOnce(&mut Engine, Time) -> T) -> T {
        let mut state = self.state.lock();
        let now = state.clock.now();
        let result = action(&mut state.engine, now);
        let is_idle = std::mem::take(&mut state.idle);
        drop(state);
        if is_idle {
            self.doorbell.wake();
        }
        result
    }

    /// As [`Self::with`], for what changes nothing, and so need not wake an idle dispatcher.
    pub fn look<T>(&self, look: impl FnOnce(&Engine, Time) -> T) -> T {
        let mut state = self.state.lock();
        let now = state.clock.now();
        look(&state.engine, now)
    }

    /// Waits for something that the disk's progress will bring about, or for its stop.
    pub fn wait_until(&self, mut holds: impl FnMut(&mut Engine) -> bool) {
        self.watch(|state| state.stopped || holds(&mut state.engine));
    }

    /// Returns when the request that is on the disk has ended. The others are never served.
    pub fn stop(&self) {
        self.state.lock().stopping = true;
        self.doorbell.wake();
        self.watch(|state| state.stopped);
    }

    fn watch(&self, mut holds: impl FnMut(&mut State) -> bool) {
        let mut state = self.state.lock();
        state.waiters += 1;
        while !holds(&mut state) {
            state = self.wait(&self.work_is_done, state);
        }
        state.waiters -= 1;
    }

    /// Lets go of the lock until `signal` is raised, and now and then for less long.
    fn wait(&self, signal: &Signal, state: PriorityGuard<'_, State>) -> PriorityGuard<'_, State> {
        let seen = signal.0.load(Relaxed);
        drop(state);
        futex::wait(&signal.0, seen, Duration::from_secs(3600));
        self.state.lock()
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
