//! Locks on ranges of bytes.

use std::ops::Range;
use std::sync::Arc;

use units::Bytes;

use crate::Monitor;

/// Ranges that conflict are granted in the order in which they were asked for.
#[derive(Default)]
pub struct RangeLock(Arc<Monitor<Requests>>);

#[derive(Default)]
struct Requests {
    /// Granted or waiting. The oldest is first.
    entries: Vec<Entry>,
    count: u64,
}

struct Entry {
    number: u64,
    range: Range<Bytes>,
    is_exclusive: bool,
}

/// A place in the queue for a range, until it is dropped. Any thread may drop it.
pub struct RangeGuard {
    requests: Arc<Monitor<Requests>>,
    number: u64,
}

impl RangeLock {
    /// Waits until it has `range` alone.
    pub fn lock(&self, range: Range<Bytes>) -> RangeGuard {
        let guard = self.request(range, true);
        guard.wait();
        guard
    }

    /// Does not wait. Two that overlap conflict if either `is_exclusive`.
    pub fn request(&self, range: Range<Bytes>, is_exclusive: bool) -> RangeGuard {
        let mut requests = self.0.lock();
        requests.count += 1;
        let number = requests.count;
        requests.entries.push(Entry {
            number,
            range,
            is_exclusive,
        });
        let requests = Arc::clone(&self.0);
        RangeGuard { requests, number }
    }
}

impl RangeGuard {
    pub fn is_granted(&self) -> bool {
        self.is_first(&self.requests.lock())
    }

    pub fn wait(&self) {
        drop(self.requests.wait_until(|requests| self.is_first(requests)));
    }

    fn is_first(&self, requests: &Requests) -> bool {
        let mut queue = (requests.entries.iter().rev()).skip_while(|it| it.number != self.number);
        let conflict = |ours: &Entry, older: &Entry| {
            (ours.is_exclusive || older.is_exclusive)
                && ours.range.start.max(older.range.start) < ours.range.end.min(older.range.end)
        };
        (queue.next()).is_none_or(|ours| !queue.any(|older| conflict(ours, older)))
    }
}

impl Drop for RangeGuard {
    fn drop(&mut self) {
        let entries = &mut self.requests.lock().entries;
        entries.retain(|entry| entry.number != self.number);
        if !entries.is_empty() {
            self.requests.notify_all();
        }
    }
}

#[test]
fn an_exclusive_request_has_its_range_alone_and_is_not_overtaken() {
    let locks = RangeLock::default();
    let lock = |from, to, exclusive| locks.request(Bytes(from)..Bytes(to), exclusive);
    let (first, second) = (lock(0, 2048, false), lock(512, 1024, false));
    let (patch, later) = (lock(512, 1024, true), lock(0, 1024, false));
    let beside = lock(2048, 2560, true);
    assert!(first.is_granted() && second.is_granted() && beside.is_granted());
    drop(first);
    assert!(!patch.is_granted() && !later.is_granted());
    drop(second);
    assert!(patch.is_granted() && !later.is_granted());
    drop(patch);
    assert!(later.is_granted());
}
