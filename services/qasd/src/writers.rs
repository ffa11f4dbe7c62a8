//! Only one process at a time may write to any part of a disk.

use std::sync::{Condvar, Mutex, PoisonError};
use std::time::Duration;

use platform::{Errno, Result};
use units::Bytes;

use crate::lock;
use crate::region::Region;

/// A writer that has just ended may still have requests with the disk.
const GRACE: Duration = Duration::from_secs(1);

#[derive(Default)]
pub struct Writers {
    state: Mutex<State>,
    one_has_left: Condvar,
}

#[derive(Default)]
struct State {
    /// One for each handle: its process and its reach.
    writers: Vec<(u32, Region)>,
    first_sector_opens: u64,
}

impl Writers {
    pub fn enter(&self, pid: u32, region: Region) -> Result<()> {
        let taken = |state: &mut State| {
            let in_the_way =
                |(other, theirs): &(u32, Region)| *other != pid && theirs.overlaps(&region);
            state.writers.iter().any(in_the_way)
        };
        let waited = self
            .one_has_left
            .wait_timeout_while(lock(&self.state), GRACE, taken);
        let (mut state, wait) = waited.unwrap_or_else(PoisonError::into_inner);
        if wait.timed_out() {
            return Err(Errno::BUSY);
        }
        state.writers.push((pid, region));
        state.first_sector_opens += u64::from(region.start == Bytes::ZERO);
        Ok(())
    }

    pub fn leave(&self, pid: u32, region: Region) {
        let writers = &mut lock(&self.state).writers;
        if let Some(index) = writers.iter().position(|&writer| writer == (pid, region)) {
            writers.swap_remove(index);
        }
        self.one_has_left.notify_all();
    }

    /// Gives a file system that has been told to stop at the same moment the time to unmount.
    pub fn wait_for_none(&self) {
        let any = |state: &mut State| !state.writers.is_empty();
        drop(
            self.one_has_left
                .wait_timeout_while(lock(&self.state), 2 * GRACE, any),
        );
    }

    /// A number that stays the same as long as the partition table does. There is none while
    /// someone can write to that.
    pub fn version_of_first_sector(&self) -> Option<u64> {
        let state = lock(&self.state);
        let open = state
            .writers
            .iter()
            .any(|(_, region)| region.start == Bytes::ZERO);
        (!open).then_some(state.first_sector_opens)
    }
}
