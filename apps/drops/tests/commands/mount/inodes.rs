//! An inode's life, flags, privileges and times, whichever way its data goes.

use std::fs::{self, File, Permissions};
use std::io::{ErrorKind, Read, Write};
use std::os::unix::fs::{FileTypeExt, MetadataExt, PermissionsExt};
use std::os::unix::process::CommandExt;
use std::thread;
use std::time::{Duration, UNIX_EPOCH};

use super::{Mounted, RULE, shell, stored};
use crate::qasd::noise;

const PLAIN_AND_RESERVED: [&str; 2] = ["file", "cameras/file"];

/// Gives both files the `content`, and has debugfs run `commands` on each, with its path as `$file`.
fn with_prepared_files(content: &[u8], commands: &str) -> Option<Mounted> {
    let mount = Mounted::start("64MiB", RULE)?;
    for path in PLAIN_AND_RESERVED {
        fs::write(mount.path(path), content).unwrap();
    }
    let rig = mount.stop();
    for path in PLAIN_AND_RESERVED {
        rig.write("commands", commands.replace("$file", path));
        shell(&rig, "debugfs -w -f commands disk.img");
    }
    Some(Mounted::start_again(rig))
}

#[test]
fn a_playlist_that_is_replaced_by_rename_is_always_there_and_whole() {
    let Some(mount) = Mounted::start("64MiB", RULE) else {
        return;
    };
    let version = |number: u8| vec![number; 1000 + usize::from(number)];
    for folder in ["", "cameras"] {
        let [list, next] = ["live.m3u8", "live.tmp"].map(|name| mount.path(folder).join(name));
        fs::write(&list, version(0)).unwrap();
        thread::scope(|scope| {
            let writer = scope.spawn(|| {
                for number in 1..100 {
                    fs::write(&next, version(number)).unwrap();
                    fs::rename(&next, &list).unwrap();
                    thread::sleep(Duration::from_millis(10));
                }
            });
            let read = || {
                let data = fs::read(&list).unwrap();
                assert!(data == version(data[0]));
            };
            thread::scope(|readers| {
                for _ in 0..4 {
                    readers.spawn(|| {
                        while !writer.is_finished() {
                            read();
                        }
                    });
                }
            });
        });
        assert!(fs::read(list).unwrap() == version(99));
    }
    mount.stop();
}

#[test]
fn a_fifo_that_is_removed_while_open_lives_until_it_is_closed() {
    let Some(mount) = Mounted::start("64MiB", RULE) else {
        return;
    };
    shell(&mount.rig, "mkfifo mnt/pipe");
    let open = File::options()
        .read(true)
        .write(true)
        .open(mount.path("pipe"));
    let mut pipe = open.unwrap();
    fs::remove_file(mount.path("pipe")).unwrap();
    // This would take the inode's number, if that were free.
    shell(&mount.rig, "sync mnt; echo other > mnt/successor");

    pipe.set_permissions(Permissions::from_mode(0o604)).unwrap();
    let stat = pipe.metadata().unwrap();
    assert!(stat.file_type().is_fifo());
    assert_eq!((stat.nlink(), stat.mode() & 0o777), (0, 0o604));
    let mut data = [0; 5];
    pipe.write_all(b"still").unwrap();
    pipe.read_exact(&mut data).unwrap();
    assert_eq!(&data, b"still");
    drop(pipe);
    assert_eq!(stored(&mount.stop(), "successor"), b"other\n");
}

#[test]
fn an_append_only_file_takes_a_long_append_whole_and_no_other_change() {
    let Some(mount) = with_prepared_files(b"head", "set_inode_field $file flags 0x20") else {
        return;
    };
    let tail = noise(16, 5_000_000);
    let whole = [b"head", &tail[..]].concat();
    for path in PLAIN_AND_RESERVED {
        let mut file = File::options().append(true).open(mount.path(path)).unwrap();
        tail.chunks(100_000)
            .for_each(|part| file.write_all(part).unwrap());
        file.sync_all().unwrap();
        drop(file);
        let error = fs::write(mount.path(path), b"other").unwrap_err();
        assert_eq!(error.kind(), ErrorKind::PermissionDenied);
        assert!(fs::read(mount.path(path)).unwrap() == whole, "{path}");
    }
    let rig = mount.stop();
    for path in PLAIN_AND_RESERVED {
        assert!(stored(&rig, path) == whole, "{path}");
    }
}

#[test]
fn another_users_write_through_an_inherited_descriptor_clears_the_files_privileges() {
    if platform::process::uid() != 0 {
        return println!("SKIPPED: only root can be another user");
    }
    // Revision 2, effective, with CAP_NET_RAW permitted.
    let capability = [0x0200_0001_u32, 1 << 13, 0, 0, 0].map(u32::to_le_bytes);
    let mut value = tempfile::NamedTempFile::new().unwrap();
    value.write_all(capability.as_flattened()).unwrap();
    let commands = format!(
        "set_inode_field $file mode 0106755\nea_set -f {} $file security.capability",
        value.path().display()
    );
    let Some(mount) = with_prepared_files(b"program", &commands) else {
        return;
    };
    let inode = |rig: &_, path| shell(rig, &format!("debugfs -R 'stat {path}' disk.img"));
    shell(&mount.rig, "chmod 755 .");
    for path in PLAIN_AND_RESERVED {
        assert!(inode(&mount.rig, path).contains("security.capability"));
        let file = File::options().write(true).open(mount.path(path)).unwrap();
        assert_eq!(file.metadata().unwrap().mode() & 0o7777, 0o6755);
        let mut writer = mount.rig.command("printf", "changed");
        writer.uid(65534).gid(65534);
        writer.stdout(file.try_clone().unwrap());
        assert!(writer.status().unwrap().success());
        assert_eq!(file.metadata().unwrap().mode() & 0o7777, 0o755, "{path}");
    }
    let rig = mount.stop();
    for path in PLAIN_AND_RESERVED {
        let inode = inode(&rig, path);
        assert!(
            inode.contains("Mode:  0755") && !inode.contains("security.capability"),
            "{inode}"
        );
        assert_eq!(stored(&rig, path), b"changed");
    }
}

#[test]
fn each_write_to_a_reserved_file_moves_its_mtime() {
    let Some(mount) = Mounted::start("64MiB", RULE) else {
        return;
    };
    let path = mount.path("cameras/a");
    let modified = || fs::metadata(&path).unwrap().modified().unwrap();
    let mut file = File::create(&path).unwrap();
    file.set_modified(UNIX_EPOCH).unwrap();
    for part in noise(23, 1 << 20).chunks(100_000) {
        let before = modified();
        // Longer than a tick of any clock that stamps files.
        thread::sleep(Duration::from_millis(20));
        file.write_all(part).unwrap();
        assert!(modified() > before);
    }

    // Data that leaves the buffer later does not undo a time that was set after it was written.
    let chosen = UNIX_EPOCH + Duration::from_secs(0x1234_5678);
    file.set_modified(chosen).unwrap();
    file.sync_all().unwrap();
    drop(file);
    assert_eq!(modified(), chosen);
    let inode = shell(&mount.stop(), "debugfs -R 'stat cameras/a' disk.img");
    assert!(inode.contains("mtime: 0x12345678"), "{inode}");
}
