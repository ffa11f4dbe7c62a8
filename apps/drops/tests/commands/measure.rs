//! `drops calibrate`, `buffer` and `top`.

use crate::rig::Rig;

fn with_image() -> (Rig, Vec<u8>) {
    let (rig, mut image) = (Rig::default(), vec![0; 256 << 10]);
    fastrand::Rng::with_seed(1).fill(&mut image);
    rig.write("disk.img", &image);
    (rig, image)
}

/// Scenario: a disk that is measured over a small span looks faster than it is.
#[test]
fn calibrate_warns_of_a_small_file_and_leaves_it_as_it_was() {
    let (rig, image) = with_image();
    let (out, warnings) = rig.ends_with(0, "calibrate disk.img -o disk.profile");
    assert!(
        warnings.contains("a file of 256 KiB") && !warnings.contains("holes"),
        "{warnings}"
    );
    assert!(
        out.contains("simpler policy") && out.contains("--writes"),
        "{out}"
    );
    assert!(rig.read("disk.img") == image);

    let profile = config::load_profile(&rig.path("disk.profile")).unwrap();
    assert_eq!((profile.capacity.0, profile.timings.len()), (256 << 10, 3));
}

#[test]
fn calibrate_warns_of_memory_and_of_holes() {
    let Ok(file) = tempfile::NamedTempFile::new_in("/dev/shm") else {
        return println!("SKIPPED: there is no /dev/shm");
    };
    file.as_file().set_len(1 << 20).unwrap();
    let result = Rig::default().json(&format!("calibrate {} -o profile", file.path().display()));
    let warnings = result["warnings"].to_string();
    assert!(warnings.contains("page cache") && warnings.contains("100% of this file is holes"));
    assert!(result["rotation_ms"].is_null());
}

#[test]
fn calibrate_writes_its_profile_over_nothing_but_a_profile() {
    let (rig, image) = with_image();
    assert!(
        rig.fails(2, "calibrate disk.img -o disk.img")
            .contains("is no profile")
    );
    assert!(rig.read("disk.img") == image);
    assert!(
        rig.fails(2, "calibrate disk.img -o no/folder")
            .contains("no/folder")
    );
    assert!(
        rig.fails(2, "calibrate gone.img -o profile")
            .contains("gone.img")
    );
    rig.write("tiny.img", [0; 4096]);
    assert!(
        rig.fails(2, "calibrate tiny.img -o profile")
            .contains("needs 256 KiB")
    );
    assert!(!rig.path("profile").exists());
}

#[test]
fn buffer_trades_lead_and_memory_against_bandwidth() {
    // Four busy seconds of 3 MiB, and then eight quiet ones of 768 KiB: 1.5 MiB/s on average.
    let rig = Rig::default();
    rig.write("frames", "393216\n".repeat(32) + &"98304\n".repeat(64));
    let needs = |options: &str| {
        let answer = rig.json(&format!("buffer frames --fps 8 {options}"));
        assert_eq!(answer["average_bytes_per_s"], 3 << 19);
        (
            answer["lead_ms"].as_f64().unwrap(),
            answer["buffer_bytes"].as_u64().unwrap(),
        )
    };
    // The first quiet frame is due after 4 s, and comes in the ninth period.
    assert_eq!(needs(""), (5_000.0, 9 << 20));
    // At the peak rate, it is plain double buffering.
    assert_eq!(needs("--bandwidth 3MiB/s"), (1_000.0, 6 << 20));
    assert!(
        rig.ok("buffer frames --fps 16/2")
            .contains("--lead 5000ms --buffer 9216KiB")
    );
}

#[test]
fn buffer_names_what_is_wrong_with_its_input() {
    let rig = Rig::default();
    rig.write("frames", "100\n200\n");
    rig.write("bad", "100\n-5\n");
    for (arguments, advice) in [
        ("bad --fps 25", "bad, line 2"),
        ("frames --fps 0", "such as 25"),
        ("frames --fps 0/0", "such as 25"),
        ("frames --fps 25 --period 0s", "--period"),
        ("frames --fps 25 --bandwidth 0B/s", "--bandwidth"),
        ("frames --fps 25 --bandwidth 8mb/s", "bits or bytes"),
    ] {
        let error = rig.fails(2, &format!("buffer {arguments}"));
        assert!(error.contains(advice), "{error}");
    }
}

#[test]
fn top_says_how_to_start_a_system_when_there_is_none() {
    assert!(Rig::default().fails(1, "top").contains("drops up"));
}

#[test]
fn top_shows_a_running_disk_once_when_there_is_no_terminal() {
    let (rig, _) = with_image();
    let _up = rig.up("[[disk]]\npath = 'disk.img'\nmodel = 'hdd-7200'\n");
    let disk = rig.namespace().open("disk:/0", platform::OpenFlags::READ);
    disk.unwrap().read_at(0, &mut [0; 512]).unwrap();
    let shown = rig.ok("top");
    assert!(
        shown.starts_with("disk:/0") && shown.contains("hdd-7200"),
        "{shown}"
    );
    assert!(shown.contains("service times") && shown.contains('█') && !shown.contains('\u{1b}'));
}
