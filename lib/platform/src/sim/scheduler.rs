//! Which thread runs next, and what time it is.

#![allow(unsafe_code)]

use std::backtrace::Backtrace;
use std::collections::{BTreeMap, BTreeSet};
use std::hash::{DefaultHasher, Hash, Hasher};
use std::mem::{self, ManuallyDrop};
use std::sync::{Mutex, MutexGuard, TryLockError};
use std::time::Duration;

use corosensei::stack::DefaultStack;
use corosensei::{Coroutine, CoroutineResult, Yielder};
use units::Time;

use super::process::{self, Pid};
use super::with;

const STACK: usize = 1 << 20;
/// As on a machine that has been up for a while, one can count back from any moment.
const START: Duration = Duration::from_secs(10_000);
/// What it costs to run a thread until it blocks, so that time passes for one that polls.
const STEP: Duration = Duration::from_micros(2);
/// One `lock` in so many is preempted. The delay is a power of two of microseconds, up to 4 ms.
const PREEMPTION_ODDS: u32 = 32;
const LONGEST_PREEMPTION_LOG2: u32 = 12;

type ThreadId = u64;

/// What a thread can wait for.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Event {
    /// Nothing but its time limit.
    Timeout,
    /// A `Mutex` does not tell when it is unlocked. So this happens whenever another thread has run.
    Progress,
    Address(usize),
    SharedWord {
        file: u64,
        offset: u64,
    },
    Frame {
        end: u64,
    },
    Process(Pid),
}

impl Event {
    pub fn at<T>(place: &T) -> Self {
        Self::Address(std::ptr::from_ref(place).addr())
    }
}

/// Why a thread is resumed.
enum Resume {
    Run,
    PrintBacktrace,
}

/// Why a thread gives up the processor.
struct Wait {
    event: Event,
    until: Time,
    /// It has done nothing but find a lock still taken.
    was_idle: bool,
}

struct Thread {
    pid: Pid,
    /// Absent while it runs. Dropping it would unwind its stack, which a kill must not do.
    coroutine: Option<ManuallyDrop<Coroutine<Resume, Wait, ()>>>,
    /// It lies on the thread's stack, from its first step on.
    yielder: *const Yielder<Resume, Wait>,
    wait: Option<Wait>,
}

#[derive(Default)]
pub struct Scheduler {
    elapsed: Duration,
    threads: BTreeMap<ThreadId, Thread>,
    started: ThreadId,
    current: Option<ThreadId>,
    runnable: Vec<ThreadId>,
    waiters: BTreeSet<(Event, ThreadId)>,
    timers: BTreeSet<(Time, ThreadId)>,
    history: DefaultHasher,
}

impl Scheduler {
    fn now(&self) -> Time {
        Time::ZERO + START + self.elapsed
    }

    pub fn fingerprint(&self) -> u64 {
        self.history.finish()
    }

    pub fn current_pid(&self) -> Option<Pid> {
        self.current.map(|id| self.threads[&id].pid)
    }

    fn thread(&mut self, id: ThreadId) -> &mut Thread {
        self.threads.get_mut(&id).expect("the thread lives")
    }

    fn waiters_for(&self, event: Event) -> Vec<ThreadId> {
        let waiters = self.waiters.range((event, 0)..=(event, ThreadId::MAX));
        waiters.map(|&(_, id)| id).collect()
    }

    fn wake(&mut self, id: ThreadId) {
        if let Some(Wait { event, until, .. }) = self.thread(id).wait.take() {
            self.waiters.remove(&(event, id));
            self.timers.remove(&(until, id));
            self.runnable.push(id);
        }
    }

    pub fn wake_all(&mut self, event: Event) {
        for id in self.waiters_for(event) {
            self.wake(id);
        }
    }

    /// Ends a process's threads where they stand.
    pub fn kill(&mut self, pid: Pid) {
        assert_ne!(self.current_pid(), Some(pid), "a process ends by returning");
        let of_process = self.threads.iter().filter(|(_, thread)| thread.pid == pid);
        for id in Vec::from_iter(of_process.map(|(&id, _)| id)) {
            self.wake(id);
            self.threads.remove(&id);
        }
        self.runnable.retain(|id| self.threads.contains_key(id));
    }

    /// Lets time pass until a thread can run, and chooses one.
    fn choose(&mut self, random: &mut fastrand::Rng) -> Option<ThreadId> {
        self.elapsed += STEP;
        if self.runnable.is_empty() {
            let next = self.timers.first().filter(|(at, _)| *at < Time::NEVER)?;
            self.elapsed += next.0 - self.now();
        }
        while let Some(&(_, id)) = self.timers.first().filter(|(at, _)| *at <= self.now()) {
            self.wake(id);
        }
        let id = (self.runnable).swap_remove(random.usize(..self.runnable.len()));
        (id, self.elapsed).hash(&mut self.history);
        Some(id)
    }
}

pub fn now() -> Time {
    with(|world| world.scheduler.now())
}

