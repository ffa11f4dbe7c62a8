//! Reserved files that fill the volume.

use std::fs::File;
use std::io::{ErrorKind, Write};

use super::{Mounted, RULE, shell};
use crate::qasd::noise;

const SEGMENT: usize = 2500 << 10;

/// What `df` shows as available.
fn available(mount: &Mounted) -> usize {
    let space = rustix::fs::statvfs(mount.path("")).unwrap();
    (space.f_bavail * space.f_frsize) as usize
}

/// Copies `data` to a new file as `cp` would, and says how much of it was accepted.
fn copy(mount: &Mounted, path: &str, data: &[u8]) -> Option<usize> {
    let is_full =
        |error: std::io::Error| assert_eq!(error.kind(), ErrorKind::StorageFull, "{path}");
    let mut file = File::create(mount.path(path)).map_err(is_full).ok()?;
    let mut size = 0;
    while size < data.len() {
        let part = &data[size..data.len().min(size + (128 << 10))];
        match file.write(part).map_err(is_full) {
            Ok(written) => size += written,
            Err(()) => break,
        }
    }
    // A close reports what the last one would, also for a duplicate, and `dd` checks its own.
    let mut closer = mount.rig.command("dd", "status=none");
    let output = closer.stdout(file).output().unwrap();
    let complaint = String::from_utf8_lossy(&output.stderr);
    assert!(output.status.success(), "{path}: {complaint}");
    Some(size)
}

fn fill_with_segments(rule: &str) {
    let Some(mount) = Mounted::start("512MiB", rule) else {
        return;
    };
    let source = noise(11, 2 * SEGMENT);
    let segment = |number: usize| &source[number * 1001..][..SEGMENT];
    // For each file, what was available before it and how much it took.
    let mut files: Vec<(usize, usize)> = Vec::new();
    while files.last().is_none_or(|&(_, size)| size == SEGMENT) {
        let (before, number) = (available(&mount), files.len());
        match copy(&mount, &format!("cameras/{number}"), segment(number)) {
            Some(size) => files.push((before, size)),
            None => break,
        }
    }

    let margin = files[0].0 / 50;
    for (number, &(shown, _)) in files.iter().enumerate() {
        let written: usize = files[number..].iter().map(|&(_, size)| size).sum();
        assert!(
            shown.abs_diff(written) <= margin,
            "before file {number}, df showed {shown} bytes, and {written} could be written"
        );
    }
    assert!(available(&mount) < SEGMENT);

    let rig = mount.stop();
    shell(&rig, "debugfs -R 'rdump /cameras .' disk.img");
    for (number, (_, size)) in files.into_iter().enumerate() {
        let kept = rig.read(&format!("cameras/{number}"));
        assert_eq!(kept.len(), size, "file {number}");
        assert!(kept == segment(number)[..size], "file {number}");
    }
}

#[test]
fn segments_fill_what_df_shows_and_every_accepted_byte_is_kept() {
    fill_with_segments(RULE);
}

#[test]
fn segments_smaller_than_a_period_of_their_rule_fill_the_volume_too() {
    fill_with_segments(&RULE.replace("1 MiB/s", "4 MiB/s"));
}

#[test]
fn a_file_that_has_just_been_read_gives_its_space_back_when_it_is_removed() {
    let Some(mount) = Mounted::start("32MiB", RULE) else {
        return;
    };
    for folder in ["mnt", "mnt/cameras"] {
        let script = format!(
            "cd {folder}; ! cat /dev/zero > old; sync old; cat old > /dev/null; rm old
             head -c 20M /dev/zero > new; rm new"
        );
        shell(&mount.rig, &script);
    }
    mount.stop();
}
