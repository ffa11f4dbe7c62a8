//! The corners of the protocol, and clients that misbehave.

use std::io::Write;
use std::thread;

use super::client::*;
use super::{EXPORT, PLAIN, SIZE};
use crate::qasd::{MODELLED, noise, start};

const ERROR: u64 = 1 << 31;

#[test]
fn a_bad_option_is_turned_down_and_the_handshake_goes_on() {
    let (rig, _up, image) = start(PLAIN);
    let mut client = Client::greeted(&rig);
    client.send(&[0, 0, 0, 1]);
    for (option, reply, text) in [
        (option(5, &[]), ERROR + 1, "lacks"),
        (option(999, &[7; 100_000]), ERROR + 1, "lacks"),
        (option(3, &[0]), ERROR + 3, "no data"),
        (option(7, &[0, 0, 0, 9, 0, 0]), ERROR + 3, "add up"),
        (go("other"), ERROR + 6, "try vm"),
        (go(&"x".repeat(9000)), ERROR + 9, "too long"),
    ] {
        let answer = client.haggle(&option);
        assert!(answer.0 == reply && answer.1.contains(text), "{answer:?}");
    }
    // The older way to choose, with its padding.
    client.send(&option(1, b""));
    assert!(client.take(134).starts_with(&(SIZE as u64).to_be_bytes()));
    assert_eq!(client.read(5, 10), image[5..15]);
}

#[test]
fn a_bad_request_gets_its_error_and_changes_nothing() {
    let second = "[[nbd]]\nname = 'copy'\ndevice = 'disk:/0'\nread_only = true\n";
    let (rig, up, image) = start(&format!("{PLAIN}{second}"));
    let [mut client, mut reader] = ["vm", "copy"].map(|name| Client::to(&rig, name));
    assert_eq!(client.ask(READ, SIZE - 1, 2, &[]), 22);
    assert_eq!(client.ask(READ, usize::MAX, 2, &[]), 22);
    assert_eq!(client.ask(WRITE, SIZE - 1, 300_000, &[1; 300_000]), 28);
    assert_eq!(client.ask(ZEROES, 0, SIZE + 1, &[]), 28);
    assert_eq!(client.ask(WRITE | 4 << 16, 0, 1, &[1]), 22);
    assert_eq!(client.ask(4, 0, 512, &[]), 22);
    assert_eq!(client.ask(WRITE | FUA, 9, 0, &[]), 0);
    assert_eq!(reader.ask(WRITE, 0, 512, &[1; 512]), 1);
    assert_eq!(reader.ask(ZEROES, 0, 512, &[]), 1);
    assert_eq!(reader.ask(FLUSH | FUA, 0, 0, &[]), 0);
    assert!(reader.read(0, SIZE) == image);
    up.stop();
    assert!(client.is_dropped() && !rig.path("nbd.sock").exists());
}

/// Each round has one request for each of some ranges that share sectors but no bytes.
#[test]
fn requests_of_any_size_at_any_byte_are_done_with_many_in_flight() {
    let (rig, up, mut image) = start(PLAIN);
    let (mut client, mut random) = (Client::to(&rig, ""), fastrand::Rng::with_seed(3));
    for round in 0..12 {
        let (mut ranges, mut bytes, mut at) = (Vec::new(), Vec::new(), 0);
        while at < SIZE && ranges.len() < 300 {
            let most = 1 << random.u32(1..=12 + round);
            let range = at..SIZE.min(at + random.usize(1..most));
            let command =
                [READ, READ, READ, WRITE, WRITE, WRITE | FUA, ZEROES, FLUSH][random.usize(..8)];
            let (offset, length) = if command == FLUSH {
                (0, 0)
            } else {
                (at, range.len())
            };
            bytes.extend(request(command, ranges.len() as u64, offset, length));
            if command & !FUA == WRITE {
                random.fill(&mut image[range.clone()]);
                bytes.extend(&image[range.clone()]);
            } else if command == ZEROES {
                image[range.clone()].fill(0);
            }
            at = range.end;
            ranges.push(Some((command, range)));
        }
        let mut sender = client.0.try_clone().unwrap();
        let sending = thread::spawn(move || sender.write_all(&bytes).unwrap());
        for _ in 0..ranges.len() {
            let (error, cookie) = client.reply();
            let (command, range) = ranges[cookie as usize].take().unwrap();
            assert!(error == 0 && (command != READ || client.take(range.len()) == image[range]));
        }
        sending.join().unwrap();
    }
    up.stop();
    assert!(rig.read("disk.img") == image);
}

#[test]
fn connections_that_patch_the_same_sector_lose_none_of_each_others_bytes() {
    let (rig, _up, _) = start(PLAIN);
    let wanted = noise(9, 1024);
    thread::scope(|scope| {
        for first in 0..4 {
            let (mut client, wanted) = (Client::to(&rig, "vm"), &wanted);
            scope.spawn(move || {
                (first..1024)
                    .step_by(4)
                    .for_each(|at| client.write(at, &wanted[at..=at]))
            });
        }
    });
    assert_eq!(Client::to(&rig, "vm").read(0, 1024), wanted);
}

