//! The client of `dropsfs`, which offers a volume as `dropsfs:/`.
//!
//! There are three ways to a file's data (Reuther 2006, 4.3):
//!
//! - A [`Playback`] or a [`Recording`] has an admitted bandwidth and quality. The disk transfers
//!   straight to and from memory that the client shares.
//! - [`File::read_by`] and [`File::write_by`] are done by a deadline, or refused.
//! - [`File::read_at`] and [`File::write_at`] are best effort, unless a `[[reserve]]` rule of the
//!   system covers the file.
//!
//! ```
//! use dropsfs_api::{Demand, Dropsfs, Stream};
//! use units::{Bytes, Direction};
//! # mod scratch { include!(concat!(env!("CARGO_MANIFEST_DIR"), "/tests/scratch/mod.rs")); }
//! # let (_folder, namespace) = scratch::start()?;
//!
//! // `namespace` is `platform::Namespace::from_env()`, as a rule.
//! let dropsfs = Dropsfs::new(&namespace);
//! dropsfs.create("dropsfs:/film.ts")?.write_at(Bytes::ZERO, &[0x47; 100 * 188])?;
//!
//! let demand = Demand::new("film", Direction::Read, "100 KiB/s".parse()?);
//! let mut film = dropsfs.play("dropsfs:/film.ts", &demand)?;
//! film.start()?;
//! while !film.is_over() {
//!     assert_eq!(film.window(188)?.data, [0x47; 188]);
//!     film.advance(188)?;
//! }
//! assert_eq!(film.close()?.gaps, 0);
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```
//!
//! If a service is restarted, streams and files find their way back by their paths. A stream must be
//! in use at least once a second for that, or newcomers may take its reservation.
//!
//! Nothing but this crate and dropsfs knows the messages. It must never report success for a change
//! that a restart has lost.

#![forbid(unsafe_code)]

mod client;
mod connection;
mod error;
mod file;
#[doc(hidden)]
pub mod inodes;
#[doc(hidden)]
pub mod losses;
pub mod names;
mod playback;
#[doc(hidden)]
pub mod protocol;
mod recording;
#[doc(hidden)]
pub mod rules;
mod stream;

pub use client::{Dropsfs, Status, about};
pub use error::{Error, Result};
pub use file::{Draft, File, LONGEST_WITH_DEADLINE, block_size_for};
pub use playback::{Gap, Playback, Window};
pub use qasd_api::{Account, Demand, Grant, OnMiss, Refusal};
pub use recording::{Recorded, Recording};
pub use stream::{Stream, start_together};

/// The name of the scheme.
pub const SCHEME: &str = "dropsfs";
