//! Admission by Quality-Assuring Scheduling (Reuther 2006, 3.1 and 3.2): demands go in, and either
//! reservations or a refusal come out.
//!
//! Admission keeps no state. To let a stream join, admit the running streams' [`Admitted::demand`]s
//! followed by the new one. [`Admission::change`] does the like for a new rate. When a stream leaves,
//! the others' terms stay good. The scheduler's `das::Table` keeps that state.
//!
//! It must never admit hard streams that some sequence of service times up to the worst case could
//! defeat, and no demand may make it panic or take memory without bound.
//!
//! ```
//! use qas::{Admission, Demand, Disk, Rate};
//!
//! let disk = Disk::of_model("ultrastar-36z15".parse()?);
//! let film = Demand::new("film", Rate::Bandwidth("8 Mbit/s".parse()?));
//! let plan = Admission::new(&disk).admit(&[film]).expect("one film fits");
//!
//! let greedy = Demand::new("greedy", Rate::Bandwidth("1 GB/s".parse()?));
//! let refusal = Admission::new(&disk)
//!     .admit(&[plan.streams[0].demand(), greedy])
//!     .unwrap_err();
//! assert_eq!(refusal.stream, "greedy");
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

#![forbid(unsafe_code)]

mod admission;
mod analysis;
mod demand;
mod disk;
mod fast;
mod literal;
mod mass;
mod plan;
mod refusal;
mod service_times;
mod shape;

pub use admission::Admission;
pub use analysis::{Method, Overlap};
pub use demand::{Demand, Rate, RequestSize};
pub use disk::Disk;
pub use plan::{Admitted, Plan, Room, Terms};
pub use refusal::{Cause, Refusal};
pub use service_times::{NoServiceTimes, ServiceTimes};
pub use shape::are_harmonic;
