//! linux-stub is killed again and again, under clients that come back.
//!
//! It holds no data back, so every write that it has acknowledged must last, flushed or not.

use std::collections::HashMap;
use std::io::{self, ErrorKind, Read, Write};
use std::ops::Range;
use std::os::unix::net::UnixStream;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};
use std::thread;
use std::time::Duration;

use super::client::{FLUSH, FUA, READ, WRITE, ZEROES, request};
use super::reservations::{LINUX_STUB, kill, reserved, status_with};
use crate::qasd::{noise, start};
use crate::rig::Rig;

/// A client has so many requests in flight, each within a slot of its own. The slots are small, so
/// that a write that reached the disk too late would spoil a newer one.
const SLOTS: usize = 8;
const SLOT: usize = 96_001;
const PART: usize = SLOTS * SLOT;
/// So long without an answer is a hang.
const PATIENCE: Duration = Duration::from_secs(60);

/// A client that knows what its part of the disk must hold.
struct Tenant {
    start: usize,
    random: fastrand::Rng,
    acknowledged: Vec<u8>,
    /// The same with the writes that have had no reply. After a kill, each byte may be either.
    asked: Vec<u8>,
}

impl Tenant {
    fn new(start: usize, image: &[u8]) -> Self {
        Self {
            start,
            random: fastrand::Rng::with_seed(start as u64),
            acknowledged: image[start..][..PART].to_vec(),
            asked: image[start..][..PART].to_vec(),
        }
    }

    /// Works until `is_over`, and connects again whenever it has to. Counts its whole `rounds`.
    fn run(&mut self, rig: &Rig, rounds: &AtomicU32, is_over: impl Fn() -> bool) {
        let mut session = || -> io::Result<()> {
            let socket = &mut connect(rig)?;
            self.take_stock(socket)?;
            while !is_over() {
                self.round(socket)?;
                rounds.fetch_add(1, Relaxed);
            }
            Ok(())
        };
        while let Err(error) = session() {
            assert_ne!(error.kind(), ErrorKind::WouldBlock, "the server hangs");
            assert!(!is_over(), "{error}");
            thread::sleep(Duration::from_millis(1));
        }
    }

    /// Finds out what has become of the writes that had no reply.
    fn take_stock(&mut self, socket: &mut UnixStream) -> io::Result<()> {
        socket.write_all(&request(READ, 0, self.start, PART))?;
        reply(socket)?;
        let found = take(socket, PART)?;
        let is_wrong = |&at: &usize| ![self.acknowledged[at], self.asked[at]].contains(&found[at]);
        assert_eq!((0..PART).find(is_wrong), None, "a byte is lost");
        (self.acknowledged, self.asked) = (found.clone(), found);
        Ok(())
    }

    fn round(&mut self, socket: &mut UnixStream) -> io::Result<()> {
        let mut in_flight = HashMap::new();
        for slot in 0..SLOTS {
            let mut ends = [(); 2].map(|()| slot * SLOT + self.random.usize(..=SLOT));
            ends.sort_unstable();
            let commands = [READ, READ, WRITE, WRITE, WRITE | FUA, ZEROES, FLUSH];
            let (command, range) = (self.random.choice(commands).unwrap(), ends[0]..ends[1]);
            socket.write_all(&self.ask(command, slot as u64, range.clone()))?;
            in_flight.insert(slot as u64, (command, range));
        }
        while !in_flight.is_empty() {
            match in_flight.remove(&reply(socket)?).unwrap() {
                (READ, range) => assert!(take(socket, range.len())? == self.acknowledged[range]),
                (_, range) => self.acknowledged[range.clone()].copy_from_slice(&self.asked[range]),
            }
        }
        Ok(())
    }

    /// The bytes of a request, whose effect is noted.
    fn ask(&mut self, command: u32, cookie: u64, range: Range<usize>) -> Vec<u8> {
        let mut bytes = request(command, cookie, self.start + range.start, range.len());
        match command & !FUA {
            FLUSH => return request(FLUSH, cookie, 0, 0),
            ZEROES => self.asked[range].fill(0),
            WRITE => {
                let data = noise(self.random.u64(..), range.len());
                self.asked[range].copy_from_slice(&data);
                bytes.extend(data);
            }
            _ => {}
        }
        bytes
    }
}

fn connect(rig: &Rig) -> io::Result<UnixStream> {
    let mut socket = UnixStream::connect(rig.path("nbd.sock"))?;
    socket.set_read_timeout(Some(PATIENCE))?;
    socket.set_write_timeout(Some(PATIENCE))?;
    // The client's flags, and the option EXPORT_NAME with no name.
    socket.write_all(b"\0\0\0\x03IHAVEOPT\0\0\0\x01\0\0\0\0")?;
    take(&mut socket, 18 + 10).map(|_| socket)
}

fn take(socket: &mut UnixStream, size: usize) -> io::Result<Vec<u8>> {
    let mut bytes = vec![0; size];
    socket.read_exact(&mut bytes).map(|()| bytes)
}

/// The cookie of the next reply, which must be a success.
fn reply(socket: &mut UnixStream) -> io::Result<u64> {
    let header = take(socket, 16)?;
    assert_eq!(header[..8], *b"\x67\x44\x66\x98\0\0\0\0");
    Ok(u64::from_be_bytes(header[8..].try_into().unwrap()))
}

/// `DROPS_KILLS` says how often.
#[test]
fn clients_that_come_back_lose_no_byte_while_linux_stub_is_killed() {
    let kills = std::env::var("DROPS_KILLS").map_or(3, |kills| kills.parse().unwrap());
    let (rig, up, mut image) = start(&reserved());
    // Their parts meet in the middle of a sector.
    let mut tenants = [0, PART].map(|start| Tenant::new(start, &image));
    let rounds = [const { AtomicU32::new(0) }; 2];

    let killer = || {
        let mut random = fastrand::Rng::with_seed(7);
        let mut status = status_with(&rig, LINUX_STUB, 1);
        for _ in 0..kills {
            thread::sleep(Duration::from_millis(random.u64(..1500)));
            let generation = status["services"][LINUX_STUB]["generation"].as_u64();
            kill(&status, LINUX_STUB);
            status = status_with(&rig, LINUX_STUB, generation.unwrap() as u32 + 1);
            assert_eq!(status["streams"].as_array().unwrap().len(), 1);
            assert_eq!(status["exports"][0]["bandwidth"], 1 << 20);

            rounds.iter().for_each(|count| count.store(0, Relaxed));
            let all_go_on = (0..PATIENCE.as_millis()).any(|_| {
                thread::sleep(Duration::from_millis(1));
                rounds.iter().all(|count| count.load(Relaxed) > 0)
            });
            assert!(all_go_on, "a client is not served again");
        }
    };
    thread::scope(|scope| {
        let killer = &scope.spawn(killer);
        thread::scope(|scope| {
            for (tenant, rounds) in tenants.iter_mut().zip(&rounds) {
                scope.spawn(|| tenant.run(&rig, rounds, || killer.is_finished()));
            }
        });
    });
    up.stop();
    for tenant in tenants {
        image[tenant.start..][..PART].copy_from_slice(&tenant.acknowledged);
    }
    assert!(rig.read("disk.img") == image);
}
