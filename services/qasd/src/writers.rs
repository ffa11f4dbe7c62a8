//! Only one process at a time may write to any part of a disk.

use std::time::Duration;

use platform::{Errno, Monitor, Result};
use units::Bytes;

use crate::region::Region;

/// The close of a writer's handle may still be on its way.
const CLOSE_DELAY: Duration = Duration::from_secs(1);

#[derive(Default)]
pub struct Writers(Monitor<State>);

#[derive(Default)]
struct State {
    /// One for each handle: its process and its reach.
    open: Vec<(u32, Region)>,
    /// Those that have been closed, and still have requests with the disk.
    draining: Vec<(u32, Region)>,
    first_sector_opens: u64,
}

impl State {
    fn conflict(&self, pid: u32, region: Region) -> Option<(u32, Region)> {
        let mut open = self.open.iter().copied();
        open.find(|(other, theirs)| *other != pid && theirs.overlaps(&region))
    }
}

impl Writers {
    /// It waits for a writer that is leaving, however long that one's last writes take.
    pub fn enter(&self, pid: u32, region: Region) -> Result<()> {
        loop {
            let is_free = |state: &mut State| state.conflict(pid, region).is_none();
            let mut state = self.0.wait_until_within(CLOSE_DELAY, is_free);
            match state.conflict(pid, region) {
                None => {
                    state.open.push((pid, region));
                    state.first_sector_opens += u64::from(region.start == Bytes::ZERO);
                    return Ok(());
                }
                Some(other) if state.draining.contains(&other) => {}
                Some(_) => return Err(Errno::BUSY),
            }
        }
    }

    /// Leaves once it has waited for its last requests to `drain`.
    pub fn leave(&self, pid: u32, region: Region, drain: impl FnOnce()) {
        self.0.lock().draining.push((pid, region));
        drain();
        let mut state = self.0.lock();
        remove_one(&mut state.draining, (pid, region));
        remove_one(&mut state.open, (pid, region));
        self.0.notify_all();
    }

    /// Waits until no closed handle has requests in `region`.
    pub fn wait_until_drained(&self, region: Region) {
        let overlaps = |(_, other): &(u32, Region)| other.overlaps(&region);
        drop((self.0).wait_until(|state| !state.draining.iter().any(overlaps)));
    }

    /// Gives a file system that has been told to stop at the same moment the time to unmount.
    pub fn wait_for_none(&self) {
        drop((self.0).wait_until_within(2 * CLOSE_DELAY, |state| state.open.is_empty()));
    }

    /// A number that stays the same as long as the partition table does. There is none while
    /// someone can write to that.
    pub fn version_of_first_sector(&self) -> Option<u64> {
        let state = self.0.lock();
        let open = (state.open.iter()).any(|(_, region)| region.start == Bytes::ZERO);
        (!open).then_some(state.first_sector_opens)
    }
}

fn remove_one<T: PartialEq>(all: &mut Vec<T>, one: T) {
    if let Some(index) = all.iter().position(|other| *other == one) {
        all.swap_remove(index);
    }
}

#[test]
fn a_successor_waits_for_a_slow_leaver_and_is_refused_beside_one_that_stays() {
    let (writers, size) = (Writers::default(), Bytes(512));
    let region = Region {
        start: Bytes::ZERO,
        size,
        sector: size,
    };
    writers.enter(1, region).unwrap();
    assert_eq!(writers.enter(2, region), Err(Errno::BUSY));
    std::thread::scope(|scope| {
        let mut successor = None;
        writers.leave(1, region, || {
            successor = Some(scope.spawn(|| writers.enter(2, region)));
            std::thread::sleep(CLOSE_DELAY * 3 / 2);
        });
        assert_eq!(successor.unwrap().join().unwrap(), Ok(()));
    });
}
