//! Schemes, shared memory, waiting, clocks and raw disks: one interface over Redox and Linux.
//!
//! The shape is Redox's. A service implements [`Scheme`] and registers it under a name. A client
//! opens a path such as `disk:/0` and gets a [`Handle`]. On Linux a scheme is a Unix socket, and
//! a handle is a connection to it.
//!
//! This crate knows nothing of streams or files, and it must never let one client hold up
//! another: every request in progress has a thread, so a service may simply block until it has
//! the reply.

/// Runs these statements only inside a simulation, with `sim` in scope.
macro_rules! if_simulated {
    ($($statements:tt)*) => {
        #[cfg(all(feature = "sim", target_os = "linux"))]
        if $crate::sim::is_running() {
            #[allow(unused_imports)]
            use $crate::sim;
            $($statements)*;
        }
    };
}

pub mod clock;
mod disk;
mod errno;
pub mod futex;
mod handle;
mod locks;
mod memory;
pub mod message;
mod monitor;
mod namespace;
mod pool;
pub mod process;
mod pulse;
mod quota;
mod range_lock;
mod scheme;
#[cfg(all(feature = "sim", target_os = "linux"))]
pub mod sim;
pub mod socket;
mod workers;

#[cfg_attr(target_os = "linux", path = "linux/mod.rs")]
#[cfg_attr(target_os = "redox", path = "redox/mod.rs")]
mod os;

pub use disk::{Access, Caching, RawDisk};
pub use errno::{Errno, Result};
pub use handle::Handle;
pub use locks::{PriorityGuard, PriorityMutex, lock};
pub use memory::{CallBuffer, Memory, PAGE, Span};
pub use monitor::Monitor;
pub use namespace::{Namespace, Server, across_restarts, split_path};
pub use pool::Pool;
pub use quota::{Limit, Permit, Quota};
pub use range_lock::{RangeGuard, RangeLock};
pub use scheme::{Caller, Entry, Kind, Mapping, OpenFlags, Scheme, Space, Stat, Timestamp};
