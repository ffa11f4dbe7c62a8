//! Keeps writes from getting lost in a sector that is being patched.
//!
//! A write to a part of a sector reads the sector, changes it and writes it back. No other write
//! may reach that sector in between, from any connection. Whole sectors never wait for each other.

use std::ops::Range;

use units::Bytes;

use super::monitor::Monitor;

#[derive(Default)]
pub struct Claims(Monitor<State>);

#[derive(Default)]
struct State {
    /// The oldest first.
    entries: Vec<Entry>,
    made: u64,
}

struct Entry {
    number: u64,
    sectors: Range<Bytes>,
    alone: bool,
}

/// A place in the line for some sectors, until it is dropped.
pub struct Claim<'a> {
    claims: &'a Claims,
    number: u64,
}

impl Claims {
    pub fn claim(&self, sectors: Range<Bytes>, alone: bool) -> Claim<'_> {
        let number = self.0.change(|state| {
            state.made += 1;
            let number = state.made;
            state.entries.push(Entry {
                number,
                sectors,
                alone,
            });
            number
        });
        Claim {
            claims: self,
            number,
        }
    }
}

impl Claim<'_> {
    pub fn is_granted(&self) -> bool {
        self.claims.0.look(|state| self.has_turn(state))
    }

    pub fn wait(&self) {
        self.claims
            .0
            .wait_for(|state| self.has_turn(state).then_some(()));
    }

    fn has_turn(&self, state: &State) -> bool {
        let mut line = (state.entries.iter().rev()).skip_while(|entry| entry.number != self.number);
        let is_in_the_way = |ours: &Entry, older: &Entry| {
            (ours.alone || older.alone)
                && ours.sectors.start < older.sectors.end
                && older.sectors.start < ours.sectors.end
        };
        line.next()
            .is_none_or(|ours| !line.any(|older| is_in_the_way(ours, older)))
    }
}

impl Drop for Claim<'_> {
    fn drop(&mut self) {
        (self.claims.0).change(|state| state.entries.retain(|entry| entry.number != self.number));
    }
}

#[test]
fn a_patch_has_its_sector_alone_and_is_not_overtaken() {
    let claims = Claims::default();
    let claim = |from, to, alone| claims.claim(Bytes(from)..Bytes(to), alone);
    let (first, second) = (claim(0, 2048, false), claim(512, 1024, false));
    let (patch, later) = (claim(512, 1024, true), claim(0, 1024, false));
    let beside = claim(2048, 2560, true);
    assert!(first.is_granted() && second.is_granted() && beside.is_granted());
    drop(first);
    assert!(!patch.is_granted() && !later.is_granted());
    drop(second);
    assert!(patch.is_granted() && !later.is_granted());
    drop(patch);
    assert!(later.is_granted());
}
