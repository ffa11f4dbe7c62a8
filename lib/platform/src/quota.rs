//! Keeps users, alone or together, from taking all of a service's threads and handles.
//!
//! Root and the service's own user are not counted. What is given out here is half of what a service
//! has, so the other services always find room.

use std::collections::BTreeMap;
use std::sync::Mutex;

use crate::{Errno, Result, lock, process};

const PER_USER: usize = 256;
/// Once so many are held, only a user who holds few gets more.
const CROWDED: usize = 1024;
const FEW: usize = 16;
const ALL_USERS: usize = 2048;

pub static HANDLES: Quota = Quota::new();
/// Calls in progress. On Linux a handle has only one at a time.
#[cfg(target_os = "redox")]
pub static CALLS: Quota = Quota::new();

/// How many places each user holds.
pub struct Quota(Mutex<BTreeMap<u32, usize>>);

/// One of a user's places, until it is dropped.
pub struct Ticket {
    quota: &'static Quota,
    uid: u32,
}

impl Quota {
    pub const fn new() -> Self {
        Self(Mutex::new(BTreeMap::new()))
    }

    pub fn take(&'static self, uid: u32) -> Result<Ticket> {
        if !process::is_trusted(uid) {
            let mut holders = lock(&self.0);
            let allowed = match holders.values().sum() {
                ..CROWDED => PER_USER,
                CROWDED..ALL_USERS => FEW,
                ALL_USERS.. => 0,
            };
            if holders.get(&uid).copied().unwrap_or(0) >= allowed {
                return Err(Errno::TOO_MANY_HANDLES);
            }
            *holders.entry(uid).or_default() += 1;
        }
        Ok(Ticket { quota: self, uid })
    }
}

impl Drop for Ticket {
    fn drop(&mut self) {
        let mut holders = lock(&self.quota.0);
        match holders.get_mut(&self.uid) {
            Some(1) => _ = holders.remove(&self.uid),
            Some(held) => *held -= 1,
            None => {}
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn grab(quota: &'static Quota, uid: u32) -> Vec<Ticket> {
        (0..5000).map_while(|_| quota.take(uid).ok()).collect()
    }

    #[test]
    fn a_user_at_the_limit_costs_others_nothing_and_can_go_on_after_closing() {
        static QUOTA: Quota = Quota::new();
        let mut tickets = grab(&QUOTA, 54321);
        assert_eq!([tickets.len(), grab(&QUOTA, 12345).len()], [PER_USER; 2]);
        tickets.pop();
        assert_eq!(grab(&QUOTA, 54321).len(), 1);
    }

    #[test]
    fn greedy_users_leave_room_for_many_more_and_never_shut_out_the_services_own() {
        static QUOTA: Quota = Quota::new();
        let held: Vec<_> = (50_000..50_100).map(|uid| grab(&QUOTA, uid)).collect();
        let served = held.iter().filter(|tickets| tickets.len() >= FEW).count();
        assert_eq!((served, held.iter().flatten().count()), (68, ALL_USERS));
        assert!(QUOTA.take(process::uid()).is_ok());
    }
}
