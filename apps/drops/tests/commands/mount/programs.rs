//! The mount as an ordinary file system.

use std::fs::{self, File};
use std::io::{ErrorKind, Write};
use std::os::unix::fs::{FileExt, MetadataExt};
use std::os::unix::process::CommandExt;
use std::process::{Command, Stdio};

use super::{Mounted, RULE, eventually, shell, stored};
use crate::qasd::noise;

fn is_installed(program: &str) -> bool {
    let is_there = Command::new(program).arg("--version").output().is_ok();
    if !is_there {
        println!("SKIPPED: {program} is not installed; `cargo install {program}` does that");
    }
    is_there
}

#[test]
fn cp_tar_rsync_and_git_keep_a_tree_as_it_is() {
    let Some(mount) = Mounted::start("256MiB", RULE) else {
        return;
    };
    let rig = &mount.rig;
    rig.write("large", noise(1, 5_000_001));
    shell(
        rig,
        r#"mkdir -p tree/a/b tree/many; mv large tree/a; ln tree/a/large tree/twin
        ln -s a/b tree/link; echo x > "tree/$(printf 'caf\351')"; truncate -s 3M tree/sparse
        for n in $(seq 300); do echo $n > tree/many/a-rather-long-name-$n; done
        chmod 751 tree/a/b; touch -d '1969-07-20 20:17:40' tree/twin

        cp -a tree mnt/cameras/copied
        tar cf - tree | tar xpf - -C mnt
        rsync -aHS tree/ mnt/synced
        for copy in cameras/copied tree synced; do
            diff -r --no-dereference tree mnt/$copy
            test -z "$(rsync -aHOJn --checksum --delete --itemize-changes tree/ mnt/$copy)"
        done

        export GIT_CONFIG_GLOBAL=/dev/null
        git="git -C mnt/tree -c user.name=Test -c user.email=test@example.org"
        $git init -q; $git add -A; $git commit -qm first; $git mv many few; $git commit -qm second
        $git gc -q; $git fsck --strict; $git checkout -q HEAD~
        test -z "$($git status --porcelain)"; diff -r tree/many mnt/tree/many
        rm -r mnt/tree mnt/synced"#,
    );
    assert_eq!(shell(rig, "ls -a mnt"), ".\n..\ncameras\nlost+found\n");
    assert!(stored(&mount.stop(), "/cameras/copied/twin") == noise(1, 5_000_001));
}

#[test]
fn a_file_reads_as_it_was_written_whatever_the_sizes_places_and_order() {
    let Some(mount) = Mounted::start("256MiB", RULE) else {
        return;
    };
    let (mut random, source) = (fastrand::Rng::with_seed(6), noise(2, 4 << 20));
    let models = ["cameras/file", "file"].map(|path| {
        let mut options = File::options();
        options.read(true).write(true).create(true);
        let files = [(); 2].map(|()| options.open(mount.path(path)).unwrap());
        let (mut model, mut position) = (Vec::new(), 0);
        for step in 0..400 {
            let file = &files[usize::from(step % 100 > 80)];
            let size = random.usize(1..=1 << random.clone().u32(..21));
            if random.u8(..8) == 0 {
                position = random.usize(..=model.len().min(12 << 20) + 5000);
            }
            match random.u8(..40) {
                0 => {
                    file.set_len(position as u64).unwrap();
                    model.resize(position, 0);
                }
                1..25 => {
                    let data = &source[random.usize(..1 << 20)..][..size];
                    file.write_all_at(data, position as u64).unwrap();
                    model.resize(model.len().max(position + size), 0);
                    model[position..][..size].copy_from_slice(data);
                    position += size;
                }
                _ => {
                    let start = random.usize(..=model.len());
                    let expected = &model[start..model.len().min(start + 4 * size)];
                    let mut data = vec![0; expected.len()];
                    file.read_exact_at(&mut data, start as u64).unwrap();
                    assert!(data == expected, "{path}, step {step}");
                }
            }
            assert_eq!(file.metadata().unwrap().len(), model.len() as u64);
        }
        (path, model)
    });
    let rig = mount.stop();
    for (path, model) in models {
        assert!(stored(&rig, path) == model, "{path}");
    }
}

