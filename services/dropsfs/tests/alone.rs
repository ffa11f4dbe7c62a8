//! The program `dropsfs`, without `drops up`.

use std::fs::File;
use std::io::{BufRead, BufReader};
use std::process::{Command, Stdio};
use std::sync::Arc;

use dropsfs_api::Dropsfs;
use platform::{Namespace, OpenFlags};
use units::Bytes;

#[test]
fn it_says_what_it_lacks_serves_a_volume_and_saves_all_when_it_is_stopped() {
    let folder = tempfile::tempdir().unwrap();
    let (file, namespace) = (
        folder.path().join("system.toml"),
        Namespace::at(folder.path()),
    );
    let image = File::create_new(folder.path().join("disk.img")).unwrap();
    image.set_len(Bytes::mib(16).0).unwrap();
    let text = "[[disk]]\npath = 'disk.img'\nmodel = 'hdd-7200'\n[dropsfs]\ndevice = 'disk:/0'";
    std::fs::write(&file, text).unwrap();
    let program = || {
        let mut command = Command::new(env!("CARGO_BIN_EXE_dropsfs"));
        namespace.pass_to(&mut command);
        command
    };
    let fails = |command: &mut Command, status, cause| {
        let output = command.output().unwrap();
        let said = String::from_utf8(output.stderr).unwrap();
        assert!(
            output.status.code() == Some(status) && said.contains(cause),
            "{said}"
        );
    };
    fails(&mut program(), 2, "usage: dropsfs SYSTEM");
    fails(program().arg(&file), 1, "not running");

    let (own, system) = (namespace.clone(), config::System::load(&file).unwrap());
    std::thread::spawn(move || qasd::run(&own, &system).unwrap());
    namespace.reopen("disk:/", OpenFlags::READ).unwrap();
    fails(program().arg(&file), 1, "holds no volume");

    let options = ext2::FormatOptions {
        owner: (platform::process::uid(), 0),
        ..Default::default()
    };
    let device = Arc::new(ext2::FileDevice::new(image).unwrap());
    ext2::format(device.clone(), &options).unwrap();
    let mut service = program().arg(&file).stdout(Stdio::piped()).spawn().unwrap();
    let mut lines = BufReader::new(service.stdout.take().unwrap()).lines();
    assert_eq!(lines.next().unwrap().unwrap(), "ready");
    let note = Dropsfs::new(&namespace).create("dropsfs:/note");
    let written = note.and_then(|note| note.write_at(Bytes::ZERO, b"never synced"));
    let kill = format!("kill {}", service.id());
    Command::new("sh").args(["-c", &kill]).status().unwrap();
    assert!(service.wait().unwrap().success() && written.is_ok());

    // A volume whose journal still had to be replayed would refuse this.
    let options = ext2::MountOptions {
        read_only: true,
        ..Default::default()
    };
    let volume = ext2::Volume::mount(device, &options).unwrap();
    let note = volume.lookup(ext2::Ino::ROOT, b"note", &ext2::User::ROOT);
    assert_eq!(note.unwrap().size, Bytes(12));
}
