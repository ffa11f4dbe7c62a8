//! Keeps writes from getting lost in a sector that is being patched.
//!
//! A write to a part of a sector reads the sector, changes it and writes it back. No other write
//! may reach that sector in between, from any connection. Whole sectors never wait for each other.

use std::ops::Range;

use platform::Monitor;
use units::Bytes;

#[derive(Default)]
pub struct SectorLocks(Monitor<State>);

#[derive(Default)]
struct State {
    /// The oldest first.
    entries: Vec<Entry>,
    made: u64,
}

struct Entry {
    number: u64,
    sectors: Range<Bytes>,
    exclusive: bool,
}

/// A place in the queue for some sectors, until it is dropped.
pub struct SectorLock<'a> {
    locks: &'a SectorLocks,
    number: u64,
}

impl SectorLocks {
    pub fn lock(&self, sectors: Range<Bytes>, exclusive: bool) -> SectorLock<'_> {
        let mut state = self.0.lock();
        state.made += 1;
        let number = state.made;
        state.entries.push(Entry {
            number,
            sectors,
            exclusive,
        });
        SectorLock {
            locks: self,
            number,
        }
    }
}

impl SectorLock<'_> {
    pub fn is_granted(&self) -> bool {
        self.is_first(&self.locks.0.lock())
    }

    pub fn wait(&self) {
        drop(self.locks.0.wait_until(|state| self.is_first(state)));
    }

    fn is_first(&self, state: &State) -> bool {
        let mut queue =
            (state.entries.iter().rev()).skip_while(|entry| entry.number != self.number);
        let conflict = |ours: &Entry, older: &Entry| {
            (ours.exclusive || older.exclusive)
                && ours.sectors.start < older.sectors.end
                && older.sectors.start < ours.sectors.end
        };
        queue
            .next()
            .is_none_or(|ours| !queue.any(|older| conflict(ours, older)))
    }
}

impl Drop for SectorLock<'_> {
    fn drop(&mut self) {
        (self.locks.0.lock().entries).retain(|entry| entry.number != self.number);
        self.locks.0.notify_all();
    }
}

#[test]
fn a_patch_has_its_sector_alone_and_is_not_overtaken() {
    let locks = SectorLocks::default();
    let lock = |from, to, exclusive| locks.lock(Bytes(from)..Bytes(to), exclusive);
    let (first, second) = (lock(0, 2048, false), lock(512, 1024, false));
    let (patch, later) = (lock(512, 1024, true), lock(0, 1024, false));
    let beside = lock(2048, 2560, true);
    assert!(first.is_granted() && second.is_granted() && beside.is_granted());
    drop(first);
    assert!(!patch.is_granted() && !later.is_granted());
    drop(second);
    assert!(patch.is_granted() && !later.is_granted());
    drop(patch);
    assert!(later.is_granted());
}
