//! Only one process at a time may write to any part of a disk, also across a restart of qasd.

use std::collections::BTreeSet;
use std::time::Duration;

use platform::{Errno, Monitor, Result, clock, process};
use units::{Bytes, Time};

use crate::region::Region;

/// The close of a writer's handle may still be on its way.
const CLOSE_DELAY: Duration = Duration::from_secs(1);
/// How long a claim holds without its owner: for one that has yet to reconnect after a restart, and
/// for one that has died in the middle of a call.
const LEASE: Duration = Duration::from_secs(10);

/// A process and its reach.
type Claim = (u32, Region);

pub struct Writers {
    /// In the restart state.
    key: String,
    state: Monitor<State>,
}

#[derive(Default)]
struct State {
    /// One for each handle.
    open: Vec<Claim>,
    /// Those of them that have been closed, and still have requests with the disk.
    draining: Vec<Claim>,
    /// From before a restart, until the owner returns or dies, or the lease ends.
    inherited: Vec<Claim>,
    lease_end: Time,
    saved: BTreeSet<Claim>,
    first_sector_opens: u64,
}

impl State {
    fn conflict(&mut self, pid: u32, region: Region) -> Option<Claim> {
        let is_leased = clock::now() < self.lease_end;
        (self.inherited).retain(|&(owner, _)| is_leased && process::is_running(owner));
        let mut claims = self.open.iter().chain(&self.inherited).copied();
        claims.find(|(owner, theirs)| *owner != pid && theirs.overlaps(&region))
    }
}

impl Writers {
    pub fn new(disk: usize) -> Self {
        let key = format!("WRITERS_{disk}");
        let saved = process::restart_state(&key).and_then(|it| serde_json::from_str(&it).ok());
        let state = Monitor::new(State {
            inherited: saved.unwrap_or_default(),
            lease_end: clock::now() + LEASE,
            ..State::default()
        });
        Self { key, state }
    }

    /// It waits for a writer that is leaving or dead, however long that one's last writes take.
    pub fn enter(&self, pid: u32, region: Region) -> Result<()> {
        let limit = clock::now() + LEASE;
        loop {
            let is_free = |state: &mut State| state.conflict(pid, region).is_none();
            let mut state = self.state.wait_until_within(CLOSE_DELAY, is_free);
            match state.conflict(pid, region) {
                None => {
                    state.open.push((pid, region));
                    state.inherited.retain(|&claim| claim != (pid, region));
                    state.first_sector_opens += u64::from(region.start == Bytes::ZERO);
                    self.save(&mut state);
                    return Ok(());
                }
                Some(claim) if state.draining.contains(&claim) => {}
                Some((owner, _)) if !process::is_running(owner) && clock::now() < limit => {}
                Some(_) => return Err(Errno::BUSY),
            }
        }
    }

    /// Leaves once it has waited for its last requests to `drain`.
    pub fn leave(&self, pid: u32, region: Region, drain: impl FnOnce()) {
        self.state.lock().draining.push((pid, region));
        drain();
        let mut state = self.state.lock();
        remove_one(&mut state.draining, (pid, region));
        remove_one(&mut state.open, (pid, region));
        self.save(&mut state);
        self.state.notify_all();
    }

    /// Waits until no closed handle has requests in `region`.
    pub fn wait_until_drained(&self, region: Region) {
        drop((self.state).wait_until(|state| !overlap(&state.draining, region)));
    }

    pub fn wait_for_none(&self, region: Region, limit: Duration) {
        drop((self.state).wait_until_within(limit, |state| !overlap(&state.open, region)));
    }

    /// A number that stays the same as long as the partition table does. There is none while
    /// someone can write to that.
    pub fn version_of_first_sector(&self) -> Option<u64> {
        let state = self.state.lock();
        let open = (state.open.iter()).any(|(_, region)| region.start == Bytes::ZERO);
        (!open).then_some(state.first_sector_opens)
    }

    fn save(&self, state: &mut State) {
        let claims = state.open.iter().chain(&state.inherited).copied().collect();
        if state.saved != claims
            && let Ok(text) = serde_json::to_string(&claims)
        {
            process::save_restart_state(&self.key, &text);
            state.saved = claims;
        }
    }
}

fn overlap(claims: &[Claim], region: Region) -> bool {
    claims.iter().any(|(_, other)| other.overlaps(&region))
}

fn remove_one(all: &mut Vec<Claim>, one: Claim) {
    debug_assert!(all.contains(&one));
    if let Some(index) = all.iter().position(|other| *other == one) {
        all.swap_remove(index);
    }
}

#[cfg(test)]
mod tests {
    use std::thread;

    use super::*;

    const REGION: Region = Region {
        start: Bytes::ZERO,
        size: Bytes(512),
        sector: Bytes(512),
    };
    /// No process has this number.
    const DEAD: u32 = i32::MAX as u32;
    const SUCCESSOR: u32 = DEAD - 1;

    #[test]
    fn a_successor_waits_for_a_slow_leaver_and_is_refused_beside_one_that_stays() {
        let (writers, living) = (Writers::new(0), std::process::id());
        writers.enter(living, REGION).unwrap();
        assert_eq!(writers.enter(SUCCESSOR, REGION), Err(Errno::BUSY));
        thread::scope(|scope| {
            let mut successor = None;
            writers.leave(living, REGION, || {
                successor = Some(scope.spawn(|| writers.enter(SUCCESSOR, REGION)));
                thread::sleep(CLOSE_DELAY * 3 / 2);
            });
            assert_eq!(successor.unwrap().join().unwrap(), Ok(()));
        });
    }

    #[test]
    fn a_successor_waits_for_the_handle_of_a_dead_writer_to_close() {
        let writers = Writers::new(0);
        writers.enter(DEAD, REGION).unwrap();
        thread::scope(|scope| {
            let successor = scope.spawn(|| writers.enter(SUCCESSOR, REGION));
            thread::sleep(CLOSE_DELAY * 3 / 2);
            writers.leave(DEAD, REGION, || ());
            assert_eq!(successor.join().unwrap(), Ok(()));
        });
    }

    #[test]
    fn an_inherited_claim_ends_with_its_owner_or_its_lease() {
        let living = std::process::id();
        for (owner, lease_end, holds) in [
            (living, Time::NEVER, true),
            (living, Time::ZERO, false),
            (DEAD, Time::NEVER, false),
        ] {
            let mut state = State {
                inherited: vec![(owner, REGION)],
                lease_end,
                ..State::default()
            };
            assert_eq!(state.conflict(SUCCESSOR, REGION).is_some(), holds);
        }
    }
}
