//! The NBD exports.

mod client;
mod guest;
mod protocol;
mod reservations;
mod restarts;
mod tools;

use std::process::Command;

use crate::qasd::{noise, start};
use crate::rig::Rig;

const SIZE: usize = 16 << 20;
const EXPORT: &str = "[[nbd]]\nname = 'vm'\ndevice = 'disk:/0'\nsocket = 'nbd.sock'\n";
/// An image at the speed of the host, with one export.
const PLAIN: &str = "[[disk]]\npath = 'disk.img'\n\n\
                     [[nbd]]\nname = 'vm'\ndevice = 'disk:/0'\nsocket = 'nbd.sock'\n";
const URI: &str = "nbd+unix:///?socket=nbd.sock";

/// Whether all of these programs are installed. If not, the test says that it is skipped.
fn have(programs: &[&str]) -> bool {
    let is_missing = |program: &&&str| Command::new(program).arg("--version").output().is_err();
    let missing = programs.iter().find(is_missing);
    missing
        .inspect(|program| println!("SKIPPED: {program} is not installed"))
        .is_none()
}

/// What a command prints when it succeeds.
#[track_caller]
fn output(command: &mut Command) -> String {
    let output = command.output().unwrap();
    let [out, error] = [&output.stdout, &output.stderr].map(|text| String::from_utf8_lossy(text));
    assert!(output.status.success(), "{command:?}\n{out}\n{error}");
    out.into_owned()
}

#[test]
fn an_export_that_cannot_be_offered_stops_the_start_and_says_why() {
    let rig = Rig::default();
    rig.write("disk.img", noise(1, 1 << 20));
    rig.write("notes.txt", "precious");
    let _taken = std::os::unix::net::UnixListener::bind(rig.path("taken.sock")).unwrap();
    let good = format!("{}{EXPORT}", crate::qasd::MODELLED);
    let second = "[[nbd]]\ndevice = 'disk:/0'\nread_only = true\nsocket = ";
    for (status, system, cause) in [
        (
            2,
            format!("{good}[dropsfs]\ndevice = 'disk:/0'"),
            "dropsfs writes to disk:/0",
        ),
        (
            2,
            format!("{good}[[nbd]]\ndevice = 'disk:/0p1'"),
            "\"vm\" writes to disk:/0",
        ),
        (1, good.replace("disk:/0", "disk:/0p3"), "no such partition"),
        (1, format!("{good}bandwidth = '1 GiB/s'"), "would fit"),
        (1, format!("{good}{second}'notes.txt'"), "no socket"),
        (
            1,
            good.replace("nbd.sock", "taken.sock"),
            "another program listens",
        ),
        (
            1,
            good.replace("nbd.sock", "no/folder"),
            "cannot listen on no/folder",
        ),
    ] {
        rig.write("system.toml", system);
        let message = rig.fails(status, "up system.toml");
        assert!(message.contains(cause), "{message}");
        assert!(!rig.path("nbd.sock").exists());
    }
    assert_eq!(rig.read("notes.txt"), b"precious");
}

#[test]
fn partitions_are_exported_side_by_side_unless_the_table_lets_them_overlap() {
    let system =
        PLAIN.replace("disk:/0", "disk:/0p0") + "[[nbd]]\nname = 'b'\ndevice = 'disk:/0p1'\n";
    let rig = Rig::default();
    let write_table = |second_start: u32| {
        let mut image = vec![0; 4 << 20];
        for (entry, start) in [(446, 2048), (462, second_start)] {
            let fields = [0, 0x83, start, 2048].map(u32::to_le_bytes);
            image[entry..entry + 16].copy_from_slice(fields.as_flattened());
        }
        image[510..512].copy_from_slice(&[0x55, 0xaa]);
        rig.write("disk.img", image);
    };
    write_table(4096);
    let up = rig.up(&system);
    client::Client::to(&rig, "b").write(0, b"second");
    up.stop();
    assert!(rig.read("disk.img")[2 << 20..].starts_with(b"second"));

    write_table(4000);
    assert!(rig.fails(1, "up system.toml").contains("overlap disk:/0p1"));
}

#[test]
fn no_other_process_can_write_to_an_exported_disk() {
    let (rig, _up, _) = start(PLAIN);
    let opened = qasd_api::Disk::open(&rig.namespace(), "disk:/0", units::Direction::Write);
    assert_eq!(opened.err(), Some(platform::Errno::BUSY.into()));
}

#[test]
fn the_threads_that_face_clients_can_gain_no_rights() {
    let (rig, _up, _) = start(PLAIN);
    let mut client = client::Client::to(&rig, "vm");
    client.read(0, 1);
    let stub = &rig.json("status")["services"][reservations::LINUX_STUB]["pid"];
    let threads = std::fs::read_dir(format!("/proc/{stub}/task")).unwrap();
    let states = threads.flat_map(|thread| std::fs::read_to_string(thread?.path().join("status")));
    let states = Vec::from_iter(states);
    for name in ["nbd listener", "nbd intake", "nbd replies"] {
        let state = states.iter().find(|state| state.contains(name)).unwrap();
        assert!(state.contains("NoNewPrivs:\t1"), "{state}");
    }
}
