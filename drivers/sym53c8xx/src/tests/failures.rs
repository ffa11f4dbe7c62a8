use std::time::Duration;

use sym53c8xx_core::{Command, Data, Disk, Transport};
use units::Bytes;

use super::{Image, drive, drives};
use crate::qemu::{Attachment, Machine};
use crate::{Drive, Error, Fault, Sense, Target};

/// QEMU makes an aborted command of the first, and a medium error of the second.
const EIO: i32 = 5;
const ENODATA: i32 = 61;

const AT_BAD: &str = "sector = \"2048\"";
const ONCE: &str = "sector = \"2048\"\nonce = \"on\"";
const BAD: Bytes = Bytes::mib(1);

fn key(outcome: Result<(), Error>) -> u8 {
    match outcome {
        Err(Error::Check(sense)) => sense.key,
        other => panic!("{other:?}"),
    }
}

/// A command that fails is kept by QEMU without an answer, until the bus is reset.
fn hanging(disk: Attachment) -> Attachment {
    disk.option("rerror=stop,werror=stop")
}

fn impatient<const COUNT: usize>(disks: [Attachment; COUNT]) -> [Drive; COUNT] {
    let mut machine = Machine::new(disks.into());
    machine.patience.command = Duration::from_secs(1);
    drives(&machine)
}

#[test]
fn a_medium_error_is_named_and_the_rest_of_the_disk_stays_usable() {
    let image = Image::new(0);
    let drive = drive(image.failing("read", ENODATA, AT_BAD));
    // QEMU fails the first while disconnected, and the second after 256 KiB of data.
    for (at, size) in [(BAD, 512), (BAD - Bytes::kib(256), 512 << 10)] {
        let error = drive.read(at, &mut vec![0; size]).unwrap_err();
        assert_eq!(
            error.to_string(),
            "the disk reports a medium error (sense 3/11/00)"
        );
        image.check_read(&drive, Bytes::ZERO, 64 << 10);
    }
}

#[test]
fn a_write_that_keeps_failing_is_an_error() {
    let image = Image::new(0);
    let drive = drive(image.failing("write", EIO, AT_BAD));
    for (at, size) in [(BAD, 512), (BAD - Bytes::kib(256), 512 << 10)] {
        assert_eq!(key(drive.write(at, &vec![1; size])), Sense::ABORTED_COMMAND);
        image.check_write(&drive, Bytes::ZERO, 64 << 10);
    }
}

#[test]
fn an_aborted_command_is_tried_again_and_a_medium_error_is_not() {
    let image = Image::new(0);
    let outcome = drive(image.failing("read", ENODATA, ONCE)).read(BAD, &mut [0; 512]);
    assert_eq!(key(outcome), Sense::MEDIUM_ERROR);
    image.check_read(&drive(image.failing("read", EIO, ONCE)), BAD, 300 << 10);
    image.check_write(&drive(image.failing("write", EIO, ONCE)), BAD, 300 << 10);
}

#[test]
fn a_flush_reaches_the_disk_and_its_failure_the_caller() {
    let image = Image::new(0);
    let drive = drive(image.failing("flush", ENODATA, ""));
    image.check_write(&drive, BAD, 4096);
    assert_eq!(key(drive.flush()), Sense::MEDIUM_ERROR);
}

#[test]
fn a_write_protected_disk_says_so_and_can_be_read() {
    let image = Image::new(0);
    let drive = drive(image.attach().option("readonly=on"));
    assert!(drive.identity().write_protected);
    assert_eq!(drive.write(BAD, &[0; 512]), Err(Error::WriteProtected));
    image.check_read(&drive, BAD, 512);
}

#[test]
fn an_absent_target_times_out_and_a_reset_one_asks_for_attention_once() {
    let image = Image::new(0);
    let controller = Machine::new(vec![image.attach()]).start().unwrap();
    let ready = |id| {
        let mut port = controller.port(Target::new(id).unwrap());
        let reply = port.execute(Command::new([0; 6]), &mut Data::None);
        reply.map(|reply| reply.status)
    };
    assert_eq!(
        [1, 0, 12, 0].map(ready),
        [Err(Fault::NoTarget), Ok(2), Err(Fault::NoTarget), Ok(0)]
    );
}

#[test]
fn more_data_than_a_command_has_room_for_goes_nowhere() {
    let image = Image::new(0);
    let controller = Machine::new(vec![image.attach()]).start().unwrap();
    let port = || controller.port(Target::new(0).unwrap());
    let before = image.bytes(Bytes::ZERO, 512);
    for (opcode, mut data) in [
        (0x28, Data::In(&mut [0; 100])),
        (0x2a, Data::Out(&[0; 100])),
    ] {
        Disk::probe(port()).unwrap().unwrap();
        let one_sector = Command::new([opcode, 0, 0, 0, 0, 0, 0, 0, 1, 0]);
        assert_eq!(port().execute(one_sector, &mut data), Err(Fault::Overrun));
    }
    assert_eq!(image.bytes(Bytes::ZERO, 512), before);
}

#[test]
fn a_read_that_hangs_once_succeeds_after_a_reset_and_holds_up_no_other_target() {
    let (stuck, other) = (Image::new(0), Image::new(1));
    let [first, second] = impatient([hanging(stuck.failing("read", EIO, ONCE)), other.attach()]);
    first.set_write_cache(false).unwrap();
    std::thread::scope(|scope| {
        let reader = scope.spawn(|| stuck.check_read(&first, BAD, 64 << 10));
        let mut meanwhile = 0;
        while !reader.is_finished() {
            other.check_read(&second, BAD, 4096);
            meanwhile += 1;
        }
        // Had they taken turns, there would be one before and one after.
        assert!(meanwhile > 3, "{meanwhile}");
    });
    assert_eq!(first.write_cache(), Some(false));
}

#[test]
fn a_write_that_never_ends_is_an_error_and_the_disk_recovers() {
    let image = Image::new(0);
    let [drive] = impatient([hanging(image.failing("write", EIO, AT_BAD))]);
    assert_eq!(drive.write(BAD, &[0; 4096]), Err(Fault::TimedOut.into()));
    image.check_write(&drive, Bytes::ZERO, 4096);
    image.check_read(&drive, BAD, 4096);
}
