//! A damaged volume gives errors, and never a panic, a loop or further damage.

use ext2::{Access, Error, Volume};
use units::Bytes;

use crate::foreign::refusal;
use crate::support::exercise::{exercise, sample, weak_spots};
use crate::support::*;

/// Where a block of a file lies in the sample.
fn place_of(file_and_block: &str) -> String {
    let answer = debugfs(&sample().1, &format!("bmap {file_and_block}"));
    answer.lines().next().unwrap().into()
}

fn damaged_by(script: &str) -> (std::sync::Arc<Disk>, Volume) {
    mount(edited(&sample().1, script))
}

#[track_caller]
fn assert_damaged<T>(outcome: ext2::Result<T>) {
    let error = outcome.err();
    assert!(matches!(error, Some(Error::Damaged(_))), "{error:?}");
}

#[test]
fn random_damage_gives_errors_and_nothing_worse() {
    let (logged, clean) = sample();
    assert_eq!(
        [&logged, &clean].map(|image| exercise(Disk::new(image.clone()))),
        [0, 0]
    );
    let (mut random, mut noticed) = (fastrand::Rng::with_seed(1), 0);
    for image in [logged, clean] {
        let targets = weak_spots(&image);
        for _ in 0..rounds("DROPS_EXT2_DAMAGES", 600) {
            let mut image = image.clone();
            for _ in 0..random.usize(1..12) {
                let offset = random.choice(&targets).unwrap() + random.u64(..16);
                image.write(offset, &[[0, 1, 0xFF, random.u8(..)][random.usize(..4)]]);
            }
            noticed += usize::from(exercise(Disk::new(image)) > 0);
        }
    }
    assert!(noticed > 200, "only {noticed} volumes gave an error");
}

#[test]
fn a_pointer_into_the_volumes_own_structures_is_neither_written_nor_freed() {
    for block in ["1", "2", "5", &place_of("<8> 5"), "99999"] {
        let (disk, volume) = damaged_by(&format!("sif file block[0] {block}"));
        let file = volume
            .open(find(&volume, "file"), Access::WRITE, ROOT)
            .unwrap();
        assert_damaged(file.write(Bytes::ZERO, &[0; 1024]));
        assert_damaged(file.truncate(Bytes::ZERO));
        assert_eq!(file.stat().unwrap().size, Bytes::mib(70) + Bytes(3));
        put(&volume, "other", b"the rest of the volume works");
        volume.unmount().unwrap();
        assert!(debugfs(&disk.image(), "stats").contains("clean with errors"));
    }
}

#[test]
fn a_wrong_bitmap_does_not_give_a_files_blocks_or_inode_away() {
    let (_, volume) = damaged_by(&format!("freeb {}\nfreei precious", place_of("precious 0")));
    fill(&create(&volume, "greedy", None));
    assert!(read(&open(&volume, "precious"), 0, 9999) == noise(1, 5000));
}

#[test]
fn a_loop_of_directories_cannot_be_walked() {
    let (_, volume) = damaged_by("link outer outer/inner/loop\nlink / outer/root");
    assert_damaged(volume.lookup(find(&volume, "outer/inner"), b"loop", ROOT));
    assert_damaged(volume.remove_directory(find(&volume, "outer"), b"root", ROOT));
}

#[test]
fn a_loop_of_orphans_deletes_nothing() {
    let ino = find(&mount(sample().1).1, "precious").0;
    let (_, volume) = damaged_by(&format!("ssv last_orphan {ino}\nsif precious dtime @{ino}"));
    assert!(read(&open(&volume, "precious"), 0, 9999) == noise(1, 5000));
    assert_damaged(volume.unmount());
}

#[test]
fn a_volume_whose_frame_is_broken_is_refused_untouched() {
    let (_, image) = sample();
    let mut short = image.clone();
    short.resize(5 << 20);
    assert!(refusal(short, &alone()).contains("it has 10 MiB, but its device only 5 MiB"));
    let onto_itself = format!("jo\njw -b {} /dev/zero\njc", place_of("<8> 500"));
    for (script, said) in [
        ("set_bg 1 inode_table 3", "group 1 are out of place"),
        ("sif <2> mode 0100644", "its root is no directory"),
        ("sif <8> block[3] 0", "the journal's inode"),
        ("zap_block -f <8> 0", "the journal's superblock"),
        (&onto_itself, "the journal would overwrite block"),
    ] {
        let refusal = refusal(edited(&image, script), &alone());
        assert!(refusal.contains(said), "{refusal}");
    }
}
