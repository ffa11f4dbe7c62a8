//! Which files a restart of dropsfs would cost changes. Only its client can know that afterwards.

use std::collections::HashMap;

use dropsfs_api::inodes::{Durable, Identity, Kept};
use dropsfs_api::losses::Losses;
use platform::Errno;
use units::Time;

#[derive(Default)]
pub struct Unsynced {
    /// That with the latest dropsfs.
    session: Time,
    /// When each was last changed.
    changes: HashMap<(Identity, Kept), Time>,
    pub losses: Losses,
}

impl Unsynced {
    pub fn session(&self) -> Time {
        self.session
    }

    pub fn is_empty(&self) -> bool {
        self.changes.is_empty()
    }

    pub fn changed(&mut self, now: Time, session: Time, file: Identity, kept: Kept) {
        match session == self.session {
            true => _ = self.changes.insert((file, kept), now),
            // The answer has been slow to arrive, and it is too late to tell whether the change survived.
            false => self.losses.add(file, Errno::IO),
        }
    }

    pub fn prune(&mut self, session: Time, durable: Durable) {
        let is_durable = |kept: Kept, time: Time| match kept {
            Kept::Cache => time < durable.cache,
            Kept::Buffer => time < durable.buffer,
        };
        let is_current = session == self.session;
        (self.changes).retain(|&(_, kept), &mut time| !(is_current && is_durable(kept, time)));
    }

    /// A sync of `file` that began at `start` has succeeded.
    pub fn synced(&mut self, start: Time, file: Identity) {
        let is_covered = |other, kept| other == file || kept == Kept::Cache;
        (self.changes)
            .retain(|&(other, kept), &mut time| time >= start || !is_covered(other, kept));
    }

    /// A new `session` has begun. What was not durable is lost, unless dropsfs has `recovered` it.
    pub fn restart(&mut self, session: Time, recovered: &[Identity]) {
        self.session = session;
        let changes = std::mem::take(&mut self.changes).into_keys();
        let lost = changes.filter(|(file, kept)| *kept == Kept::Cache || !recovered.contains(file));
        for file in std::collections::HashSet::<_>::from_iter(lost.map(|(file, _)| file)) {
            self.losses.add(file, Errno::IO);
        }
    }
}

#[test]
fn a_restart_loses_only_what_is_neither_durable_nor_recovered() {
    use Kept::{Buffer, Cache};
    let (at, generation) = (Time::from_nanos, 1);
    let file = |inode| Identity { inode, generation };
    let mut unsynced = Unsynced::default();
    unsynced.restart(at(1), &[]);
    let mut seen = [unsynced.losses.at_open(file(0)); 9];
    let changes = [
        (5, Cache),
        (5, Buffer),
        (15, Cache),
        (15, Buffer),
        (15, Buffer),
        (25, Cache),
        (25, Buffer),
    ];
    for (inode, (time, kept)) in (0..).zip(changes) {
        unsynced.changed(at(time), at(1), file(inode), kept);
    }
    let (cache, buffer) = (at(10), at(10));
    unsynced.prune(at(1), Durable { cache, buffer });
    unsynced.synced(at(20), file(3));
    unsynced.restart(at(30), &[file(5), file(6)]);
    unsynced.changed(at(31), at(1), file(7), Cache);
    unsynced.changed(at(32), at(30), file(8), Cache);
    let is_lost = |&inode: &u32| {
        (unsynced
            .losses
            .at_sync(file(inode), &mut seen[inode as usize]))
        .is_err()
    };
    assert_eq!(Vec::from_iter((0..9).filter(is_lost)), [4, 5, 7]);
}
