use std::fs::{self, Permissions};
use std::io::Write;
use std::os::unix::fs::PermissionsExt;
use std::os::unix::process::CommandExt;
use std::process::Stdio;

use serde_json::Value;

use super::{System, TODAY, ULTRASTAR, debugfs_reads, judge, until};
use crate::qasd::noise;
use crate::rig::{Rig, signal};

#[test]
fn a_film_is_played_and_recorded_without_a_gap_beside_six_greedy_readers() {
    let system = System::new("128MiB", ULTRASTAR);
    let ffmpeg = "ffmpeg -nostdin -v error -xerror";
    let source = "-f lavfi -i testsrc2=s=320x240:d=3,noise=alls=40:allf=t -f lavfi -i sine=d=3";
    judge(
        &system,
        &format!("{ffmpeg} {source} -b:v 5M -maxrate 5M -bufsize 1M film.ts"),
    );
    system.ok("put film.ts dropsfs:/film.ts");
    system.put("load", 24 << 20);

    let terms = "--bandwidth 6Mbit/s --request-size 64KiB --on-miss gap";
    let decode = format!("{ffmpeg} -i - -f framecrc");
    let play = format!("$DROPS play dropsfs:/film.ts {terms} 2>played | {decode} played.crc");
    let live = format!("{ffmpeg} -re -i film.ts -c copy -f mpegts - | tee sent.ts");
    let record = format!("{live} | $DROPS record dropsfs:/live.ts {terms} --duration 20s --json");
    let both = format!("{play} & {record} && wait $!");
    let recorded: Value =
        serde_json::from_slice(&system.flooded("load", || judge(&system, &both))).unwrap();

    let played = String::from_utf8(system.read("played")).unwrap();
    assert!(played.ends_with("no gap.\n"), "{played}");
    judge(
        &system,
        &format!("{decode} film.crc < film.ts && cmp film.crc played.crc"),
    );
    let sent = system.read("sent.ts");
    assert!(sent.len() > 1 << 20);
    assert_eq!(
        (&recorded["gaps"], &recorded["bytes"]),
        (&0.into(), &sent.len().into())
    );
    assert_eq!(recorded["due"], sent.len().div_ceil(64 << 10));

    let rig = system.stop();
    assert!(debugfs_reads(&rig, "film.ts") == rig.read("film.ts"));
    assert!(debugfs_reads(&rig, "live.ts") == sent);
}

#[test]
fn a_plainly_put_file_plays_on_a_drive_of_today() {
    let system = System::new("128MiB", TODAY);
    let film = system.put("film", (20 << 20) + 5);
    let terms = "--bandwidth 40MiB/s --period 500ms";
    let played = system.json(&format!(
        "play dropsfs:/film {terms} -o out --lead 0s --buffer 64MiB"
    ));
    assert!(system.read("out") == film);
    assert_eq!(
        (&played["bytes"], &played["gaps"]),
        (&film.len().into(), &0.into())
    );

    let refusal = system.fails(1, "play dropsfs:/film --bandwidth 2GiB/s -o out");
    assert!(
        refusal.contains("would fit") && system.read("out") == film,
        "{refusal}"
    );
    system.put("empty", 0);
    assert_eq!(
        system.json("play dropsfs:/empty --bandwidth 1MiB/s --period 100ms")["bytes"],
        0
    );
    system.stop();
}