pub fn spawn(pid: Pid, work: impl FnOnce() + 'static) {
    let stack = DefaultStack::new(STACK).expect("there is memory for a stack");
    let coroutine = Coroutine::with_stack(stack, move |yielder, _| {
        with(|world| {
            let id = world.scheduler.current.expect("a thread runs");
            world.scheduler.thread(id).yielder = yielder;
        });
        work();
    });
    let thread = Thread {
        pid,
        coroutine: Some(ManuallyDrop::new(coroutine)),
        yielder: std::ptr::null(),
        wait: None,
    };
    with(|world| {
        let scheduler = &mut world.scheduler;
        scheduler.started += 1;
        scheduler.threads.insert(scheduler.started, thread);
        scheduler.runnable.push(scheduler.started);
    });
}

/// Runs one thread until it blocks or ends. Says whether there was one that can ever run.
pub fn step() -> bool {
    let Some(id) = with(|world| world.scheduler.choose(&mut world.random)) else {
        return false;
    };
    let wait = resume(id, Resume::Run);
    with(|world| {
        let scheduler = &mut world.scheduler;
        if wait.as_ref().is_none_or(|wait| !wait.was_idle) {
            scheduler.wake_all(Event::Progress);
        }
        if let Some(wait) = wait {
            scheduler.waiters.insert((wait.event, id));
            scheduler.timers.insert((wait.until, id));
            scheduler.thread(id).wait = Some(wait);
        } else if let Some(thread) = scheduler.threads.remove(&id) {
            process::thread_has_ended(world, thread.pid);
        }
    });
    true
}

/// Gives `None` once the thread has ended.
fn resume(id: ThreadId, why: Resume) -> Option<Wait> {
    let coroutine = with(|world| {
        world.scheduler.current = Some(id);
        world.scheduler.thread(id).coroutine.take()
    });
    let mut coroutine = coroutine.expect("the thread is suspended");
    let outcome = coroutine.resume(why);
    with(|world| world.scheduler.current = None);
    match outcome {
        CoroutineResult::Yield(wait) => {
            with(|world| world.scheduler.thread(id).coroutine = Some(coroutine));
            Some(wait)
        }
        CoroutineResult::Return(()) => {
            drop(ManuallyDrop::into_inner(coroutine));
            None
        }
    }
}

pub fn print_backtraces() {
    let threads = with(|world| {
        let threads = world.scheduler.threads.iter();
        let begun = threads.filter(|(_, thread)| !thread.yielder.is_null());
        Vec::from_iter(begun.map(|(&id, _)| id))
    });
    for id in threads {
        resume(id, Resume::PrintBacktrace);
    }
}

fn suspend(event: Event, until: Time, was_idle: bool) {
    let yielder = with(|world| {
        let id = world.scheduler.current.expect("a thread runs");
        world.scheduler.thread(id).yielder
    });
    // SAFETY: it is the running coroutine's own, and lives until that returns.
    let yielder = unsafe { &*yielder };
    let wait = || Wait {
        event,
        until,
        was_idle,
    };
    while let Resume::PrintBacktrace = yielder.suspend(wait()) {
        let (name, backtrace) = (process::name(), Backtrace::force_capture());
        eprintln!("a thread of {name} waits for {event:?}:\n{backtrace}");
    }
}

/// Blocks until `event` happens, or the clock shows `until`.
pub fn wait(event: Event, until: Time) {
    suspend(event, until, false);
}

pub fn sleep_until(moment: Time) {
    wait(Event::Timeout, moment);
}

pub fn wake_all(event: Event) {
    with(|world| world.scheduler.wake_all(event));
}

/// Now and then lets other threads run first, mostly for microseconds.
pub fn maybe_preempt() {
    let delay = with(|world| {
        let mut log2 = || world.random.u32(..=LONGEST_PREEMPTION_LOG2);
        let delay = Duration::from_micros(1 << log2().min(log2()));
        (world.random.u32(..PREEMPTION_ODDS) == 0).then_some(delay)
    });
    if let Some(delay) = delay {
        sleep_until(now() + delay);
    }
}

pub fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    maybe_preempt();
    let mut is_retry = false;
    loop {
        match mutex.try_lock() {
            Ok(guard) => return guard,
            Err(TryLockError::Poisoned(poisoned)) => return poisoned.into_inner(),
            Err(TryLockError::WouldBlock) => {
                let was_idle = mem::replace(&mut is_retry, true);
                suspend(Event::Progress, Time::NEVER, was_idle);
            }
        }
    }
}

/// Waits on a condition variable, which is known by its `mutex`.
pub fn wait_unlocked<'a, T>(
    mutex: &'a Mutex<T>,
    guard: MutexGuard<'a, T>,
    limit: Duration,
) -> MutexGuard<'a, T> {
    drop(guard);
    wait(Event::at(mutex), now() + limit);
    lock(mutex)
}

pub fn notify_all<T>(mutex: &Mutex<T>) {
    wake_all(Event::at(mutex));
}

pub fn notify_one<T>(mutex: &Mutex<T>) {
    with(|world| {
        let waiters = world.scheduler.waiters_for(Event::at(mutex));
        if let Some(id) = world.random.choice(waiters) {
            world.scheduler.wake(id);
        }
    });
}
