//! A small service and its clients, over the Linux back end.

use std::io::{Read, Write};
use std::os::unix::net::{UnixListener, UnixStream};
use std::sync::mpsc::{Receiver, Sender, channel};
use std::sync::{Arc, Barrier, Mutex};

use platform::*;

struct Notes {
    text: Mutex<Vec<u8>>,
    memory: Arc<Memory>,
    meeting: Barrier,
    closed: Sender<()>,
}

struct Open(Caller, Sender<()>);

impl Drop for Open {
    fn drop(&mut self) {
        _ = self.1.send(());
    }
}

impl Scheme for Notes {
    type Open = Open;

    fn open(&self, caller: Caller, path: &str, _: OpenFlags, _: u16) -> Result<Open> {
        (path == "a")
            .then(|| Open(caller, self.closed.clone()))
            .ok_or(Errno::NOT_FOUND)
    }

    fn stat(&self, open: &Open) -> Result<Stat> {
        Ok(Stat {
            uid: open.0.uid,
            inode: open.0.pid.into(),
            ..Stat::default()
        })
    }

    fn path(&self, _: &Open) -> Result<String> {
        Ok("a".into())
    }

    fn read(&self, _: &Open, offset: u64, mut buffer: &mut [u8]) -> Result<usize> {
        Ok(buffer.write(&self.text.lock().unwrap()[offset as usize..])?)
    }

    fn write(&self, _: Caller, _: &Open, _: u64, data: &[u8]) -> Result<usize> {
        Ok(self.text.lock().unwrap().write(data)?)
    }

    fn sync(&self, _: &Open) -> Result<()> {
        self.meeting.wait();
        Ok(())
    }

    fn call(&self, _: &Open, request: &[u8]) -> Result<Vec<u8>> {
        message::encode(&"x".repeat(message::decode(request)?))
    }

    fn map(&self, _: &Open, _: u64, _: usize, _: bool) -> Result<Mapping> {
        Ok(Mapping::of(&self.memory))
    }
}

const MEETING: usize = 40;

fn serve(
    namespace: &Namespace,
    name: &str,
    memory: &Arc<Memory>,
) -> Result<(Server, Receiver<()>)> {
    let (closed, closes) = channel();
    let notes = Notes {
        text: Mutex::default(),
        memory: Arc::clone(memory),
        meeting: Barrier::new(MEETING),
        closed,
    };
    Ok((namespace.serve(name, Arc::new(notes))?, closes))
}

struct System {
    namespace: Namespace,
    memory: Arc<Memory>,
    closes: Receiver<()>,
    _server: Server,
    folder: tempfile::TempDir,
}

impl System {
    fn new() -> Self {
        let folder = tempfile::tempdir().unwrap();
        let namespace = Namespace::at(folder.path());
        let memory = Arc::new(Memory::new(PAGE).unwrap());
        let (_server, closes) = serve(&namespace, "notes", &memory).unwrap();
        Self {
            namespace,
            memory,
            closes,
            _server,
            folder,
        }
    }

    fn open(&self, path: &str) -> Result<Handle> {
        self.namespace.open(path, OpenFlags::READ)
    }
}

#[test]
fn both_spellings_reach_the_service_which_learns_who_calls() {
    let system = System::new();
    for path in ["notes:/a", "notes:a", "/scheme/notes/a"] {
        let stat = system.open(path).unwrap().stat().unwrap();
        assert_eq!(
            (stat.uid, stat.inode),
            (process::uid(), std::process::id().into())
        );
    }
    assert_eq!(system.open("notes:/b").err(), Some(Errno::NOT_FOUND));
    assert_eq!(system.open("other:/a").err(), Some(Errno::NOT_RUNNING));
    assert_eq!(system.open("../notes:/a").err(), Some(Errno::INVALID));
}

#[test]
fn transfers_may_be_longer_than_a_message() {
    let system = System::new();
    let handle = system.open("notes:/a").unwrap();
    let data: Vec<u8> = (0..3 * message::LIMIT + 5)
        .map(|at| (at % 251) as u8)
        .collect();
    handle.write_at(0, &data).unwrap();
    let mut back = vec![0; data.len() + 100];
    assert_eq!(handle.read_at(0, &mut back), Ok(data.len()));
    assert!(back.starts_with(&data));
}

#[test]
fn a_reply_that_does_not_fit_is_an_error_and_the_handle_goes_on() {
    let system = System::new();
    let handle = system.open("notes:/a").unwrap();
    assert_eq!(handle.ask::<String>(&PAGE), Err(Errno::MESSAGE_SIZE));
    assert_eq!(handle.ask(&3_usize), Ok(String::from("xxx")));
}

