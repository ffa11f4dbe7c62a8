use config::System;
use config::mount::{OnRefusal, Rule};
use units::Direction::{Read, Write};

use crate::{assert_refused, load, mangle};

const RECORDER: &str = r#"[[disk]]
path = "disk.img"
[dropsfs]
device = "disk:/0"
[fuse]
mountpoint = "mnt"

[[reserve]]
path = "/cameras/**"
bandwidth = "1 MiB/s"

[[reserve]]
path = "/films"
direction = "read"
bandwidth = "70 Mbit/s"
quality = "95%"
on_refusal = "fail"
"#;

fn rules(text: &str) -> Vec<Rule> {
    load(System::load, text).unwrap().rules
}

#[test]
fn a_rule_is_hard_in_both_directions_and_goes_on_when_refused_unless_it_says_otherwise() {
    let [cameras, films] = &rules(RECORDER)[..] else {
        panic!()
    };
    assert!(cameras.quality.is_hard() && cameras.on_refusal == OnRefusal::BestEffort);
    assert!(cameras.covers("/cameras/a", Read) && cameras.covers("/cameras/a", Write));
    assert_eq!(
        (films.quality.get(), films.on_refusal),
        (0.95, OnRefusal::Fail)
    );
    assert!(films.covers("/films/a", Read) && !films.covers("/films/a", Write));
}

#[test]
fn patterns_fit_whole_names() {
    let many_stars = "/a".to_owned() + &"*a".repeat(40) + "b";
    let many_letters = "/".to_owned() + &"a".repeat(200);
    for (pattern, fitting, other) in [
        ("/cameras/**", "/cameras/1/a.ts", "/cameras2/a.ts"),
        ("dropsfs:/cameras/", "/cameras/a", "/old/cameras/a"),
        ("/cameras/*.ts", "/cameras/.ts", "/cameras/1/a.ts"),
        ("/cameras/**/*.ts", "/cameras/a.ts", "/cameras/1/a.m3u8"),
        ("*.mkv", "/films/ü/a.mkv", "/a.mkv.part"),
        ("/cam?/x", "/camü/x", "/cam10/x"),
        (&many_stars, &(many_letters.clone() + "b"), &many_letters),
    ] {
        let rule = rules(&RECORDER.replace("/cameras/**", pattern)).remove(0);
        assert!(rule.covers(fitting, Write), "{pattern} {fitting}");
        assert!(!rule.covers(other, Write), "{pattern} {other}");
    }
}

#[test]
fn a_mistake_in_the_mount_or_a_rule_gets_its_line_and_a_suggestion() {
    for (right, wrong, line, advice) in [
        ("[dropsfs]\ndevice = \"disk:/0\"", "\n", 5, "add [dropsfs]"),
        ("mountpoint", "mount_point", 6, "did you mean mountpoint"),
        ("/cameras/**", "mnt/cameras/**", 9, "the volume's root"),
        ("/cameras/**", "/cameras/**.ts", 9, "stands alone"),
        ("/cameras/**", "/cam[1-8]", 9, "a rule for each case"),
        ("bandwidth = \"1 MiB/s\"", "", 8, "needs bandwidth"),
        ("\"fail\"", "\"failed\"", 17, "did you mean fail"),
    ] {
        assert_refused(System::load, &RECORDER.replace(right, wrong), line, advice);
    }
}

#[test]
fn rules_need_a_volume_and_no_mount() {
    let unmounted = RECORDER.replace("[fuse]\nmountpoint = \"mnt\"", "\n");
    assert_eq!(rules(&unmounted), rules(RECORDER));
    let bare = unmounted.replace("[dropsfs]\ndevice = \"disk:/0\"", "\n");
    assert_refused(System::load, &bare, 8, "add [dropsfs]");
}

#[test]
fn damage_never_panics_or_gives_a_mount_without_a_volume() {
    mangle(System::load, RECORDER, |system| {
        assert!(system.fuse.is_none() || system.dropsfs.is_some())
    });
}
