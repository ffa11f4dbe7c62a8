//! The Redox back end of `platform`, tried with a small service of our own.

use std::os::unix::process::CommandExt;
use std::process::Child;
use std::sync::atomic::{AtomicU32, Ordering::SeqCst};
use std::sync::{Arc, Barrier, mpsc};
use std::time::Duration;
use std::{fs, thread};

use platform::*;

use crate::{programs, say};

const MEETING: usize = 20;
const ROUNDS: u32 = 500;

/// Lends its memory, says which paths it can read, and lets `MEETING` clients meet in `sync`.
struct Lender {
    memory: Arc<Memory>,
    meeting: Barrier,
}

impl Scheme for Lender {
    type Open = ();

    fn open(&self, _: Caller, _: &str, _: OpenFlags, _: u16) -> Result<()> {
        Ok(())
    }

    fn stat(&self, (): &()) -> Result<Stat> {
        Ok(Stat::default())
    }

    fn path(&self, (): &()) -> Result<String> {
        Ok(String::new())
    }

    fn sync(&self, (): &()) -> Result<()> {
        self.meeting.wait();
        Ok(())
    }

    /// Never returns.
    fn set_size(&self, _: Caller, (): &(), _: u64) -> Result<()> {
        loop {
            thread::park();
        }
    }

    fn call(&self, (): &(), request: &[u8]) -> Result<Vec<u8>> {
        let paths: Vec<String> = message::decode(request)?;
        let reachable = paths.iter().filter(|path| fs::File::open(path).is_ok());
        message::encode(&reachable.collect::<Vec<_>>())
    }

    fn map(&self, (): &(), _: u64, _: usize, _: bool) -> Result<Mapping> {
        Ok(Mapping::of(&self.memory))
    }
}

fn namespace() -> Namespace {
    Namespace::at("guest-test")
}

fn open(scheme: &str) -> Result<Handle> {
    namespace().open(&format!("{scheme}:/"), OpenFlags::READ)
}

fn lend(scheme: &str, memory: &Arc<Memory>) -> Result<Server> {
    let lender = Lender {
        memory: Arc::clone(memory),
        meeting: Barrier::new(MEETING),
    };
    namespace().serve(scheme, Arc::new(lender))
}

fn wait_until(word: &AtomicU32, wanted: impl Fn(u32) -> bool) {
    // So long that a lost wake-up fails the check.
    const LIMIT: Duration = Duration::from_secs(3600);
    while let Some(seen) = Some(word.load(SeqCst)).filter(|&seen| !wanted(seen)) {
        futex::wait(word, seen, LIMIT);
    }
}

/// Owns a page, and makes its first word even whenever it is odd.
pub fn be_owner() {
    process::begin_service("owner");
    let memory = Arc::new(Memory::new(PAGE).unwrap());
    let _server = lend("owner", &memory).unwrap();
    process::raise_priority();
    assert!(process::About::this_process("").warnings.is_empty());
    process::drop_rights(&["null"]).unwrap();
    process::announce_ready();
    let word = &memory.words()[0];
    loop {
        wait_until(word, |count| count % 2 == 1);
        word.fetch_add(1, SeqCst);
        futex::wake(word);
    }
}

/// Passes the owner's page on.
pub fn be_middle() {
    process::begin_service("middle");
    let memory = Arc::new(open("owner").unwrap().map(0, PAGE).unwrap());
    let _server = lend("middle", &memory).unwrap();
    process::drop_rights(&["owner"]).unwrap();
    process::announce_ready();
    process::wait_for_stop();
}

/// Offers a scheme and ends. Withdrawing it makes a request, for which a thread is started.
pub fn be_brief() {
    process::begin_service("brief");
    let _server = lend("brief", &Arc::new(Memory::new(PAGE).unwrap())).unwrap();
    thread::sleep(Duration::from_millis(20));
}

/// A process in one of the roles above, which is killed at the end.
struct Role(Child);

impl Role {
    fn start(name: &str) -> Self {
        Self(programs::start(&mut programs::this(name)))
    }
}

impl Drop for Role {
    fn drop(&mut self) {
        _ = self.0.kill();
        self.0.wait().unwrap();
    }
}

fn time_each(what: &str, mut step: impl FnMut()) {
    let start = clock::now();
    (0..ROUNDS).for_each(|_| step());
    say!("{what} takes {:.0?}", (clock::now() - start) / ROUNDS);
}

pub fn the_clock_never_steps_back() {
    let readings: Vec<_> = (0..50_000).map(|_| clock::now()).collect();
    assert!(readings.is_sorted() && readings.first() < readings.last());
}

