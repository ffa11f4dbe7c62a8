//! The volume as a folder of Linux's, in which unmodified programs get streams (Reuther 2006, 5.2.3).
//!
//! The kernel checks permissions, and `requests` relays each operation to dropsfs. A file that is read
//! or written in a row takes a `lane` instead: a buffer that the disk fills ahead of the program or
//! empties behind it. Under a `[[reserve]]` rule the lane has a reservation, and the `policy` says
//! which file has which lane.
//!
//! It must never give a program a gap, never let one program's wait for the disk hold up another, and
//! never let a loss go unreported.

mod draft;
mod file;
mod helpers;
mod hints;
mod lane;
mod lanes;
mod losses;
mod mountpoint;
mod nodes;
mod policy;
mod requests;
mod status;
mod translate;
mod tree;
mod turns;
mod volume;

use std::path::PathBuf;
use std::sync::Arc;
use std::thread;
use std::time::Duration;

use platform::{Namespace, process};

use requests::Requests;
pub use status::{MountStatus, ReservedFile, Standing};
use tree::Tree;

const TICK: Duration = Duration::from_millis(100);

pub struct Mount {
    path: PathBuf,
    tree: Arc<Tree>,
}

impl Mount {
    pub fn start(
        namespace: &Namespace,
        settings: &config::Mount,
        system: &config::System,
    ) -> Result<Self, String> {
        let failed = |cause| format!("cannot mount on {:?}: {cause}", settings.mountpoint);
        let tree = Tree::new(namespace, &system.rules).map_err(|errno| errno.to_string());
        let tree = Arc::new(tree.map_err(failed)?);
        let path = mountpoint::prepare(&settings.mountpoint, system).map_err(failed)?;
        mountpoint::attach(Requests::new(&tree), &path, settings.allow_other).map_err(failed)?;

        repeat(&tree, TICK, |tree| tree.lanes.tick());
        repeat(&tree, TICK * 5, Tree::catch_up);
        repeat(&tree, TICK * 10, |tree| tree.volume.sync_if_due());
        Ok(Self { path, tree })
    }

    pub fn status(&self) -> MountStatus {
        let (files, refusals) = self.tree.lanes.report();
        MountStatus {
            mountpoint: self.path.clone(),
            files,
            refusals,
            losses: self.tree.volume.losses().count(),
        }
    }

    /// Takes the mount away, even from programs that still use it, and saves all that they have written.
    pub fn stop(&self) {
        if let Err(cause) = mountpoint::detach(&self.path) {
            log::error!("cannot unmount {:?}: {cause}", self.path);
        }
        self.tree.lanes.stop();
        self.tree.catch_up();
        self.tree.volume.sync_changes();
    }
}

/// Does a chore at intervals, for as long as the mount is in use.
fn repeat(tree: &Arc<Tree>, interval: Duration, chore: fn(&Tree)) {
    let tree = Arc::clone(tree);
    thread::spawn(move || {
        while !process::stop_requested_within(interval) {
            chore(&tree);
            tree.volume.wait_until_used();
        }
    });
}
