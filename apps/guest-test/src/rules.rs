//! `[[reserve]]` rules, which give streams to programs that know only `std::fs`.

use std::fs::{self, File};
use std::io::{Read, Write};
use std::os::unix::fs::FileExt;
use std::thread::{self, sleep};
use std::time::{Duration, Instant};

use serde_json::Value;

use crate::data::{leave, noise};
use crate::programs::{System, json, run, this};
use crate::say;

const FILM: &str = "/cameras/film";
const TAKE: &str = "/cameras/take";
/// These make the rule's 512 KiB/s, for 20 s.
const CALL: usize = 64 << 10;
const INTERVAL: Duration = Duration::from_millis(125);
const CALLS: u32 = 160;
/// The recorder begins with so many calls at once, which takes the disk more than a period. At its rate
/// alone, best effort would do all of its requests before their period.
const BACKLOG: u32 = 768;

const GREEDY_READERS: u64 = 12;
const LARGE_FILE: usize = 24 << 20;

fn content(path: &str) -> Vec<u8> {
    let calls = backlog(path) + CALLS;
    noise(u64::from(path == FILM), CALL * calls as usize)
}

fn backlog(path: &str) -> u32 {
    if path == TAKE { BACKLOG } else { 0 }
}

/// Makes a `call` for each part of the file's content at the rule's rate, and reports the longest.
fn at_the_rules_rate(role: &str, path: &str, mut call: impl FnMut(&[u8])) {
    let (data, begin) = (content(path), Instant::now());
    let timed = (0_u32..).zip(data.chunks(CALL)).map(|(number, part)| {
        let due = INTERVAL * number.saturating_sub(backlog(path));
        sleep(due.saturating_sub(begin.elapsed()));
        let start = Instant::now();
        call(part);
        (start.elapsed(), start - begin)
    });
    let calls = Vec::from_iter(timed);
    let (longest, at) = calls.iter().max().unwrap();
    let (settled, _) = calls[calls.len() - CALLS as usize / 2..]
        .iter()
        .max()
        .unwrap();
    say!(
        "the {role}'s longest call took {longest:.1?} at {at:.1?}, and {settled:.1?} in the second half"
    );
}

pub fn be_recorder() {
    let mut file = File::create(format!("dropsfs:{TAKE}")).unwrap();
    at_the_rules_rate("recorder", TAKE, |part| file.write_all(part).unwrap());
    file.sync_all().unwrap();
}

pub fn be_player() {
    let (mut file, mut found) = (
        File::open(format!("dropsfs:{FILM}")).unwrap(),
        vec![0; CALL],
    );
    at_the_rules_rate("player", FILM, |part| {
        file.read_exact(&mut found).unwrap();
        assert!(found == part);
    });
    assert_eq!(file.read(&mut found).unwrap(), 0);
}

pub fn be_greedy_readers() {
    let (expected, end) = (&noise(2, LARGE_FILE), Instant::now() + INTERVAL * CALLS);
    let read = move |seed| {
        let (file, mut found) = (File::open("dropsfs:/large").unwrap(), vec![0; CALL]);
        let (mut random, mut reads) = (fastrand::Rng::with_seed(seed), 0);
        while Instant::now() < end {
            let offset = random.usize(..expected.len() - CALL);
            file.read_exact_at(&mut found, offset as u64).unwrap();
            assert!(found == expected[offset..][..CALL]);
            reads += 1;
            // Redox would let the readers starve the others of the processor.
            thread::yield_now();
        }
        reads
    };
    let reads: u64 = thread::scope(|scope| {
        let start = |seed| scope.spawn(move || read(seed));
        let readers = Vec::from_iter((0..GREEDY_READERS).map(start));
        readers.into_iter().map(|it| it.join().unwrap()).sum()
    });
    say!("the greedy readers made {reads} reads meanwhile");
    assert!(reads > GREEDY_READERS);
}

/// The one in `list` that has this `direction`.
fn only<'a>(list: &'a Value, direction: &str) -> &'a Value {
    let all = list.as_array().unwrap().iter();
    match Vec::from_iter(all.filter(|it| it["direction"] == direction))[..] {
        [only] => only,
        _ => panic!("there is not exactly one that does {direction}: {list}"),
    }
}

pub fn plain_programs_record_and_play_under_a_rule() {
    let system = System::up("/etc/drops/reserved.toml");
    fs::write("dropsfs:/large", noise(2, LARGE_FILE)).unwrap();
    // Written under the rule, it would leave a reservation behind for a while.
    fs::write("dropsfs:/unreserved", content(FILM)).unwrap();
    fs::create_dir("dropsfs:/cameras").unwrap();
    fs::rename("dropsfs:/unreserved", format!("dropsfs:{FILM}")).unwrap();
    File::open("dropsfs:/large").unwrap().sync_all().unwrap();

    let roles = ["be_greedy_readers", "be_recorder", "be_player"];
    let programs = roles.map(|role| this(&format!("rules::{role}")).spawn());
    sleep(INTERVAL * CALLS * 3 / 4);
    let status = json(&run("drops status --json"));
    let outcomes = programs.map(|it| it.unwrap().wait().unwrap());
    let recorded = fs::read(format!("dropsfs:{TAKE}")).unwrap();
    // Before any verdict, since later checks need the disk.
    system.stop();

    assert!(outcomes.iter().all(|it| it.success()), "{outcomes:?}");
    assert!(recorded == content(TAKE));
    for (path, direction) in [(TAKE, "write"), (FILM, "read")] {
        let file = only(&status["rules"]["files"], direction);
        assert!(
            file["path"] == path && file["standing"] == "reserved",
            "{file}"
        );
        let stream = only(&status["streams"], direction);
        let (due, done) = (&stream["due"], &stream["done"]);
        say!("{done} of {due} requests for {path} were done in time");
        assert!(
            *due != 0 && done == due && stream["errors"] == 0,
            "{stream}"
        );
    }
    leave(TAKE, &recorded);
}
