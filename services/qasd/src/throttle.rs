//! Holds each user's requests with a deadline to the user's share.
//!
//! They go ahead of best effort, and the scheduler has room for only a few. So a user may have a share
//! of those places, and of the time that streams leave. Time is paid for afterwards, out of what the
//! disk spends idle or on best effort. However many users there are, best effort thus never stops.

use std::time::Duration;

use units::Time;

const PLACES: f64 = das::MOST_DEADLINES as f64;
/// So much spare time can be owed, which lets a burst through.
const CREDIT: Duration = Duration::from_secs(2);

pub struct Allowances {
    share: f64,
    users: Vec<User>,
    /// What the disk has spent on streams and deadlines. The rest of its time is spare.
    promised: Duration,
}

struct User {
    uid: u32,
    pieces: usize,
    /// In spare time.
    owes_until: Time,
}

impl Allowances {
    pub fn new(share: f64) -> Self {
        Self {
            share,
            users: Vec::new(),
            promised: Duration::ZERO,
        }
    }

    /// Whether the user may have so many more `pieces` waiting. One request always finds a place.
    pub fn allows(&self, now: Time, uid: u32, pieces: usize) -> bool {
        let is_within = |user: &User| {
            (user.pieces == 0 || (user.pieces + pieces) as f64 <= PLACES * self.share)
                && user.owes_until <= self.spare(now) + CREDIT
        };
        let user = self.users.iter().find(|user| user.uid == uid);
        self.share >= 1.0 || user.is_none_or(is_within)
    }

    pub fn accepted(&mut self, now: Time, uid: u32, pieces: usize) {
        let spare = self.spare(now);
        (self.users).retain(|user| user.pieces > 0 || user.owes_until > spare);
        match self.users.iter_mut().find(|user| user.uid == uid) {
            Some(user) => user.pieces += pieces,
            None => self.users.push(User {
                uid,
                pieces,
                owes_until: spare,
            }),
        }
    }

    /// The disk has served a stream or a deadline, the latter perhaps for a user.
    pub fn served(&mut self, now: Time, uid: Option<u32>, took: Duration) {
        self.promised += took;
        let (spare, share) = (self.spare(now), self.share.clamp(0.001, 1.0));
        if let Some(user) = self.users.iter_mut().find(|user| Some(user.uid) == uid) {
            user.pieces -= 1;
            user.owes_until = user.owes_until.max(spare) + took.mul_f64((1.0 - share) / share);
        }
    }

    fn spare(&self, now: Time) -> Time {
        now - self.promised
    }
}
