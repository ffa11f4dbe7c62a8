//! The simulation itself: its scheduler, its kills and its power cuts.

use std::cell::RefCell;
use std::collections::BTreeSet;
use std::rc::Rc;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use platform::sim::{self, Process};
use platform::{
    Access, Caching, Caller, Errno, Mapping, Memory, Namespace, OpenFlags, PAGE, RawDisk, Result,
    Scheme, Stat, clock, futex, lock, process,
};
use units::Bytes;

const HOUR: Duration = Duration::from_secs(3600);

fn sleep(time: Duration) {
    clock::sleep_until(clock::now() + time);
}

#[test]
fn a_seed_decides_the_order_of_threads_and_a_lock_holds_across_a_sleep() {
    let order = |seed| {
        sim::run(seed, HOUR, || {
            let log = Rc::new(Mutex::new(Vec::new()));
            let threads = [0, 1, 2].map(|number| {
                let log = Rc::clone(&log);
                sim::spawn(move || {
                    let mut log = lock(&log);
                    log.push(number);
                    sleep(Duration::from_secs(60));
                    log.push(number);
                })
            });
            threads.into_iter().for_each(sim::Thread::join);
            (lock(&log).clone(), sim::fingerprint())
        })
    };
    assert!((0..20).all(|seed| order(seed) == order(seed)));
    let orders = BTreeSet::from_iter((0..100).map(|seed| order(seed).0));
    assert_eq!(orders.len(), 6, "{orders:?}");
}

#[test]
#[should_panic(expected = "has not ended")]
fn a_deadlock_fails_the_run() {
    sim::run(1, HOUR, || {
        let mutex = Mutex::new(());
        let _both = (lock(&mutex), lock(&mutex));
    });
}

#[test]
#[should_panic(expected = "in another process")]
fn any_threads_panic_fails_the_run() {
    sim::run(1, HOUR, || {
        Process::start("faulty", || panic!("in another process")).wait_until_ended();
    });
}

/// Lends a page, and tells a caller who it is.
struct Board(Arc<Memory>);

impl Scheme for Board {
    type Open = Caller;

    fn open(&self, caller: Caller, _: &str, _: OpenFlags, _: u16) -> Result<Caller> {
        Ok(caller)
    }

    fn stat(&self, caller: &Caller) -> Result<Stat> {
        let uid = caller.uid;
        Ok(Stat {
            uid,
            ..Stat::default()
        })
    }

    fn path(&self, _: &Caller) -> Result<String> {
        Ok(String::new())
    }

    fn map(&self, _: &Caller, _: u64, _: usize, _: bool) -> Result<Mapping> {
        Ok(Mapping::of(&self.0))
    }
}

/// Raises the page's first word to its generation after a minute.
fn serve_board() {
    let page = Arc::new(Memory::new(PAGE).unwrap());
    let board = Arc::new(Board(Arc::clone(&page)));
    let _server = Namespace::at("sim").serve("board", board).unwrap();
    process::announce_ready();
    sleep(Duration::from_secs(60));
    let generation = process::About::this_process("board").generation;
    page.words()[0].store(generation, SeqCst);
    futex::wake(&page.words()[0]);
    process::wait_for_stop();
}

#[test]
fn a_killed_service_leaves_stale_handles_and_its_successor_shares_memory_again() {
    sim::run(1, HOUR, || {
        let open = || Namespace::at("sim").open("board:/", OpenFlags::READ);
        let first = Process::start("board", serve_board);
        assert!(first.wait_until_ready());
        let stale = open().unwrap();
        first.kill();
        assert_eq!(stale.stat(), Err(Errno::STALE));
        assert_eq!(open().err(), Some(Errno::NOT_RUNNING));

        let second = first.restart(serve_board);
        assert!(second.wait_until_ready());
        let client = Process::start_as(7, "client", move || {
            let handle = open().unwrap();
            let page = handle.map(0, PAGE).unwrap();
            futex::wait(&page.words()[0], 0, 2 * HOUR);
            assert_eq!(page.words()[0].load(SeqCst), 2);
            assert_eq!(handle.stat().unwrap().uid, 7);
        });
        client.wait_until_ended();
        second.request_stop();
        second.wait_until_ended();
    });
}

#[test]
fn a_kill_runs_no_destructor() {
    sim::run(1, HOUR, || {
        let cell = Rc::new(RefCell::new(()));
        let borrowed = Rc::clone(&cell);
        let holder = Process::start("holder", move || {
            let _borrow = borrowed.borrow_mut();
            process::announce_ready();
            process::wait_for_stop();
        });
        assert!(holder.wait_until_ready());
        holder.kill();
        assert!(!holder.is_alive() && cell.try_borrow().is_err());
    });
}

#[test]
fn a_power_cut_frees_the_disk_and_leaves_each_sector_as_it_was_at_or_after_the_last_flush() {
    let mut seen = BTreeSet::new();
    for seed in 0..20 {
        let image = tempfile::NamedTempFile::new().unwrap();
        image.as_file().set_len(PAGE as u64).unwrap();
        let path = image.path().to_owned();
        let open = move || RawDisk::open(&path, Access::Exclusive, Caching::Allow);
        sim::run(seed, HOUR, move || {
            let open_too = open.clone();
            let writer = Process::start("writer", move || {
                let (disk, page) = (open_too().unwrap(), Memory::new(PAGE).unwrap());
                for version in 1..=4 {
                    page.whole().copy_from(&[version; PAGE]);
                    disk.write(Bytes::ZERO, page.whole()).unwrap();
                    if version == 2 {
                        disk.flush().unwrap();
                    }
                }
                process::announce_ready();
                process::wait_for_stop();
            });
            assert!(writer.wait_until_ready() && open().is_err());
            sim::power_cut();
            assert!(open().is_ok());
        });
        let content = std::fs::read(image.path()).unwrap();
        seen.extend(content.chunks(512).map(<[u8]>::to_vec));
    }
    assert_eq!(seen, [2, 3, 4].map(|version| vec![version; 512]).into());
}
