//! The ring under loom, which tries every interleaving and every value that a weak memory allows.
//!
//! Sleeps here have no time limit, so a lost wake-up shows as a deadlock. The packets are cells
//! that loom watches for races.

use std::sync::Arc;

use loom::cell::UnsafeCell;
use loom::sync::atomic::{AtomicU32, fence};
use loom::sync::{Condvar, Mutex};

use super::*;

const ENTRIES: u32 = 2;
const FOR_EVER: Duration = Duration::MAX;

struct Shared {
    words: Vec<AtomicU32>,
    packets: [UnsafeCell<u32>; ENTRIES as usize],
    /// The kernel's queue of sleepers, for each end's bell.
    sleepers: [(Mutex<()>, Condvar); 2],
}

impl Words for Arc<Shared> {
    fn load(&self, word: usize, order: Ordering) -> u32 {
        self.words[word].load(order)
    }

    fn store(&self, word: usize, value: u32, order: Ordering) {
        self.words[word].store(value, order);
    }

    fn fence(&self) {
        fence(SeqCst);
    }

    fn wait(&self, word: usize, seen: u32, _: Duration) {
        let (lock, sleepers) = &self.sleepers[word / CONSUMER];
        let guard = lock.lock().unwrap();
        if self.load(word, Relaxed) == seen {
            drop(sleepers.wait(guard));
        }
    }

    fn wake(&self, word: usize) {
        let (lock, sleepers) = &self.sleepers[word / CONSUMER];
        let _guard = lock.lock().unwrap();
        sleepers.notify_all();
    }
}

type Memory = Arc<Shared>;

fn explore(
    produce: impl Fn(Producer<Memory>, &Shared) + Copy + Send + Sync + 'static,
    consume: impl Fn(Consumer<Memory>, &Shared) + Send + Sync + 'static,
) {
    let mut model = loom::model::Builder::new();
    model.preemption_bound = Some(3);
    model.check(move || {
        #[allow(clippy::arc_with_non_send_sync)] // Loom's threads are not the system's.
        let shared = Arc::new(Shared {
            words: (0..HEADER + 2 * ENTRIES as usize)
                .map(|_| AtomicU32::new(0))
                .collect(),
            packets: Default::default(),
            sleepers: Default::default(),
        });
        let other = shared.clone();
        let thread =
            loom::thread::spawn(move || produce(Producer::new(other.clone(), ENTRIES), &other));
        consume(Consumer::new(shared.clone(), ENTRIES), &shared);
        thread.join().unwrap();
    });
}

fn send(producer: &mut Producer<Memory>, shared: &Shared, number: u32) {
    while producer.wait(1, FOR_EVER).unwrap() < 1 {}
    shared.packets[producer.slot(0).unwrap()].with_mut(|_| ());
    producer.push([number, !number]).unwrap();
}

fn receive(consumer: &mut Consumer<Memory>, shared: &Shared, number: u32) {
    while consumer.wait(1, FOR_EVER).unwrap() < 1 {}
    assert_eq!(consumer.peek(0), Ok([number, !number]));
    shared.packets[consumer.slot(0).unwrap()].with(|_| ());
    consumer.pop(1).unwrap();
}

#[test]
fn packets_arrive_whole_and_in_order_across_the_end_of_the_ring() {
    explore(
        |mut producer, shared| {
            (0..=ENTRIES).for_each(|number| send(&mut producer, shared, number));
            // Closing would ring the bell, and hide a wake-up that was lost.
            while producer.wait(ENTRIES, FOR_EVER).unwrap() < ENTRIES {}
        },
        |mut consumer, shared| {
            (0..=ENTRIES).for_each(|number| receive(&mut consumer, shared, number))
        },
    );
}

#[test]
fn a_sleeper_wakes_when_all_that_it_waits_for_has_come() {
    explore(
        |mut producer, shared| {
            (0..ENTRIES).for_each(|number| send(&mut producer, shared, number));
            while producer.wait(1, FOR_EVER).unwrap() < 1 {}
        },
        |mut consumer, shared| {
            while consumer.wait(ENTRIES, FOR_EVER).unwrap() < ENTRIES {}
            receive(&mut consumer, shared, 0);
        },
    );
}

#[test]
fn closing_wakes_a_sleeper_and_loses_nothing_sent_before() {
    explore(
        |mut producer, shared| send(&mut producer, shared, 7),
        |mut consumer, shared| {
            receive(&mut consumer, shared, 7);
            while consumer.wait(1, FOR_EVER) == Ok(0) {}
            assert_eq!(consumer.wait(1, FOR_EVER), Err(Error::Closed));
        },
    );
}