#[test]
fn files_go_in_and_out_and_a_failed_copy_replaces_nothing() {
    let system = System::new("32MiB", TODAY);
    let (free, first) = (system.free(), system.put("a", 300_000));
    system.ok("mkdir -p dropsfs:/x/y --block-size 1MiB");
    system.ok("mkdir -p dropsfs:/x/z/. dropsfs:/x/w/../y");
    system.ok("put a dropsfs:/x/y");
    system.ok("put a /scheme/dropsfs/x/b --block-size 16KiB");
    judge(
        &system,
        "cat a | $DROPS put - dropsfs:/piped && $DROPS get dropsfs:/piped - | cmp - a",
    );
    assert_eq!(system.ok("ls"), "a\nlost+found\npiped\nx\n");
    for (path, block_size) in [("a", 64 << 10), ("x/y/a", 1 << 20), ("x/b", 16 << 10)] {
        assert_eq!(
            system.json(&format!("ls dropsfs:/{path}"))["entries"][0]["block_size"],
            block_size
        );
    }

    system.write("large", vec![1; 33 << 20]);
    assert!(
        system
            .fails(1, "put large dropsfs:/a")
            .contains("33 MiB of space is needed")
    );
    judge(&system, "! cat large | $DROPS put - dropsfs:/a");
    assert!(
        system
            .fails(1, "get dropsfs:/none a")
            .contains("no such file")
    );
    for (status, line, said) in [
        (1, "get dropsfs:/a none/", "no such file or directory\n"),
        (
            1,
            "play dropsfs:/a --bandwidth 1MiB/s -o .",
            "is a directory\n",
        ),
        (
            2,
            "record dropsfs:/r --bandwidth 1MiB/s --request-size 1KiB",
            "at least 4 KiB\n",
        ),
    ] {
        assert!(system.fails(status, line).ends_with(said), "{line}");
    }
    assert!(system.fails(1, "get dropsfs:/x a").contains("directory"));
    assert!(
        system
            .fails(2, "put none dropsfs:/a")
            .contains("cannot read none")
    );
    assert!(system.fails(2, "put a /a").contains("dropsfs:/a"));
    assert!(
        system
            .fails(2, "put a dropsfs:/a --block-size 3KiB")
            .contains("power of two")
    );
    assert!(
        system
            .fails(1, "record dropsfs:/a --bandwidth 1MiB/s")
            .contains("exists")
    );
    assert!(system.read("a") == first && system.content("a") == first);

    assert!(system.fails(1, "rm dropsfs:/x").contains("-r"));
    system.fails(2, "rm -r dropsfs:/x/..");
    system.ok("rm -r dropsfs:/x dropsfs:/a dropsfs:/piped");
    assert_eq!(
        (system.ok("ls").as_str(), system.free()),
        ("lost+found\n", free)
    );

    judge(
        &system,
        "truncate -s 40M sparse && cat a >> sparse && truncate -s 50M sparse",
    );
    judge(
        &system,
        "$DROPS put sparse dropsfs:/ && $DROPS get dropsfs:/sparse - | cmp - sparse",
    );
    system.ok("rm dropsfs:/sparse");

    // It does not fit in the blocks that suit its size.
    let nearly_all = system.put("all", free.as_usize() - (1 << 20));
    assert!(debugfs_reads(&system.stop(), "all") == nearly_all);
}

#[test]
fn a_put_that_is_killed_leaves_nothing() {
    let system = System::new("32MiB", TODAY);
    let (old, free) = (system.put("a", 100), system.free());
    let mut command = system.drops("put - dropsfs:/a");
    let mut put = command.stdin(Stdio::piped()).spawn().unwrap();
    let input = put.stdin.as_mut().unwrap();
    input.write_all(&vec![1; 13 << 20]).unwrap();
    until(|| (system.free() < free).then_some(()));
    put.kill().unwrap();
    put.wait().unwrap();
    until(|| (system.free() == free).then_some(()));
    assert_eq!(system.ok("ls"), "a\nlost+found\n");
    assert!(system.content("a") == old);
    system.stop();
}

