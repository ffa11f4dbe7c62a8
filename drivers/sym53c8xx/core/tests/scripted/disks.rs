//! Statuses, sense data and mode pages.

use std::time::Duration;

use sym53c8xx_core::{Direction, Disk, Error, Segment};

use crate::chip::{Chip, Connection, DATA, Phase, Step};
use crate::{Port, ending, selected};

const BUSY: u8 = 0x08;
const ONE_SECTOR: [Segment; 1] = [Segment {
    start: DATA,
    size: 512,
}];

type Script = Vec<Connection>;

fn status(status: u8) -> Script {
    vec![selected(0, ending(status, []))]
}

fn reply(bytes: &[u8]) -> Script {
    vec![selected(
        0,
        ending(0, [Step::Send(Phase::DataIn, bytes.into())]),
    )]
}

fn accept(size: usize) -> Script {
    vec![selected(0, ending(0, [Step::Take(Phase::DataOut, size)]))]
}

fn check(key: u8, code: u8, qualifier: u8) -> Script {
    let sense = [0x70, 0, key, 0, 0, 0, 0, 6, 0, 0, 0, 0, code, qualifier];
    [status(2), reply(&sense)].concat()
}

fn inquiry(kind: u8) -> Script {
    reply(
        &[
            &[kind, 0, 2, 2, 31, 0, 0, 0],
            &b"IBM     IC35L018UWPR15-0S80D"[..],
        ]
        .concat(),
    )
}

fn capacity(sector_size: u32) -> Script {
    reply(&[999, sector_size].map(u32::to_be_bytes).concat())
}

/// With a block descriptor that was not asked for, and the bit that says that it can be stored.
fn caching(flags: u8) -> Script {
    reply(&[
        17, 0, 0x10, 8, 0, 0, 0, 0, 0, 0, 2, 0, 0x88, 4, flags, 9, 8, 7,
    ])
}

fn probe(script: &[Script]) -> (Result<Option<Disk<Port>>, Error>, Chip) {
    let (port, chip) = Port::new(script.concat());
    (Disk::probe(port), chip)
}

/// A disk with its write cache on, which then follows `script`.
fn disk(script: &[Script]) -> (Disk<Port>, Chip) {
    let (disk, chip) = probe(&[inquiry(0), status(0), capacity(512), caching(0x05)]);
    chip.follow(script.concat());
    (disk.unwrap().unwrap(), chip)
}

/// Reads a sector, which must use up the script.
fn read(script: &[Script]) -> (Result<(), String>, Duration) {
    let (mut disk, chip) = disk(script);
    let outcome = disk.transfer(Direction::In, 5, &ONE_SECTOR);
    chip.follow([]);
    (
        outcome.map_err(|error| error.to_string()),
        chip.state().paused,
    )
}

fn opcodes(chip: &Chip) -> Vec<u8> {
    chip.taken(Phase::Command).iter().map(|it| it[0]).collect()
}

#[test]
fn a_busy_disk_is_waited_for_but_not_for_ever() {
    let sector = reply(&[1; 512]);
    let (outcome, paused) = read(&[status(BUSY), status(0x28), status(BUSY), sector]);
    assert_eq!((outcome, paused), (Ok(()), Duration::from_millis(4)));

    let (mut disk, chip) = disk(&vec![status(BUSY); 1000]);
    assert_eq!(disk.flush(), Err(Error::Busy));
    assert_eq!(chip.state().paused.as_secs(), 30);
}

#[test]
fn a_stopped_disk_is_started() {
    let (attention, stopped, starting) = (check(6, 0x29, 0), check(2, 4, 2), check(2, 4, 1));
    let start = [
        inquiry(0),
        attention,
        stopped,
        status(0),
        starting,
        status(0),
    ]
    .concat();
    let (disk, chip) = probe(&[start, capacity(4096), caching(0)]);
    let identity = disk.unwrap().unwrap().identity();
    assert_eq!(identity.to_string(), "IBM IC35L018UWPR15-0");
    assert_eq!(identity.size(), 4_096_000);
    assert_eq!(
        opcodes(&chip),
        [0x12, 0, 3, 0, 3, 0x1b, 0, 3, 0, 0x25, 0x1a]
    );
}

