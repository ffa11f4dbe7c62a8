//! Futexes. A shared word has another address in each mapping, so it is known by its file and offset.

use std::collections::BTreeMap;
use std::os::fd::BorrowedFd;
use std::sync::atomic::{AtomicU32, Ordering::SeqCst};
use std::time::Duration;

use super::scheduler::{self, Event};
use super::with;

/// By their first address.
#[derive(Default)]
pub struct Mappings(BTreeMap<usize, Mapping>);

struct Mapping {
    inode: u64,
    offset: u64,
    size: usize,
    times: usize,
}

/// Notes that `size` bytes of `file` lie at `start`, several `times` in a row.
pub fn mapped(start: *mut u8, (file, offset): (BorrowedFd<'_>, u64), size: usize, times: usize) {
    let mapping = Mapping {
        inode: rustix::fs::fstat(file).expect("the file is open").st_ino,
        offset,
        size,
        times,
    };
    with(|world| world.mappings.0.insert(start.addr(), mapping));
}

pub fn unmapped(start: *mut u8) {
    with(|world| world.mappings.0.remove(&start.addr()));
}

fn event_of(word: &AtomicU32) -> Event {
    let address = word.as_ptr().addr();
    with(
        |world| match world.mappings.0.range(..=address).next_back() {
            Some((start, it)) if address - start < it.size * it.times => Event::SharedWord {
                file: it.inode,
                offset: it.offset + ((address - start) % it.size) as u64,
            },
            _ => Event::Address(address),
        },
    )
}

pub fn wait(word: &AtomicU32, seen: u32, limit: Duration) {
    scheduler::maybe_preempt();
    if word.load(SeqCst) == seen {
        scheduler::wait(event_of(word), scheduler::now() + limit);
    }
}

pub fn wake(word: &AtomicU32) {
    scheduler::wake_all(event_of(word));
}
