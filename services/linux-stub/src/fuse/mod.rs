//! The volume as a folder of Linux's (Reuther 2006, 5.2.3).
//!
//! The kernel checks permissions, and `requests` translates each operation into a call of dropsfs's
//! [inode protocol](dropsfs_api::inodes). No write is kept here. What is kept is what a new dropsfs
//! must be told after a restart: the kernel's `nodes`, each open `file`, and what was `unsynced`.
//!
//! It must never let one program's wait for the disk hold up another, and never let a loss go unreported.

mod client;
mod file;
mod hints;
mod mountpoint;
mod nodes;
mod readers;
mod requests;
mod status;
mod translate;
mod tree;
mod unsynced;
mod window;

use std::path::PathBuf;
use std::sync::Arc;
use std::thread;
use std::time::Duration;

use dropsfs_api::Dropsfs;
use platform::{Namespace, process};

use client::Client;
use requests::Requests;
pub use status::MountStatus;
use tree::Tree;

const REPORT_INTERVAL: Duration = Duration::from_millis(250);

pub struct Mount {
    path: PathBuf,
    client: Arc<Client>,
    dropsfs: Dropsfs,
}

impl Mount {
    pub fn start(
        namespace: &Namespace,
        settings: &config::Mount,
        system: &config::System,
    ) -> Result<Self, String> {
        let failed = |cause| format!("cannot mount on {:?}: {cause}", settings.mountpoint);
        let tree = Tree::new(namespace).map_err(|errno| failed(errno.to_string()))?;
        let (client, reporter) = (Arc::clone(&tree.client), Arc::clone(&tree.client));
        let path = mountpoint::prepare(&settings.mountpoint, system).map_err(failed)?;
        mountpoint::attach(Requests::new(tree), &path, settings.allow_other).map_err(failed)?;

        thread::spawn(move || {
            while !process::stop_requested_within(REPORT_INTERVAL) {
                drop(reporter.pending.wait_until(|pending| !pending.is_empty()));
                _ = reporter.report();
            }
        });
        let dropsfs = Dropsfs::new(namespace);
        Ok(Self {
            path,
            client,
            dropsfs,
        })
    }

    pub fn status(&self) -> MountStatus {
        let rules = self.dropsfs.rules().unwrap_or_default();
        MountStatus {
            mountpoint: self.path.clone(),
            files: rules.files,
            refusals: rules.refusals,
            losses: rules.losses + self.client.pending.lock().unsynced.losses.count(),
        }
    }

    /// Returns unless the mount is stuck.
    pub fn check_health(&self) {
        drop(self.client.pending.lock());
    }

    /// Takes the mount away, even from programs that still use it.
    ///
    /// If the supervisor has died, nobody has stopped those programs, and they would go on in the bare
    /// folder. So the mount stays, gives them errors, and is replaced at the next start.
    pub fn stop(&self) {
        if process::is_orphaned() {
            log::warn!(
                "{:?} gives errors until the next start, or `umount`",
                self.path
            );
        } else if let Err(cause) = mountpoint::detach(&self.path) {
            log::error!("cannot unmount {:?}: {cause}", self.path);
        }
    }
}