pub fn memory_and_futexes_span_three_processes() {
    let _owner = Role::start("backend::be_owner");
    let _middle = Role::start("backend::be_middle");
    let ring = open("middle").unwrap().map_twice(0, PAGE).unwrap();
    let (word, twin) = (&ring.words()[0], &ring.words()[PAGE / 4]);
    time_each("a futex round trip", || {
        word.fetch_add(1, SeqCst);
        futex::wake(word);
        wait_until(twin, |count| count % 2 == 0);
    });
    assert_eq!(twin.load(SeqCst), 2 * ROUNDS);
}

pub fn blocked_calls_hold_up_no_other() {
    let _owner = Role::start("backend::be_owner");
    thread::scope(|scope| {
        for _ in 0..MEETING {
            scope.spawn(|| open("owner").unwrap().sync().unwrap());
        }
    });
    let (owner, nothing) = (open("owner").unwrap(), Vec::<String>::new());
    time_each("a scheme call", || {
        assert_eq!(owner.ask(&nothing).as_ref(), Ok(&nothing));
    });
}

/// Makes more endless calls on one handle than a user may, and sees the rest refused.
pub fn be_greedy() {
    const ALLOWED: usize = 256;
    const FURTHER: usize = 10;
    let (handle, (sender, outcomes)) = (Arc::new(open("owner").unwrap()), mpsc::channel());
    for _ in 0..ALLOWED + FURTHER {
        let (handle, sender) = (Arc::clone(&handle), sender.clone());
        thread::spawn(move || sender.send(handle.set_size(0)));
    }
    let refusals = Vec::from_iter(outcomes.iter().take(FURTHER));
    assert_eq!(refusals, [Err(Errno(libc::EAGAIN)); FURTHER]);
}

pub fn one_user_cannot_take_all_of_a_services_threads() {
    let _owner = Role::start("backend::be_owner");
    let mut greedy = programs::this("backend::be_greedy");
    assert!(greedy.uid(1000).status().unwrap().success());
    assert!(open("owner").unwrap().stat().is_ok());
}

pub fn a_service_gives_up_its_rights() {
    std::env::set_current_dir("/").unwrap();
    let paths = [
        "/usr/bin/guest-test",
        "usr/bin/guest-test",
        "/scheme/sys/uname",
        "/scheme/null",
    ];
    assert!(paths.iter().all(|path| fs::File::open(path).is_ok()));
    let _owner = Role::start("backend::be_owner");
    let reachable: Vec<String> = open("owner").unwrap().ask(&&paths[..]).unwrap();
    assert_eq!(reachable, ["/scheme/null"]);
}

pub fn a_service_ends_while_it_starts_a_thread() {
    for _ in 0..10 {
        let mut brief = programs::this("backend::be_brief").spawn().unwrap();
        let status = programs::wait_within(&mut brief, Duration::from_secs(20));
        assert!(status.unwrap().success());
    }
}

pub fn a_dead_service_is_told_and_replaced() {
    let owner = Role::start("backend::be_owner");
    let handle = open("owner").unwrap();
    let memory = Arc::new(Memory::new(PAGE).unwrap());
    assert_eq!(lend("owner", &memory).err(), Some(Errno::EXISTS));
    drop(owner);
    assert_eq!(handle.stat(), Err(Errno::STALE));
    assert_eq!(open("owner").err(), Some(Errno::NOT_RUNNING));
    let _owner = Role::start("backend::be_owner");
    assert!(open("owner").is_ok());
}

pub fn a_killed_service_leaves_no_client_waiting() {
    let owner = Role::start("backend::be_owner");
    thread::scope(|scope| {
        for _ in 1..MEETING {
            let handle = open("owner").unwrap();
            scope.spawn(move || assert_eq!(handle.sync(), Err(Errno::STALE)));
        }
        thread::sleep(Duration::from_millis(500));
        drop(owner);
    });
}

pub fn a_confined_service_finds_a_restarted_one() {
    let owner = Role::start("backend::be_owner");
    let _middle = Role::start("backend::be_middle");
    let all = fs::read_dir("/scheme").unwrap().flatten();
    let paths: Vec<_> = all.map(|entry| entry.path()).collect();
    let owners = paths.iter().filter_map(|path| path.to_str());
    let owners: Vec<_> = owners.filter(|path| path.contains("/owner-")).collect();
    let reachable = || open("middle").unwrap().ask::<Vec<String>>(&owners).unwrap();
    drop(owner);
    assert!(reachable().is_empty());
    let _owner = Role::start("backend::be_owner");
    assert_eq!(reachable().len(), 1);
}
