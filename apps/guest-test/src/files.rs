//! `dropsfs:/`, as a program that knows only `std::fs` sees it.

use std::collections::BTreeSet;
use std::fmt::Debug;
use std::fs::{self, File, Permissions};
use std::io::{self, ErrorKind, Read, Seek, SeekFrom, Write};
use std::os::unix::fs::{FileExt, MetadataExt, PermissionsExt, symlink};
use std::time::SystemTime;

use crate::data::{leave, noise};

#[track_caller]
pub fn fails<T: Debug>(result: io::Result<T>, kind: ErrorKind) {
    assert_eq!(result.unwrap_err().kind(), kind);
}

pub fn both_spellings_name_the_same_file() {
    let data = noise(1, (5 << 20) + 123);
    fs::write("dropsfs:/plain", &data).unwrap();
    assert!(fs::read("/scheme/dropsfs/plain").unwrap() == data);
    fs::copy("/scheme/dropsfs/plain", "dropsfs:/copy").unwrap();
    assert!(fs::read("dropsfs:/copy").unwrap() == data);
    leave("/copy", &data);
}

pub fn seek_append_resize_and_sync() {
    let path = "/scheme/dropsfs/edited";
    let mut file = File::create_new(path).unwrap();
    fails(File::create_new(path), ErrorKind::AlreadyExists);
    file.write_all(b"0123456789").unwrap();
    assert_eq!(file.seek(SeekFrom::End(-4)).unwrap(), 6);
    file.write_all(b"ab").unwrap();
    file.set_len(9).unwrap();
    file.write_all_at(b"far", 100_000).unwrap();
    let mut appender = File::options().append(true).open(path).unwrap();
    appender.write_all(b"end").unwrap();
    appender.sync_data().unwrap();
    file.sync_all().unwrap();

    let expected = [&b"012345ab8"[..], &[0; 99_991], b"farend"].concat();
    let mut found = Vec::new();
    file.rewind().unwrap();
    file.try_clone().unwrap().read_to_end(&mut found).unwrap();
    assert!(found == expected);
    assert!(File::open(path).unwrap().write(b"read-only").is_err());
    assert!(appender.read(&mut [0]).is_err());
    leave("/edited", &expected);

    fs::write("dropsfs:/shortened", "the longer").unwrap();
    fs::write("dropsfs:/shortened", "short").unwrap();
    assert_eq!(fs::read("dropsfs:/shortened").unwrap(), b"short");
}

pub fn stat_tells_size_kind_mode_and_time() {
    let path = "/scheme/dropsfs/described";
    fs::write(path, [1; 5000]).unwrap();
    fs::set_permissions(path, Permissions::from_mode(0o640)).unwrap();
    let file = fs::metadata(path).unwrap();
    assert!(file.is_file());
    assert_eq!((file.len(), file.mode() & 0o7777), (5000, 0o640));
    assert_eq!((file.nlink(), file.uid()), (1, 0));
    let now = SystemTime::UNIX_EPOCH.elapsed().unwrap().as_secs();
    assert!(now.abs_diff(file.mtime() as u64) < 3600);
    for root in ["dropsfs:/", "/scheme/dropsfs", "/scheme/dropsfs/"] {
        let root = fs::metadata(root).unwrap();
        assert!(root.is_dir() && root.ino() != file.ino());
    }
    fails(fs::metadata("dropsfs:/none"), ErrorKind::NotFound);
    fails(
        fs::metadata("dropsfs:/described/a"),
        ErrorKind::NotADirectory,
    );
}

pub fn directories_are_made_listed_and_removed() {
    let folder = "/scheme/dropsfs/a/b/many";
    fs::create_dir_all(folder).unwrap();
    fails(fs::create_dir(folder), ErrorKind::AlreadyExists);
    let names = (0..150).map(|number| format!("{number:ü>60}"));
    let names: BTreeSet<_> = names.collect();
    for name in &names {
        File::create(format!("{folder}/{name}")).unwrap();
    }
    let entries = fs::read_dir(folder).unwrap().map(Result::unwrap);
    let files = entries.filter(|entry| entry.file_type().unwrap().is_file());
    let mut listed: Vec<_> = files.map(|file| file.file_name()).collect();
    listed.sort();
    assert!(listed.iter().eq(names.iter().map(String::as_str)));

    fails(fs::remove_dir(folder), ErrorKind::DirectoryNotEmpty);
    assert!(fs::remove_file(folder).is_err() && fs::read(folder).is_err());
    fs::remove_dir_all("/scheme/dropsfs/a").unwrap();
    assert!(!fs::exists("dropsfs:/a").unwrap());
}

pub fn paths_may_be_relative() {
    fs::create_dir_all("/scheme/dropsfs/here/below").unwrap();
    std::env::set_current_dir("/scheme/dropsfs/here/below").unwrap();
    fs::write("../near", "near").unwrap();
    fs::rename("../near", "nearer").unwrap();
    assert_eq!(fs::read("dropsfs:/here/./below/nearer").unwrap(), b"near");
    let whole = fs::canonicalize("../below/nearer").unwrap();
    assert_eq!(whole.to_str(), Some("/scheme/dropsfs/here/below/nearer"));
    fs::remove_file("nearer").unwrap();
    assert_eq!(fs::read_dir(".").unwrap().count(), 0);
}

pub fn rename_replaces_and_an_open_file_outlives_its_name() {
    fs::create_dir("dropsfs:/before").unwrap();
    fs::write("dropsfs:/before/new", "new").unwrap();
    fs::write("dropsfs:/old", "old").unwrap();
    let old = File::open("dropsfs:/old").unwrap();
    fs::rename("dropsfs:/before", "/scheme/dropsfs/after").unwrap();
    fs::rename("/scheme/dropsfs/after/new", "dropsfs:/old").unwrap();
    assert_eq!(fs::read("dropsfs:/old").unwrap(), b"new");
    assert_eq!(io::read_to_string(old).unwrap(), "old");
    fails(fs::read("dropsfs:/after/new"), ErrorKind::NotFound);
    fs::remove_file("dropsfs:/old").unwrap();
    fails(fs::remove_file("dropsfs:/old"), ErrorKind::NotFound);
}

pub fn hard_and_symbolic_links() {
    fs::write("dropsfs:/target", "linked").unwrap();
    fs::hard_link("dropsfs:/target", "dropsfs:/hard").unwrap();
    assert_eq!(fs::metadata("dropsfs:/hard").unwrap().nlink(), 2);
    symlink("target", "dropsfs:/soft").unwrap();
    assert_eq!(fs::read("dropsfs:/soft").unwrap(), b"linked");
    let link = fs::read_link("dropsfs:/soft").unwrap();
    assert_eq!(link.to_str(), Some("target"));
    assert!(fs::symlink_metadata("dropsfs:/soft").unwrap().is_symlink());
    fs::remove_file("dropsfs:/target").unwrap();
    fails(fs::read("dropsfs:/soft"), ErrorKind::NotFound);
    leave("/hard", b"linked");
}
