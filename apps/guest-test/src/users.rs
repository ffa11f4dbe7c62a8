//! What a user other than root may do.

use std::fs::{self, File, Permissions};
use std::io::ErrorKind::PermissionDenied;
use std::os::unix::fs::{MetadataExt, PermissionsExt, chown};
use std::os::unix::process::CommandExt;

use crate::files::fails;
use crate::programs;

const USER: u32 = 1000;

pub fn each_service_checks_who_calls() {
    for (path, mode) in [("dropsfs:/secret", 0o600), ("dropsfs:/public", 0o644)] {
        fs::write(path, "root's").unwrap();
        fs::set_permissions(path, Permissions::from_mode(mode)).unwrap();
    }
    for folder in ["dropsfs:/home", "dropsfs:/closed"] {
        fs::create_dir(folder).unwrap();
        fs::set_permissions(folder, Permissions::from_mode(0o755)).unwrap();
    }
    chown("dropsfs:/home", Some(USER), Some(USER)).unwrap();
    fs::write("dropsfs:/closed/kept", "root's").unwrap();

    let mut user = programs::this("users::be_user");
    assert!(user.uid(USER).gid(USER).status().unwrap().success());
    assert_eq!(fs::metadata("dropsfs:/home/own").unwrap().uid(), USER);
}

pub fn be_user() {
    let schemes = fs::read_dir("/scheme")
        .unwrap()
        .map(|entry| entry.unwrap().path());
    let driver = schemes.filter(|path| path.to_string_lossy().ends_with("_sym53c8xx"));
    fails(
        File::open(driver.last().unwrap().join("1")),
        PermissionDenied,
    );
    fails(File::open("disk:/0"), PermissionDenied);
    fails(File::open("disk:/1p0"), PermissionDenied);

    assert_eq!(fs::read("dropsfs:/public").unwrap(), b"root's");
    fails(fs::read("dropsfs:/secret"), PermissionDenied);
    fails(fs::write("dropsfs:/public", "mine"), PermissionDenied);
    fails(fs::write("dropsfs:/closed/new", "mine"), PermissionDenied);
    fails(fs::remove_file("dropsfs:/closed/kept"), PermissionDenied);
    let moved = fs::rename("dropsfs:/closed/kept", "dropsfs:/home/taken");
    fails(moved, PermissionDenied);
    let opened_up = fs::set_permissions("dropsfs:/secret", Permissions::from_mode(0o666));
    fails(opened_up, PermissionDenied);
    fs::write("dropsfs:/home/own", "mine").unwrap();
}
