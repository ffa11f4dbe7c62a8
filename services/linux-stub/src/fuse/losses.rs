//! Which files have lost changes that their programs were told were made.
//!
//! As on Linux's own file systems, each opening of a file learns of a loss once from `fsync`, and so
//! does one that comes later if nobody has heard of it yet.

use std::collections::HashMap;

use dropsfs_api::relay::Identity;
use platform::{Errno, Result};
use units::Time;

#[derive(Default)]
pub struct Losses {
    /// That of the latest dropsfs.
    epoch: Time,
    /// When each was last changed.
    unsynced: HashMap<Identity, Time>,
    lost: HashMap<Identity, Loss>,
    count: u64,
}

struct Loss {
    number: u64,
    errno: Errno,
    is_heard: bool,
}

impl Losses {
    pub fn count(&self) -> u64 {
        self.count
    }

    pub fn epoch(&self) -> Time {
        self.epoch
    }

    pub fn has_unsynced(&self) -> bool {
        !self.unsynced.is_empty()
    }

    /// A dropsfs of this epoch has answered. If it is a new one, what was not synced may be gone.
    pub fn meet(&mut self, epoch: Time) {
        if epoch > self.epoch {
            self.epoch = epoch;
            for (file, _) in std::mem::take(&mut self.unsynced) {
                self.lose(file, Errno::IO);
            }
        }
    }

    pub fn changed(&mut self, now: Time, epoch: Time, file: Identity) {
        match epoch == self.epoch {
            true => _ = self.unsynced.insert(file, now),
            false => self.lose(file, Errno::IO),
        }
    }

    /// A sync that began at `start` has succeeded.
    pub fn synced(&mut self, start: Time) {
        self.unsynced.retain(|_, changed| *changed >= start);
    }

    pub fn lose(&mut self, file: Identity, errno: Errno) {
        self.count += 1;
        let loss = Loss {
            number: self.count,
            errno,
            is_heard: false,
        };
        self.lost.insert(file, loss);
    }

    /// What a new opening of `file` takes as known.
    pub fn known(&self, file: Identity) -> u64 {
        let heard = self.lost.get(&file).filter(|loss| loss.is_heard);
        heard.map_or(0, |loss| loss.number)
    }

    /// Fails if `file` has had a loss since `known`. That does not count as having heard of it.
    pub fn peek(&self, file: Identity, known: u64) -> Result<()> {
        let loss = self.lost.get(&file).filter(|loss| loss.number > known);
        loss.map_or(Ok(()), |loss| Err(loss.errno))
    }

    /// Fails if `file` has had a loss since `known`, which it brings up to date.
    pub fn check(&mut self, file: Identity, known: &mut u64) -> Result<()> {
        match self.lost.get_mut(&file) {
            Some(loss) if loss.number > *known => {
                (*known, loss.is_heard) = (loss.number, true);
                Err(loss.errno)
            }
            _ => Ok(()),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const fn file(inode: u32) -> Identity {
        let generation = 1;
        Identity { inode, generation }
    }

    const fn at(nanos: u64) -> Time {
        Time::from_nanos(nanos)
    }

    #[test]
    fn a_restart_loses_only_what_no_sync_has_covered() {
        let mut losses = Losses::default();
        losses.meet(at(1));
        losses.changed(at(10), at(1), file(1));
        losses.changed(at(21), at(1), file(2));
        losses.synced(at(20));
        losses.meet(at(30));
        // The old service's answer to this one was slow to arrive.
        losses.changed(at(31), at(1), file(3));
        losses.changed(at(32), at(30), file(4));
        let is_lost = [1, 2, 3, 4].map(|inode| losses.check(file(inode), &mut 0).is_err());
        assert_eq!(is_lost, [false, true, true, false]);
    }

    #[test]
    fn each_opening_hears_of_a_loss_once_and_a_later_one_only_if_none_has() {
        let mut losses = Losses::default();
        let mut before = losses.known(file(1));
        losses.lose(file(1), Errno::NO_SPACE);
        let mut after = losses.known(file(1));
        assert_eq!(losses.check(file(1), &mut after), Err(Errno::NO_SPACE));
        assert_eq!(losses.check(file(1), &mut after), Ok(()));
        assert_eq!(losses.check(file(1), &mut before), Err(Errno::NO_SPACE));
        let mut last = losses.known(file(1));
        assert_eq!(losses.check(file(1), &mut last), Ok(()));
    }
}
