//! Which files have lost changes that their programs were told were made.
//!
//! As on Linux's own file systems, each opening of a file learns of a loss once from `fsync`, and so
//! does one that comes later if nobody has been told yet. `close` tells of a loss since the opening,
//! and leaves it for `fsync` to tell again, since few programs check.

use std::collections::HashMap;

use platform::{Errno, Result};

use crate::protocol::Identity;

/// Losses are numbered from 1.
#[derive(Default)]
pub struct Losses {
    latest: HashMap<Identity, Loss>,
    count: u64,
}

struct Loss {
    number: u64,
    errno: Errno,
    is_reported: bool,
}

/// The last losses that an opening need not be told of.
#[derive(Clone, Copy)]
pub struct Seen {
    by_close: u64,
    by_sync: u64,
}

impl Losses {
    pub fn count(&self) -> u64 {
        self.count
    }

    pub fn add(&mut self, file: Identity, errno: Errno) {
        self.count += 1;
        let loss = Loss {
            number: self.count,
            errno,
            is_reported: false,
        };
        self.latest.insert(file, loss);
    }

    pub fn at_open(&self, file: Identity) -> Seen {
        let reported = self.latest.get(&file).filter(|loss| loss.is_reported);
        Seen {
            by_close: self.count,
            by_sync: reported.map_or(0, |loss| loss.number),
        }
    }

    pub fn at_close(&self, file: Identity, seen: Seen) -> Result<()> {
        let is_new = |loss: &&Loss| loss.number > seen.by_close.max(seen.by_sync);
        (self.latest.get(&file).filter(is_new)).map_or(Ok(()), |loss| Err(loss.errno))
    }

    pub fn at_sync(&mut self, file: Identity, seen: &mut Seen) -> Result<()> {
        match self.latest.get_mut(&file) {
            Some(loss) if loss.number > seen.by_sync => {
                (seen.by_sync, loss.is_reported) = (loss.number, true);
                Err(loss.errno)
            }
            _ => Ok(()),
        }
    }
}

#[test]
fn each_opening_is_told_of_a_loss_once_and_a_later_one_only_if_none_has_been() {
    let (inode, generation) = (1, 1);
    let (file, mut losses) = (Identity { inode, generation }, Losses::default());
    let mut before = losses.at_open(file);
    losses.add(file, Errno::IO);
    let mut after = losses.at_open(file);
    let closes = [before, after].map(|seen| losses.at_close(file, seen));
    assert_eq!(closes, [Err(Errno::IO), Ok(())]);
    assert_eq!(losses.at_sync(file, &mut after), Err(Errno::IO));
    assert_eq!(losses.at_sync(file, &mut after), Ok(()));
    assert_eq!(losses.at_sync(file, &mut before), Err(Errno::IO));
    assert_eq!(losses.at_close(file, before), Ok(()));
    assert_eq!(losses.at_sync(file, &mut losses.at_open(file)), Ok(()));
}
