//! Spinning for a client's next call, or for a service's reply.
//!
//! Waking an idle core can take longer than the call, above all on a virtual machine. It never yields the
//! processor meanwhile: a busy machine would not give that back in time.

use std::time::Duration;

use crate::clock;

const LONGEST: Duration = Duration::from_micros(300);
/// A client that is never quick costs one spin in so many calls.
const MOST_SKIPPED: u32 = 64;

#[derive(Default)]
pub struct AdaptiveSpin {
    /// How many are skipped after the next that is in vain.
    penalty: u32,
    to_skip: u32,
}

impl AdaptiveSpin {
    /// Spins for a moment, until the call `has_come`. It does so ever more rarely while that is in vain.
    pub fn until(&mut self, mut has_come: impl FnMut() -> bool) {
        if self.to_skip > 0 {
            self.to_skip -= 1;
            return;
        }
        let (end, mut has_waited) = (clock::now() + LONGEST, false);
        while !has_come() {
            if clock::now() >= end {
                self.to_skip = self.penalty;
                self.penalty = (2 * self.penalty).clamp(1, MOST_SKIPPED);
                return;
            }
            has_waited = true;
            std::hint::spin_loop();
        }
        // A call that was there at once may be from a client that needs this very core.
        if has_waited {
            self.penalty = 0;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_slow_client_is_seldom_waited_for() {
        let mut spin = AdaptiveSpin::default();
        let has_spun = |_: &u32| {
            let mut has_looked = false;
            spin.until(|| {
                has_looked = true;
                false
            });
            has_looked
        };
        let spun = Vec::from_iter((0..250).filter(has_spun));
        assert_eq!(spun, [0, 1, 3, 6, 11, 20, 37, 70, 135, 200]);
    }
}
