//! Seeded random operations agree with the model, and e2fsck finds nothing afterwards.

use std::time::Duration;

use ext2::MountOptions;
use units::Bytes;

use crate::support::workload::Workload;
use crate::support::*;

/// Returns how often the volume was full.
fn run(image: &Image, largest_write: Bytes) -> usize {
    let one = |seed| {
        let options = MountOptions {
            cache: Bytes::mib(if seed % 3 == 2 { 64 } else { 1 }),
            helpers: if seed % 2 == 0 { 0 } else { 3 },
            commit_interval: Duration::from_millis(3),
            ..MountOptions::default()
        };
        let disk = Disk::new(image.clone());
        let mut work = Workload::new(disk.clone(), &options, seed, largest_write);
        for _ in 0..1200 {
            work.step();
        }
        work.model.assert_matches(&work.volume);
        let (_, again) = mount(unmount_clean(&disk, &work.volume));
        work.model.assert_matches(&again);
        work.refusals
    };
    (0..rounds("DROPS_EXT2_SEEDS", 3)).map(one).sum()
}

#[test]
fn our_own_volume_agrees_with_the_model() {
    run(&formatted(Bytes::mib(128)), Bytes::mib(1));
}

#[test]
fn a_volume_that_keeps_running_full_agrees_with_the_model() {
    let refusals = run(&formatted(Bytes::mib(10)), Bytes::mib(2));
    assert!(refusals > 50, "it was full only {refusals} times");
}

#[test]
fn volumes_from_mke2fs_agree_with_the_model() {
    for options in [
        "-t ext2",
        "-t ext3",
        "-t ext3 -b 2048",
        "-t ext3 -b 4096",
        "-t ext2 -b 4096 -I 128 -O none",
    ] {
        run(&mke2fs(Bytes::mib(40), options), Bytes::kib(300));
    }
}
