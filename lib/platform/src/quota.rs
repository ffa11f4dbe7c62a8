//! Keeps one user from taking all of a service's threads and handles.

use std::sync::{Mutex, PoisonError};

use crate::{Errno, Result, process};

/// Root and the service's own user have no limit but the service's.
const PER_USER: usize = 256;

static HOLDERS: Mutex<Vec<u32>> = Mutex::new(Vec::new());

/// One of a user's places, until it is dropped.
pub struct Ticket(u32);

impl Ticket {
    pub fn take(uid: u32) -> Result<Self> {
        let mut holders = HOLDERS.lock().unwrap_or_else(PoisonError::into_inner);
        let held = holders.iter().filter(|&&holder| holder == uid).count();
        if held >= PER_USER && !process::is_trusted(uid) {
            return Err(Errno::TOO_MANY_HANDLES);
        }
        holders.push(uid);
        Ok(Self(uid))
    }
}

impl Drop for Ticket {
    fn drop(&mut self) {
        let mut holders = HOLDERS.lock().unwrap_or_else(PoisonError::into_inner);
        if let Some(index) = holders.iter().rposition(|&holder| holder == self.0) {
            holders.swap_remove(index);
        }
    }
}

#[test]
fn a_user_at_the_limit_costs_others_nothing_and_can_go_on_after_closing() {
    let mut tickets: Vec<_> = (0..1000).map_while(|_| Ticket::take(54321).ok()).collect();
    assert_eq!(tickets.len(), PER_USER);
    assert!(Ticket::take(12345).is_ok());
    tickets.pop();
    assert!(Ticket::take(54321).is_ok());
}
