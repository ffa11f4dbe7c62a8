//! Only one process at a time may write to any part of a disk.

use std::sync::{Condvar, Mutex, PoisonError};
use std::time::Duration;

use platform::{Errno, Result};
use units::Bytes;

use crate::lock;
use crate::region::Region;

/// The news that a writer has ended may still be on its way.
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
    /// The process of each handle that has been closed, and still has requests with the disk.
    leaving: Vec<u32>,
    first_sector_opens: u64,
}

impl State {
    fn in_the_way(&self, pid: u32, region: Region) -> impl Iterator<Item = u32> {
        let writers = self.writers.iter();
        let others =
            writers.filter(move |(other, theirs)| *other != pid && theirs.overlaps(&region));
        others.map(|&(other, _)| other)
    }
}

impl Writers {
    /// It waits for a writer that is leaving, however long that one's last writes take.
    pub fn enter(&self, pid: u32, region: Region) -> Result<()> {
        let mut state = lock(&self.state);
        loop {
            let taken = |state: &mut State| state.in_the_way(pid, region).next().is_some();
            let waited = self.one_has_left.wait_timeout_while(state, GRACE, taken);
            state = waited.unwrap_or_else(PoisonError::into_inner).0;
            let other = state.in_the_way(pid, region).next();
            match other {
                None => break,
                Some(other) if state.leaving.contains(&other) => {}
                Some(_) => return Err(Errno::BUSY),
            }
        }
        state.writers.push((pid, region));
        state.first_sector_opens += u64::from(region.start == Bytes::ZERO);
        Ok(())
    }

    /// Leaves once it has waited for its last requests to `drain`.
    pub fn leave(&self, pid: u32, region: Region, drain: impl FnOnce()) {
        lock(&self.state).leaving.push(pid);
        drain();
        let mut state = lock(&self.state);
        remove_one(&mut state.leaving, pid);
        remove_one(&mut state.writers, (pid, region));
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
            std::thread::sleep(GRACE * 3 / 2);
        });
        assert_eq!(successor.unwrap().join().unwrap(), Ok(()));
    });
}
