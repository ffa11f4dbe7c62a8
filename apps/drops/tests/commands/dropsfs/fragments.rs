//! Streams of files that lie in several extents.

use std::ops::Range;

use super::{System, TODAY, ULTRASTAR, debugfs_reads, judge};
use crate::rig::Rig;

const BLOCKS: usize = 4096;

/// Has debugfs run `commands` on the image, and gives its answers.
fn debugfs(rig: &Rig, commands: impl Iterator<Item = String>) -> Vec<String> {
    rig.write("commands", Vec::from_iter(commands).join("\n"));
    let output = String::from_utf8(judge(rig, "debugfs -w -f commands disk.img")).unwrap();
    let answers = output.lines().filter(|line| !line.starts_with("debugfs"));
    answers.map(String::from).collect()
}

/// Makes `film` consist of these ranges of its own blocks.
fn rearrange(rig: &Rig, ranges: impl IntoIterator<Item = Range<usize>>) {
    let places = debugfs(rig, (0..BLOCKS).map(|block| format!("bmap film {block}")));
    let moves = ranges.into_iter().flatten().enumerate();
    debugfs(
        rig,
        moves.map(|(block, old)| format!("bmap film {block} {}", places[old])),
    );
}

#[test]
fn a_break_at_an_odd_block_costs_a_playback_one_request() {
    let system = System::new("64MiB", TODAY);
    system.write("film", crate::qasd::noise(22, BLOCKS * 4096));
    system.ok("put film dropsfs:/film --block-size 4KiB");
    let rig = system.stop();
    // The extents begin at the blocks 0, 1024, 2048 and 3073.
    rearrange(&rig, [3072..4096, 2048..3072, 1023..2048, 0..1023]);
    let film = debugfs_reads(&rig, "film");

    let system = System::on(rig, TODAY);
    let played = system.json("play dropsfs:/film --bandwidth 16MiB/s -o played");
    assert!(system.read("played") == film);
    let number = |key: &str| played[key].as_u64().unwrap();
    let unbroken = number("bytes").div_ceil(number("request_size"));
    assert!(number("due") <= unbroken + 3, "{played}");
    assert_eq!(number("gaps"), 0);
    system.stop();
}

#[test]
fn a_file_in_too_many_pieces_is_told_what_to_do() {
    let system = System::new("64MiB", ULTRASTAR);
    system.write("film", crate::qasd::noise(22, BLOCKS * 4096));
    system.ok("put film dropsfs:/film --block-size 4KiB");
    let rig = system.stop();
    let piece = |number| BLOCKS - 4 * (number + 1)..BLOCKS - 4 * number;
    rearrange(&rig, (0..BLOCKS / 4).map(piece));

    let system = System::on(rig, ULTRASTAR);
    let fast = "play dropsfs:/film --bandwidth 8MiB/s --period 250ms";
    let advice = system.fails(1, fast);
    assert!(
        advice.contains("16 KiB") && advice.contains("drops put"),
        "{advice}"
    );
    system.ok("get dropsfs:/film copy");
    system.ok("put copy dropsfs:/film");
    assert_eq!(system.json(fast)["bytes"], BLOCKS * 4096);
    system.stop();
}
