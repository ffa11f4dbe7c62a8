//! Holds each user's requests with a deadline to the user's share.
//!
//! They go ahead of best effort, and the scheduler has room for only a few. So a user may have a share
//! of those places, and of the time that streams leave. Time is charged afterwards, against what the
//! disk spends idle or on best effort. However many users there are, best effort thus never stops.
//!
//! The dispatcher runs this, so it takes no lock and does not use `platform::Quota`.

use std::time::Duration;

use units::Time;

const PLACES: f64 = das::MOST_DEADLINES as f64;
/// A user may be charged so much spare time in advance, which lets a burst through.
const BURST: Duration = Duration::from_secs(2);

pub struct DeadlineThrottle {
    share: f64,
    users: Vec<User>,
    /// What the disk has spent on streams and deadlines. The rest of its time is spare.
    promised: Duration,
}

struct User {
    uid: u32,
    pieces: usize,
    /// In spare time.
    charged_until: Time,
}

impl DeadlineThrottle {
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
                && user.charged_until <= self.spare(now) + BURST
        };
        let user = self.users.iter().find(|user| user.uid == uid);
        self.share >= 1.0 || user.is_none_or(is_within)
    }

    pub fn accepted(&mut self, now: Time, uid: u32, pieces: usize) {
        let spare = self.spare(now);
        (self.users).retain(|user| user.pieces > 0 || user.charged_until > spare);
        match self.users.iter_mut().find(|user| user.uid == uid) {
            Some(user) => user.pieces += pieces,
            None => self.users.push(User {
                uid,
                pieces,
                charged_until: spare,
            }),
        }
    }

    /// The disk has served a stream or a deadline, the latter perhaps for a user.
    pub fn served(&mut self, now: Time, uid: Option<u32>, took: Duration) {
        self.promised += took;
        let (spare, share) = (self.spare(now), self.share.clamp(0.001, 1.0));
        if let Some(user) = self.users.iter_mut().find(|user| Some(user.uid) == uid) {
            user.pieces -= 1;
            user.charged_until =
                user.charged_until.max(spare) + took.mul_f64((1.0 - share) / share);
        }
    }

    fn spare(&self, now: Time) -> Time {
        now - self.promised
    }
}
