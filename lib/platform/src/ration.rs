//! Keeps one user's flood of calls from crowding out the others'.

use std::collections::BTreeMap;
use std::sync::{Arc, Condvar, Mutex, PoisonError};

use crate::{lock, process};

/// Lets a user have only so many calls at work. Further ones wait, and for nobody else's.
pub struct Ration {
    most: usize,
    users: Mutex<BTreeMap<u32, User>>,
}

#[derive(Default)]
struct User {
    at_work: usize,
    /// Each call that works or waits holds it.
    one_is_done: Arc<Condvar>,
}

impl Ration {
    pub const fn of(most: usize) -> Self {
        let users = Mutex::new(BTreeMap::new());
        Self { most, users }
    }

    /// Does `work` for a user. Root and the service's own user never wait.
    pub fn run<T>(&self, uid: u32, work: impl FnOnce() -> T) -> T {
        if process::is_trusted(uid) {
            return work();
        }
        let mut users = lock(&self.users);
        let one_is_done = Arc::clone(&users.entry(uid).or_default().one_is_done);
        let waited = one_is_done.wait_while(users, |users| users[&uid].at_work == self.most);
        let mut users = waited.unwrap_or_else(PoisonError::into_inner);
        users.entry(uid).or_default().at_work += 1;
        drop(users);

        let outcome = work();

        let mut users = lock(&self.users);
        one_is_done.notify_one();
        drop(one_is_done);
        users.entry(uid).or_default().at_work -= 1;
        users.retain(|_, user| Arc::strong_count(&user.one_is_done) > 1);
        outcome
    }
}

#[test]
fn a_flood_waits_for_itself_and_another_user_passes_it() {
    use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
    use std::{thread, time::Duration};

    let (ration, begun, disk) = (Ration::of(3), AtomicUsize::new(0), Mutex::new(()));
    let call = || {
        begun.fetch_add(1, SeqCst);
        drop(lock(&disk));
    };
    let seen_by_another = thread::scope(|scope| {
        let _stalled = lock(&disk);
        (0..20).for_each(|_| _ = scope.spawn(|| ration.run(54321, call)));
        while begun.load(SeqCst) < 3 {
            thread::yield_now();
        }
        thread::sleep(Duration::from_millis(50));
        ration.run(12345, || begun.load(SeqCst))
    });
    assert_eq!((seen_by_another, begun.into_inner()), (3, 20));
    assert!(lock(&ration.users).is_empty());
}
