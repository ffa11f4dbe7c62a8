//! QEMU's life, and what is said when it has none.

use std::path::{Path, PathBuf};
use std::process::Command;

use rustix::process::{Pid, Signal, kill_process, test_kill_process};
use units::Bytes;

use super::{Image, drive, drives};
use crate::Fault;
use crate::qemu::{Attachment, Machine};

fn complaint(machine: &Machine) -> String {
    machine.start().err().expect("it has started").to_string()
}

/// A machine whose QEMU leaves its process ID in a file.
fn watched(image: &Image) -> (Machine, impl Fn() -> Pid) {
    let (program, note) = (
        image.path().with_extension("sh"),
        image.path().with_extension("pid"),
    );
    let script = format!("#!/bin/sh\nexec qemu-system-x86_64 -pidfile {note:?} \"$@\"\n");
    // A script cannot run while another test's new child still shares our descriptor for it.
    let mut write = Command::new("sh");
    write.args(["-c", "printf %s \"$1\" > \"$0\" && chmod +x \"$0\""]);
    assert!(write.arg(&program).arg(script).status().unwrap().success());
    let mut machine = Machine::new(vec![image.attach()]);
    machine.program = program;
    let pid = move || {
        std::fs::read_to_string(&note)
            .unwrap()
            .trim()
            .parse()
            .unwrap()
    };
    (machine, move || Pid::from_raw(pid()).unwrap())
}

#[test]
fn a_qemu_that_lacks_the_adapter_is_told_by_the_missing_device() {
    let mut machine = Machine::new(Vec::new());
    machine.adapter = "lsi53c1010".into();
    assert!(complaint(&machine).starts_with("qemu-system-x86_64 lacks the device lsi53c1010; "));
    machine.adapter = "am53c974".into();
    assert_eq!(
        complaint(&machine),
        "QEMU's am53c974 is no adapter of the 53C8xx family"
    );
}

#[test]
fn a_missing_qemu_or_image_is_named() {
    let mut machine = Machine::new(vec![Attachment::new(0, Path::new("no-such.img"))]);
    assert!(complaint(&machine).contains("no-such.img': No such file"));
    machine.program = PathBuf::from("no-such-qemu");
    assert!(complaint(&machine).starts_with("no-such-qemu is not installed; "));
}

#[test]
fn an_image_may_have_commas_and_colons_in_its_name() {
    let image = Image::new(0);
    let link = image.path().with_file_name("a:b,readonly=on,,c");
    std::fs::hard_link(image.path(), &link).unwrap();
    image.check_write(&drive(Attachment::new(0, &link)), Bytes::ZERO, 512);
}

#[test]
fn qemu_outlives_the_thread_that_started_it_and_ends_with_the_last_drive() {
    let image = Image::new(0);
    let (machine, pid) = watched(&image);
    let [drive] = std::thread::spawn(move || drives(&machine)).join().unwrap();
    image.check_read(&drive, Bytes::ZERO, 512);
    let pid = pid();
    drop(drive);
    // The thread that takes interrupts may be the last to let go.
    let ended = (0..1000).any(|_| {
        std::thread::sleep(std::time::Duration::from_millis(10));
        test_kill_process(pid).is_err()
    });
    assert!(ended);
}

#[test]
fn when_qemu_dies_every_request_fails() {
    let image = Image::new(0);
    let (machine, pid) = watched(&image);
    let [drive] = drives(&machine);
    kill_process(pid(), Signal::KILL).unwrap();
    let first = std::iter::repeat_with(|| drive.read(Bytes::ZERO, &mut [0; 512]));
    assert_eq!(
        first.filter_map(Result::err).next(),
        Some(Fault::Gone.into())
    );
    assert_eq!(drive.flush(), Err(Fault::Gone.into()));
}