#[test]
fn what_is_no_usable_disk_is_left_alone() {
    for kind in [0x01, 0x05, 0x20, 0x7f] {
        assert!(probe(&[inquiry(kind)]).0.unwrap().is_none());
    }
    for size in [0, 520] {
        let outcome = probe(&[inquiry(0), status(0), capacity(size)]).0;
        assert_eq!(outcome.err(), Some(Error::SectorSize(size)));
    }
    let endless = [[255; 4], [0, 0, 2, 0]];
    let (short, long) = (
        endless.concat(),
        [[255; 4], endless[0], endless[1]].concat(),
    );
    let outcome = probe(&[inquiry(0), status(0), reply(&short), reply(&long)]).0;
    assert_eq!(outcome.err(), Some(Error::Capacity));
}

#[test]
fn a_failure_is_told_precisely() {
    let sense = |bytes: &[u8]| [status(2), reply(bytes)].concat();
    let fixed = |format| sense(&[format, 0, 3, 0, 0, 1, 2, 6, 0, 0, 0, 0, 0x11, 4]);
    let descriptor = sense(&[
        0x72, 3, 0x11, 0, 0, 0, 0, 12, 0, 10, 0x80, 0, 0, 0, 0, 1, 0, 0, 0, 0,
    ]);
    let deferred_abort = sense(&[0x71, 0, 0xb]);
    for (script, text) in [
        (fixed(0xf0), "a medium error at sector 258 (sense 3/11/04)"),
        (fixed(0x70), "a medium error (sense 3/11/04)"),
        (descriptor, "a medium error at sector 4294967296"),
        (deferred_abort, "in an earlier write"),
        (check(2, 0x3a, 0), "not ready (sense 2/3a/00)"),
        (status(0x18), "another initiator has reserved"),
        (reply(&[0; 100]), "moved 100 of 512 bytes"),
        (vec![check(6, 0x29, 0); 9].concat(), "(sense 6/29/00)"),
        (vec![sense(&[0x12]); 9].concat(), "gives no reason"),
        (vec![selected(0, [Step::Hang]); 2], "did not end"),
        (vec![], "does not answer to selection"),
    ] {
        let message = read(&[script]).0.unwrap_err();
        assert!(message.contains(text), "{message}");
    }
}

#[test]
fn a_recovered_error_is_no_failure() {
    let mut script = check(1, 0x17, 1);
    script[0] = selected(0, ending(2, [Step::Send(Phase::DataIn, vec![1; 512])]));
    assert_eq!(read(&[script]).0, Ok(()));
}

#[test]
fn the_write_cache_is_turned_off_again_after_a_reset() {
    let switch = [caching(0x05), accept(10), caching(0x01)].concat();
    let reset = [check(6, 0x29, 2), accept(512)].concat();
    let (mut disk, chip) = disk(&[switch.clone(), reset, switch, accept(512)]);
    disk.set_write_cache(false).unwrap();
    for _ in 0..2 {
        disk.transfer(Direction::Out, 0, &ONE_SECTOR).unwrap();
    }
    assert_eq!(disk.write_cache(), Some(false));
    let lists = chip.taken(Phase::DataOut);
    assert_eq!(
        [&lists[0], &lists[2]],
        [&[0, 0, 0, 0, 0x08, 4, 0x01, 9, 8, 7]; 2]
    );
    chip.follow([]);
}

#[test]
fn a_lost_write_is_reported_whichever_command_hears_of_it() {
    let lost = [status(2), reply(&[0x71, 0, 3])].concat();
    let (mut disk, _) = disk(&[caching(0x04), check(6, 0x29, 0), status(0), lost]);
    disk.set_write_cache(true).unwrap();
    assert!(matches!(disk.flush(), Err(Error::Check(sense)) if sense.deferred));
    assert_eq!(disk.write_cache(), None);
}

#[test]
fn a_disk_that_knows_nothing_of_caches_works() {
    let unknown = || check(5, 0x20, 0);
    let (disk, _) = probe(&[
        inquiry(0),
        status(0),
        capacity(512),
        vec![unknown(); 3].concat(),
    ]);
    let mut disk = disk.unwrap().unwrap();
    assert_eq!(disk.set_write_cache(false), Err(Error::FixedCache));
    assert_eq!((disk.write_cache(), disk.flush()), (None, Ok(())));

    // With its cache on, though, a disk that cannot flush loses data.
    assert!(self::disk(&[unknown()]).0.flush().is_err());
}