#[test]
fn mkfs_overwrites_nothing_unless_it_is_forced_and_can_succeed() {
    let rig = Rig::default();
    rig.write("film", "precious");
    assert!(
        rig.fails(1, "mkfs film --size 16MiB")
            .contains("holds data")
    );
    assert!(
        rig.fails(2, "mkfs film --size 1MiB --force")
            .contains("8 MiB")
    );
    assert_eq!(rig.read("film"), b"precious");
    rig.fails(2, "mkfs small --size 1MiB");
    assert!(!rig.path("small").exists());

    rig.write("disk.img", vec![0; 16 << 20]);
    let up = rig.up(&format!("[[disk]]\npath = 'disk.img'\n{TODAY}"));
    assert!(
        rig.fails(1, "mkfs disk.img --force")
            .contains("another program")
    );
    rig.ok("mkfs disk:/0");
    up.stop();
    judge(&rig, "e2fsck -fn disk.img");
    assert!(rig.fails(1, "mkfs disk.img").contains("holds a volume"));
    rig.ok("mkfs disk.img --force --size 24MiB");
    judge(&rig, "e2fsck -fn disk.img");
}

#[test]
fn a_recording_ends_cleanly_at_ctrl_c_at_its_duration_and_when_the_volume_is_full() {
    let system = System::new("24MiB", TODAY);
    let record =
        |name: &str| format!("record dropsfs:/{name} --bandwidth 8MiB/s --period 250ms --json");
    let mut command = system.drops(&record("stopped"));
    let mut child = command
        .stdin(Stdio::piped())
        .stdout(Stdio::piped())
        .spawn()
        .unwrap();
    let (mut input, data) = (child.stdin.take().unwrap(), noise(1, 200_001));
    input.write_all(&data).unwrap();
    signal("INT", child.id());
    let output = child.wait_with_output().unwrap();
    assert!(output.status.success() && system.content("stopped") == data);
    assert_eq!(
        serde_json::from_slice::<Value>(&output.stdout).unwrap()["ended"],
        "interrupt"
    );

    let run = |line: String| serde_json::from_slice::<Value>(&judge(&system, &line)).unwrap();
    let timed = run(format!(
        "$DROPS {} --duration 250ms < /dev/zero",
        record("timed")
    ));
    assert_eq!(
        (&timed["ended"], &timed["bytes"]),
        (&"duration".into(), &(2 << 20).into())
    );

    let endless = run(format!("! yes | $DROPS {}", record("endless")));
    let kept = system.content("endless");
    assert_eq!(
        (&endless["ended"], &endless["bytes"]),
        (&"space".into(), &kept.len().into())
    );
    assert!(kept.len() >= 4 << 20 && kept.chunks(2).all(|pair| pair == b"y\n"));
    until(|| (system.json("status")["volume"]["claimed"] == 0).then_some(()));
    system.stop();
}

#[test]
fn another_user_gets_only_what_the_modes_allow() {
    if platform::process::uid() != 0 {
        return println!("SKIPPED: only root can act as another user");
    }
    let system = System::new("16MiB", TODAY);
    system.put("public", 100);
    system.put("secret", 100);
    system
        .dropsfs
        .open("dropsfs:/secret")
        .unwrap()
        .handle()
        .set_mode(0o600)
        .unwrap();
    for folder in ["", "run"] {
        fs::set_permissions(system.path(folder), Permissions::from_mode(0o755)).unwrap();
    }
    fs::copy(env!("CARGO_BIN_EXE_drops"), system.path("drops")).unwrap();
    let attempt = |arguments: &str| {
        let mut command = system.command("./drops", arguments);
        // Another test's child may hold the new program open for writing, for a moment.
        let output = until(|| command.uid(1234).gid(1234).output().ok());
        (
            output.status.success(),
            String::from_utf8(output.stderr).unwrap(),
        )
    };
    assert_eq!(attempt("get dropsfs:/public -"), (true, String::new()));
    for forbidden in [
        "get dropsfs:/secret -",
        "play dropsfs:/secret --bandwidth 1MiB/s",
        "record dropsfs:/new --bandwidth 1MiB/s",
        "put public dropsfs:/public",
        "rm dropsfs:/public",
    ] {
        assert!(
            attempt(forbidden).1.contains("permission denied"),
            "{forbidden}"
        );
    }
    system.stop();
}