#[test]
fn replies_come_in_the_disks_order_and_all_before_a_disconnect() {
    let (rig, _up, image) = start(&format!("{MODELLED}{EXPORT}"));
    let mut client = Client::to(&rig, "vm");
    let place = |cookie: u64| cookie as usize * 7 % 32 * (SIZE / 32);
    let reads = (0..32).flat_map(|cookie| request(READ, cookie, place(cookie), 512));
    client.send(&Vec::from_iter(reads.chain(request(DISCONNECT, 0, 0, 0))));
    let take_one = |_| {
        let (_, cookie) = client.reply();
        assert!(image[place(cookie)..].starts_with(&client.take(512)));
        cookie
    };
    assert!(!Vec::from_iter((0..32).map(take_one)).is_sorted());
    assert!(client.is_dropped());
}

#[test]
fn a_failing_disk_gives_errors_and_never_wrong_data() {
    let (rig, _up, image) = start(PLAIN);
    let mut client = Client::to(&rig, "vm");
    let file = std::fs::File::options()
        .write(true)
        .open(rig.path("disk.img"));
    file.unwrap().set_len(4 << 20).unwrap();
    assert_eq!(client.ask(READ, 5 << 20, 512, &[]), 5);
    assert_eq!(client.ask(READ, 5 << 20, 9 << 20, &[]), 5);
    assert_eq!(client.ask(WRITE, (5 << 20) + 1, 1, &[1]), 5);
    assert_eq!(client.read(0, 512), image[..512]);

    // Once a reply has begun, only a disconnect can tell of an error.
    client.send(&request(READ, 1, 0, 8 << 20));
    let mut all = Vec::new();
    std::io::Read::read_to_end(&mut client.0, &mut all).unwrap();
    assert!(all.len() <= 16 + (4 << 20) && image.starts_with(all.get(16..).unwrap_or_default()));
}

#[test]
fn a_client_that_stalls_or_breaks_the_rules_costs_only_its_own_connection() {
    let (rig, up, image) = start(&format!("{PLAIN}bandwidth = '64 KiB/s'\n"));
    let mut silent: Vec<_> = (0..150).map(|_| Client::greeted(&rig)).collect();
    assert!(silent[0].is_dropped());
    let mut deaf = Client::to(&rig, "vm");
    for _ in 0..8 {
        deaf.send(&[request(READ, 0, 4096, 1 << 20), request(ZEROES, 0, 1, 1)].concat());
    }
    let mut mute = Client::to(&rig, "vm");
    mute.send(&[request(WRITE, 0, 0, 1 << 20), vec![1; 5000]].concat());
    for nonsense in [vec![b'?'; 28], request(WRITE, 0, 0, 33 << 20)] {
        let mut client = Client::to(&rig, "vm");
        client.send(&nonsense);
        assert!(client.is_dropped());
    }
    let mut stranger = Client::greeted(&rig);
    stranger.send(b"GET / HTTP/1.1\r\n\r\n");
    assert!(stranger.is_dropped());

    let mut client = Client::to(&rig, "vm");
    client.write(7, b"patch");
    assert_eq!(client.read(7, 5), b"patch");
    assert!(client.read(512, SIZE - 512) == image[512..]);
    up.stop();
}

#[test]
fn damaged_sessions_never_end_the_server_or_change_a_read_only_disk() {
    let (rig, up, image) = start(&format!("{PLAIN}read_only = true\n"));
    let session = [
        vec![0, 0, 0, 3],
        option(3, &[]),
        go("vm"),
        request(READ, 1, 100, 5000),
        request(WRITE, 2, 0, 4),
        vec![9; 4],
        request(ZEROES, 3, 512, 512),
        request(FLUSH, 4, 0, 0),
    ];
    let mut random = fastrand::Rng::with_seed(4);
    for _ in 0..200 {
        let mut bytes = session.concat();
        for _ in 0..random.u8(1..4) {
            let at = random.usize(..bytes.len());
            bytes[at] = [0, 1, 255, random.u8(..)][random.usize(..4)];
        }
        let mut client = Client::greeted(&rig);
        _ = client.0.write_all(&bytes);
        _ = client.0.shutdown(std::net::Shutdown::Write);
        let end = std::io::copy(&mut client.0, &mut std::io::sink());
        assert!(
            end.is_ok() || end.is_err_and(|it| it.kind() == std::io::ErrorKind::ConnectionReset)
        );
    }
    assert_eq!(rig.json("status")["services"][1]["generation"], 1);
    up.stop();
    assert!(rig.read("disk.img") == image);
}
