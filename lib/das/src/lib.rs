//! The disk scheduler, as a state machine: told the time, it says which request goes next.
//!
//! Each decision has two steps (Reuther 2006, 3.3). First comes the Dynamic Active Subset: all
//! requests that may go now without putting a promise at risk. Then a [`Policy`] picks any of them.
//!
//! A [`Table`] admits streams, and keeps the scheduler's terms in step.
//!
//! It must never read a clock, block or do I/O, so that qasd and the simulator run the same code.
//! It allocates when streams are added or changed, and not while it dispatches.
//!
//! ```
//! use das::{Outcome, Request, Scheduler, Settings, Step};
//! use qas::{Admission, Demand, Disk, Rate};
//! use units::{Direction, Time};
//!
//! let disk = Disk::of_model("hdd-7200".parse()?);
//! let plan = Admission::new(&disk).admit(&[Demand::new("film", Rate::Requests(2))])?;
//! let terms = plan.streams[0].terms;
//!
//! let mut scheduler = Scheduler::new(Settings::default(), disk.best_effort_worst_case(), None);
//! let film = scheduler.add(terms)?;
//! let mut now = scheduler.start(Time::ZERO, &[film])?;
//! let mut blocks = 0..;
//! while scheduler.account(film)?.due < 6 {
//!     match scheduler.next(now) {
//!         Step::Period { stream, requests, .. } => {
//!             for block in blocks.by_ref().take(requests as usize) {
//!                 let (size, direction) = (terms.request_size, Direction::Read);
//!                 let request = Request { token: block, position: size * block, size, direction };
//!                 scheduler.submit_to_stream(stream, request).expect("its period has begun");
//!             }
//!         }
//!         Step::Run(_request) => {
//!             now += terms.worst_case;
//!             assert_eq!(scheduler.complete(now).map(|end| end.outcome), Some(Outcome::InTime));
//!         }
//!         Step::Drop(..) => unreachable!("a hard stream loses nothing"),
//!         Step::Idle { until } => now = until,
//!     }
//! }
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

#![forbid(unsafe_code)]

mod baseline;
mod clients;
mod level;
mod messages;
mod policy;
mod queue;
mod scheduler;
mod settings;
mod slack;
mod stream;
mod subset;
mod table;
#[cfg(test)]
mod tests;
mod timetable;
mod work;

pub use messages::{
    Account, ClientId, Completion, Loss, Outcome, Overruns, Owner, Rejected, Rejection, Request,
    Step, StreamError, StreamId,
};
pub use scheduler::{MOST_DEADLINES, Scheduler};
pub use settings::{Kind, Policy, Settings, Surplus, UnknownName};
pub use table::{Entry, Proposal, Table};
