//! Processes and threads on virtual time, in an order that a seed decides.
//!
//! Inside [`run`], the rest of this crate turns here for its clock, locks, threads and connections. So
//! the real services and their clients run together unchanged, and a run can be repeated exactly. Every
//! thread is a coroutine on the caller's own. Shared memory is real, and a disk is an image file.
//!
//! Code that runs here must block only by way of this crate, and must not let the order of a `HashMap`
//! decide what it does. Statics are common to all simulated processes.
//!
//! A killed process runs no destructors, so its memory and descriptors leak. Give each long run a real
//! process of its own.
//!
//! ```
//! use std::time::Duration;
//! use platform::{clock, sim};
//!
//! let day = Duration::from_secs(86_400);
//! sim::run(1, 2 * day, move || {
//!     let start = clock::now();
//!     sim::spawn(move || clock::sleep_until(start + day)).join();
//!     assert!(clock::now() - start >= day);
//! });
//! ```

pub(crate) mod connection;
pub(crate) mod disk;
pub(crate) mod futex;
pub(crate) mod process;
pub(crate) mod scheduler;

use std::cell::{Cell, RefCell};
use std::rc::Rc;
use std::time::Duration;

use units::Time;

pub use process::{Process, power_cut};
use scheduler::Event;

/// All that is simulated.
struct World {
    random: fastrand::Rng,
    scheduler: scheduler::Scheduler,
    processes: process::Table,
    connections: connection::Table,
    disks: disk::Table,
    mappings: futex::Mappings,
}

thread_local! {
    /// It is leaked, since dropping it would run the destructors of threads that never ended.
    static WORLD: Cell<Option<&'static RefCell<World>>> = const { Cell::new(None) };
}

pub(crate) fn is_running() -> bool {
    WORLD.get().is_some()
}

/// The `action` must not block, nor drop anything that calls the simulation.
fn with<T>(action: impl FnOnce(&mut World) -> T) -> T {
    action(&mut WORLD.get().expect("a simulation runs").borrow_mut())
}

/// Runs `main` as the first process, and all that it starts, until it returns.
///
/// # Panics
///
/// If any thread does, or if `main` has not returned after the virtual time `limit`. That is how a
/// deadlock shows, and each thread's backtrace is then printed.
pub fn run<T: 'static>(seed: u64, limit: Duration, main: impl FnOnce() -> T + 'static) -> T {
    struct End(u64);
    impl Drop for End {
        fn drop(&mut self) {
            WORLD.set(None);
            if std::thread::panicking() {
                eprintln!("the simulation's seed was {}", self.0);
            }
        }
    }

    assert!(!is_running(), "simulations do not nest");
    crate::os::raise_descriptor_limit();
    let world = World {
        random: fastrand::Rng::with_seed(seed),
        scheduler: scheduler::Scheduler::default(),
        processes: process::Table::default(),
        connections: connection::Table::default(),
        disks: disk::Table::default(),
        mappings: futex::Mappings::default(),
    };
    WORLD.set(Some(Box::leak(Box::new(RefCell::new(world)))));
    let _end = End(seed);
    fastrand::seed(seed);

    let outcome = Rc::new(Cell::new(None));
    let slot = Rc::clone(&outcome);
    let first = Process::start("main", move || slot.set(Some(main())));
    let end = scheduler::now() + limit;
    while first.is_alive() {
        if scheduler::now() >= end || !scheduler::step() {
            scheduler::print_backtraces();
            panic!("the simulation has not ended within {limit:?}");
        }
    }
    outcome.take().expect("nobody kills the first process")
}

/// A thread that can be waited for.
pub struct Thread<T>(Rc<Cell<Option<T>>>);

/// Starts a thread in the caller's process.
pub fn spawn<T: 'static>(work: impl FnOnce() -> T + 'static) -> Thread<T> {
    let outcome = Rc::new(Cell::new(None));
    let slot = Rc::clone(&outcome);
    scheduler::spawn(process::id(), move || {
        slot.set(Some(work()));
        scheduler::wake_all(Event::at(&*slot));
    });
    Thread(outcome)
}

impl<T> Thread<T> {
    pub fn join(self) -> T {
        loop {
            match self.0.take() {
                Some(outcome) => return outcome,
                None => scheduler::wait(Event::at(&*self.0), Time::NEVER),
            }
        }
    }
}

/// A digest of which thread has run when. Runs that have the same one took the same course.
pub fn fingerprint() -> u64 {
    with(|world| world.scheduler.fingerprint())
}
