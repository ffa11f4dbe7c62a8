//! The per-user limit: of handles, calls, memory or anything else that can be counted.

use std::collections::{BTreeMap, VecDeque};
use std::sync::{Arc, Mutex};

use crate::{Monitor, lock, process};

/// An amount that users share. Root and the service's own user are bound only by the total.
///
/// Clones are the same quota.
#[derive(Clone)]
pub struct Quota(Arc<Mutex<Ledger>>);

/// A user may hold up to `each`, as long as all who are not trusted then hold at most `together`.
#[derive(Clone, Copy, Debug)]
pub struct Limit {
    pub each: u64,
    pub together: u64,
}

/// A part of a quota, which is given back when this is dropped.
pub struct Permit {
    quota: Quota,
    uid: u32,
    amount: u64,
}

struct Ledger {
    total: u64,
    limits: Vec<Limit>,
    held: u64,
    /// By each user who is not trusted.
    held_by: BTreeMap<u32, u64>,
    /// Each user who waits, and where that user is told that the wait is over. The oldest is first.
    waiting: VecDeque<(u32, Arc<Monitor<bool>>)>,
}

impl Quota {
    /// A user who is not trusted must keep within one of the `limits`.
    pub fn new(total: u64, limits: &[Limit]) -> Self {
        Self(Arc::new(Mutex::new(Ledger {
            total,
            limits: limits.to_vec(),
            held: 0,
            held_by: BTreeMap::new(),
            waiting: VecDeque::new(),
        })))
    }

    /// So much for each user, however many there are.
    pub fn per_user(each: u64) -> Self {
        let together = u64::MAX;
        Self::new(u64::MAX, &[Limit { each, together }])
    }

    pub fn try_take(&self, uid: u32, amount: u64) -> Option<Permit> {
        let is_taken = lock(&self.0).take(uid, amount);
        is_taken.then(|| self.permit(uid, amount))
    }

    /// Takes one, and waits until that fits. A user waits in order of arrival, and behind no other user
    /// who is at the limit.
    pub fn take(&self, uid: u32) -> Permit {
        let mut ledger = lock(&self.0);
        if !ledger.take(uid, 1) {
            let is_granted = Arc::new(Monitor::new(false));
            ledger.waiting.push_back((uid, Arc::clone(&is_granted)));
            drop(ledger);
            drop(is_granted.wait_until(|is_granted| *is_granted));
        }
        self.permit(uid, 1)
    }

    /// Nothing is counted for a user who is trusted.
    pub fn held_by(&self, uid: u32) -> u64 {
        lock(&self.0).held_by(uid)
    }

    fn permit(&self, uid: u32, amount: u64) -> Permit {
        let quota = self.clone();
        Permit { quota, uid, amount }
    }
}

impl Ledger {
    fn held_by(&self, uid: u32) -> u64 {
        self.held_by.get(&uid).copied().unwrap_or(0)
    }

    fn take(&mut self, uid: u32, amount: u64) -> bool {
        if amount > self.total - self.held {
            return false;
        }
        if !process::is_trusted(uid) {
            let own = self.held_by(uid) + amount;
            let together = self.held_by.values().sum::<u64>() + amount;
            let is_within = |limit: &Limit| own <= limit.each && together <= limit.together;
            if !self.limits.iter().any(is_within) {
                return false;
            }
            self.held_by.insert(uid, own);
        }
        self.held += amount;
        true
    }
}

impl Drop for Permit {
    fn drop(&mut self) {
        let mut ledger = lock(&self.quota.0);
        ledger.held -= self.amount;
        match ledger.held_by.get_mut(&self.uid) {
            Some(held) if *held > self.amount => *held -= self.amount,
            _ => _ = ledger.held_by.remove(&self.uid),
        }
        let mut waiting = std::mem::take(&mut ledger.waiting);
        for _ in 0..self.amount {
            let next = waiting.iter().position(|&(uid, _)| ledger.take(uid, 1));
            let Some((_, is_granted)) = next.and_then(|index| waiting.remove(index)) else {
                break;
            };
            *is_granted.lock() = true;
            is_granted.notify_all();
        }
        ledger.waiting = waiting;
    }
}

#[cfg(test)]
mod tests {
    use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
    use std::thread;

    use super::*;
    use crate::workers::thread_quota;

    fn grab(quota: &Quota, uid: u32) -> Vec<Permit> {
        (0..5000).map_while(|_| quota.try_take(uid, 1)).collect()
    }

    #[test]
    fn a_user_at_the_limit_costs_others_nothing_and_can_go_on_after_closing() {
        let quota = thread_quota();
        let mut permits = grab(&quota, 54321);
        assert_eq!([permits.len(), grab(&quota, 12345).len()], [256; 2]);
        permits.pop();
        assert_eq!(grab(&quota, 54321).len(), 1);
    }

    #[test]
    fn greedy_users_leave_room_for_many_more_and_never_shut_out_the_services_own() {
        let quota = thread_quota();
        let held: Vec<_> = (50_000..50_100).map(|uid| grab(&quota, uid)).collect();
        let served = held.iter().filter(|permits| permits.len() >= 16).count();
        assert_eq!((served, held.iter().flatten().count()), (68, 2048));
        assert!(quota.try_take(process::uid(), 1).is_some());
    }

    #[test]
    fn the_total_binds_a_trusted_user_too() {
        let (each, together) = (5, 10);
        let quota = Quota::new(10, &[Limit { each, together }]);
        let _theirs = quota.try_take(54321, 4).unwrap();
        let fits = |uid, amount| quota.try_take(uid, amount).is_some();
        assert!(fits(0, 6) && !fits(0, 7) && !fits(0, u64::MAX) && !fits(54321, 2));
    }

    #[test]
    fn a_flood_waits_for_itself_and_another_user_passes_it() {
        let (quota, begun, disk) = (Quota::per_user(3), AtomicUsize::new(0), Mutex::new(()));
        let call = || {
            let _permit = quota.take(54321);
            begun.fetch_add(1, SeqCst);
            drop(lock(&disk));
        };
        let seen_by_another = thread::scope(|scope| {
            let _stalled = lock(&disk);
            (0..20).for_each(|_| _ = scope.spawn(call));
            while begun.load(SeqCst) + lock(&quota.0).waiting.len() < 20 {
                thread::yield_now();
            }
            let _permit = quota.take(12345);
            begun.load(SeqCst)
        });
        assert_eq!((seen_by_another, begun.into_inner()), (3, 20));
        assert_eq!((quota.held_by(54321), lock(&quota.0).held), (0, 0));
    }
}
