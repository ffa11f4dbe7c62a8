//! The `qasd` program, as another supervisor would run it.

use std::io::{BufRead, BufReader};
use std::process::{Command, Stdio};

#[test]
fn it_says_ready_serves_its_disk_and_stops_on_sigterm() {
    let folder = tempfile::tempdir().unwrap();
    let namespace = platform::Namespace::at(folder.path());
    let qasd = || {
        let mut command = Command::new(env!("CARGO_BIN_EXE_qasd"));
        namespace.pass_to(command.current_dir(&folder));
        command
    };
    let system = "[[disk]]\npath = 'disk.img'\nmodel = 'hdd-7200'\n";
    std::fs::write(folder.path().join("system.toml"), system).unwrap();
    std::fs::write(folder.path().join("disk.img"), vec![0; 1 << 20]).unwrap();
    assert_eq!(qasd().output().unwrap().status.code(), Some(2));

    let mut running = qasd()
        .arg("system.toml")
        .stdout(Stdio::piped())
        .spawn()
        .unwrap();
    let line = BufReader::new(running.stdout.take().unwrap())
        .lines()
        .next();
    let status = qasd_api::status(&namespace);
    let stop = format!("kill {}", running.id());
    Command::new("sh").args(["-c", &stop]).status().unwrap();
    assert!(running.wait().unwrap().success());
    assert_eq!(line.unwrap().unwrap(), "ready");
    assert_eq!(status.unwrap().disks[0].size, units::Bytes::mib(1));
}