#[test]
fn blocked_calls_hold_up_no_other() {
    let system = System::new();
    let meet = |handle: Handle| std::thread::spawn(move || handle.sync());
    let calls: Vec<_> = (0..MEETING)
        .map(|_| meet(system.open("notes:/a").unwrap()))
        .collect();
    assert!(calls.into_iter().all(|call| call.join().unwrap().is_ok()));
}

#[test]
fn memory_is_passed_on_without_a_copy_and_reads_on_across_its_end() {
    let system = System::new();
    let owner = system.open("notes:/a").unwrap();
    assert_eq!(owner.map(0, 2 * PAGE).err(), Some(Errno::INVALID));
    let middle = Arc::new(owner.map(0, PAGE).unwrap());
    let _middle = serve(&system.namespace, "middle", &middle).unwrap();
    let ring = system
        .open("middle:/a")
        .unwrap()
        .map_twice(0, PAGE)
        .unwrap();

    ring.span(PAGE - 2..PAGE + 2).unwrap().copy_from(b"wrap");
    let mut seen = [0; PAGE];
    system.memory.whole().copy_to(&mut seen);
    assert_eq!([&seen[PAGE - 2..], &seen[..2]], [b"wr", b"ap"]);
}

#[test]
fn nonsense_costs_only_its_own_connection_and_closing_drops_the_state() {
    let system = System::new();
    let handle = system.open("notes:/a").unwrap();
    let nonsense: [&[u8]; 3] = [&[0xff; 64], &[1, 0, 0, 0, 0, 0, 0, 0, 99], &[1]];
    let _others = nonsense.map(|bytes| {
        let mut socket = UnixStream::connect(system.folder.path().join("notes")).unwrap();
        socket.write_all(bytes).unwrap();
        socket
    });
    assert!(handle.stat().is_ok());
    drop(handle);
    assert_eq!(system.closes.recv(), Ok(()));
}

#[test]
fn a_live_name_is_refused_and_a_dead_one_taken_over() {
    let system = System::new();
    let again = |name| serve(&system.namespace, name, &system.memory).err();
    assert_eq!(again("notes"), Some(Errno::EXISTS));
    drop(UnixListener::bind(system.folder.path().join("dead")).unwrap());
    assert_eq!(again("dead"), None);
}

#[test]
fn the_folder_may_have_a_longer_path_than_a_socket() {
    let system = System::new();
    let deep = Namespace::at(system.folder.path().join("x".repeat(200)));
    let _server = serve(&deep, "notes", &system.memory).unwrap();
    assert!(deep.open("notes:/a", OpenFlags::READ).is_ok());
}

#[test]
fn whoever_locks_the_folder_cannot_keep_a_service_from_starting() {
    let folder = tempfile::tempdir().unwrap();
    let held = std::fs::File::open(folder.path()).unwrap();
    held.lock().unwrap();
    let (namespace, (started, start)) = (Namespace::at(folder.path()), channel());
    std::thread::spawn(move || {
        let memory = Arc::new(Memory::new(PAGE).unwrap());
        started.send(serve(&namespace, "notes", &memory).err())
    });
    let patience = std::time::Duration::from_secs(30);
    assert_eq!(start.recv_timeout(patience), Ok(None));
}

#[test]
fn a_service_is_asked_only_for_whole_pages_whatever_the_client_sends() {
    let system = System::new();
    let mut socket = UnixStream::connect(system.folder.path().join("notes")).unwrap();
    let mut ask = |head: Vec<u8>| {
        let lengths = [head.len() as u32, 0].map(u32::to_le_bytes);
        socket.write_all(lengths.as_flattened()).unwrap();
        socket.write_all(&head).unwrap();
        let mut lengths = [0; 8];
        socket.read_exact(&mut lengths).unwrap();
        let mut reply = vec![0; lengths[0].into()];
        socket.read_exact(&mut reply).unwrap();
        message::decode::<Result<()>>(&reply).unwrap()
    };
    let (open, map) = (0_u8, 7_u8);
    let request = message::encode(&(open, "a", OpenFlags::READ, 0_u16));
    assert_eq!(ask(request.unwrap()), Ok(()));
    let outcomes = [(0, 0), (0, 1), (1, PAGE), (0, PAGE)]
        .map(|range: (u64, usize)| ask(message::encode(&(map, range)).unwrap()).is_ok());
    assert_eq!(outcomes, [false, false, false, true]);
}