#[test]
fn a_full_volume_fails_the_write_itself_and_keeps_all_before_it() {
    let Some(mount) = Mounted::start("64MiB", RULE) else {
        return;
    };
    let data = noise(3, 64 << 20);
    for path in ["cameras/file", "file"] {
        let (mut file, mut size) = (File::create(mount.path(path)).unwrap(), 0);
        let error = loop {
            match file.write(&data[size..][..100_000]) {
                Ok(written) => size += written,
                Err(error) => break error,
            }
        };
        assert_eq!(error.kind(), ErrorKind::StorageFull);
        file.sync_all().unwrap();
        assert!(size > 40 << 20 && fs::read(mount.path(path)).unwrap() == data[..size]);
        file.set_len(0).unwrap();
    }
    mount.stop();
}

#[test]
fn another_users_write_takes_the_set_user_bit_also_while_it_is_in_a_buffer() {
    if platform::process::uid() != 0 {
        return println!("SKIPPED: only root can be another user");
    }
    let Some(mount) = Mounted::start("64MiB", RULE) else {
        return;
    };
    shell(
        &mount.rig,
        "chmod 755 . mnt/cameras; install -m 4777 /dev/null mnt/cameras/a",
    );
    let mut writer = mount.rig.command("tee", "-a mnt/cameras/a");
    let writer = writer
        .uid(65534)
        .stdin(Stdio::piped())
        .stdout(Stdio::null());
    let mut writer = writer.spawn().unwrap();
    writer.stdin.as_ref().unwrap().write_all(b"theirs").unwrap();
    let stat = || fs::metadata(mount.path("cameras/a")).unwrap();
    eventually(|| stat().len() > 0);
    assert_eq!(stat().mode() & 0o7777, 0o777);
    assert!(writer.wait().unwrap().success());
    mount.stop();
}

#[test]
fn fsx_finds_no_fault_in_a_plain_or_a_reserved_file() {
    let Some(mount) = is_installed("fsx")
        .then(|| Mounted::start("256MiB", RULE))
        .flatten()
    else {
        return;
    };
    let settings = "flen = 4194304\n[opsize]\nmax = 400000\n[weights]\n\
                    close_open = 1\ninvalidate = 1\ntruncate = 1\nfsync = 1\nfdatasync = 1\n\
                    sendfile = 1\nposix_fadvise = 1\ncopy_file_range = 1";
    mount.rig.write("fsx.toml", settings);
    for path in ["file", "cameras/file"] {
        shell(
            &mount.rig,
            &format!("fsx -f fsx.toml -S 6 -N 400 mnt/{path}"),
        );
    }
    mount.stop();
}

#[test]
fn pjdfstest_finds_no_fault() {
    if platform::process::uid() != 0 {
        return println!("SKIPPED: pjdfstest needs root");
    }
    let Some(mount) = is_installed("pjdfstest")
        .then(|| Mounted::start("256MiB", RULE))
        .flatten()
    else {
        return;
    };
    let settings = "[features]\nposix_fallocate = {}\nrename_ctime = {}\nutime_now = {}\nutimensat = {}\n\
                    [settings]\nnaptime = 0.01\nallow_remount = false\n\
                    [dummy_auth]\nentries = [['nobody', 'nogroup'], ['daemon', 'daemon']]";
    mount.rig.write("pjdfstest.toml", settings);
    let run = "chmod 755 .; mkdir other; pjdfstest -c pjdfstest.toml -p $PWD/mnt -s $PWD/other";
    let report = shell(&mount.rig, run);
    assert!(report.contains(" 0 failed"), "{report}");
    mount.stop();
}

/// Such a file bypasses the page cache, and most of its reads are answered without a call to dropsfs.
#[test]
fn a_fast_reader_of_a_huge_file_sees_each_change_just_ahead_of_it() {
    const CALL: usize = 64 << 10;
    let Some(mount) = Mounted::start("256MiB", "") else {
        return;
    };
    let (path, mut data) = (mount.path("huge"), noise(3, 32 << 20));
    let writer = File::create(&path).unwrap();
    writer.write_all_at(&data, 0).unwrap();
    writer.set_len(1 << 30).unwrap();

    let (reader, mut found) = (File::open(&path).unwrap(), vec![0; CALL]);
    let end = data.len() - (1 << 20);
    for offset in (0..end).step_by(CALL) {
        if offset % (45 * CALL) == 0 {
            data[offset + 5..][..7].copy_from_slice(b"patched");
            writer.write_all_at(b"patched", offset as u64 + 5).unwrap();
        }
        reader.read_exact_at(&mut found, offset as u64).unwrap();
        assert!(found == data[offset..][..CALL], "at {offset}");
    }
    writer.set_len(end as u64 + 10).unwrap();
    assert_eq!(reader.read_at(&mut found, end as u64).unwrap(), 10);
    mount.stop();
}
