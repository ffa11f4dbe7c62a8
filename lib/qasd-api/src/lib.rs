//! The client of `qasd`, which owns the disks and offers them as `disk:/`.
//!
//! `disk:/0` is the first disk and `disk:/0p0` its first partition. Any program may read and write
//! them as files. This crate adds the interface of Reuther 2006, 5.1.1:
//!
//! - A [`Queue`] takes many requests at once, best effort or with a deadline, and reports each as
//!   it completes.
//! - A [`Reservation`] gives queues an admitted bandwidth.
//! - A [`Stream`] has an admitted bandwidth and quality. qasd moves its data between the disk and
//!   a shared buffer, period by period, without being asked again.
//!
//! ```
//! use qasd_api::{Demand, Disk, Extent};
//! use units::{Bytes, Direction};
//! # let folder = tempfile::tempdir()?;
//! # std::fs::write(folder.path().join("disk.img"), vec![0; 4 << 20])?;
//! # let text = "[[disk]]\npath = 'disk.img'\nmodel = 'hdd-7200'".to_owned();
//! # let system = config::System::parse(&folder.path().join("system.toml"), text)?;
//! # let namespace = platform::Namespace::at(folder.path());
//! # std::thread::spawn({
//! #     let namespace = namespace.clone();
//! #     move || qasd::run(&namespace, &system)
//! # });
//! # namespace.reopen("disk:/", platform::OpenFlags::READ)?;
//!
//! // `namespace` is `platform::Namespace::from_env()`, as a rule.
//! let disk = Disk::open(&namespace, "disk:/0", Direction::Write)?;
//! let (at, size) = (Bytes::mib(1), Bytes::kib(64));
//! let film = vec![7; size.as_usize()];
//! disk.queue(16, size)?.write_all(&[(at, &film)])?;
//!
//! let stream = disk.stream(&Demand::new("film", Direction::Read, "2 MiB/s".parse()?))?;
//! stream.lay_out(&[Extent { offset: Bytes::ZERO, at, size }], size, true)?;
//! let mut packets = dsi::Receiver::new(stream.buffer().clone());
//! stream.start()?;
//! while packets.wait(1, stream.grant().period)? == 0 {}
//! assert_eq!(packets.window(1)?, film);
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```
//!
//! If qasd is restarted, a [`Disk`], a reservation and a queue's blocking transfers carry on by
//! themselves. Streams and submitted requests end with [`Errno::STALE`](platform::Errno::STALE), and
//! are asked for anew.
//!
//! Nothing but this crate and qasd knows the messages, and no policy lives here.

#![forbid(unsafe_code)]

mod batch;
mod disk;
mod error;
#[doc(hidden)]
pub mod protocol;
mod queue;
mod reservation;
mod sleepers;
mod status;
mod stream;
mod submission;
mod terms;

pub use disk::{Disk, Geometry, status};
pub use error::{Error, Refusal, Result};
pub use queue::{Completion, Queue, Request, Submitter};
pub use reservation::Reservation;
pub use status::{BestEffort, Decision, DiskStatus, Partition, Served, Status, StreamStatus};
pub use stream::{Extent, Progress, Stream};
pub use terms::{Account, Demand, Grant, OnMiss, StreamId};

/// The name of the scheme.
pub const SCHEME: &str = "disk";

/// For so long after a restart, only [returning](Demand::returning) streams are admitted. Others wait.
pub const GRACE: std::time::Duration = std::time::Duration::from_secs(2);
