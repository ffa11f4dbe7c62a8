//! `drops`, on Redox.

use std::fs::{self, File};

use crate::data::{leave, noise};
use crate::programs::{command, json, output, run};

pub fn put_get_ls_mkdir_and_rm() {
    let data = noise(4, 1_000_000);
    fs::write("/tmp/original", &data).unwrap();
    run("drops mkdir dropsfs:/folder");
    run("drops put /tmp/original dropsfs:/folder/file");
    assert!(run("drops ls dropsfs:/folder").contains("file"));
    run("drops get /scheme/dropsfs/folder/file /tmp/copy");
    assert!(fs::read("/tmp/copy").unwrap() == data);
    run("drops rm dropsfs:/folder/file");
    assert!(!fs::exists("dropsfs:/folder/file").unwrap());
}

pub fn record_and_play() {
    let data = noise(5, 3 << 20);
    fs::write("/tmp/original", &data).unwrap();
    let mut record = command("drops record dropsfs:/take --bandwidth 1MiB/s --duration 3s --json");
    let recorded = output(record.stdin(File::open("/tmp/original").unwrap()));
    let played = run("drops play dropsfs:/take --bandwidth 1MiB/s -o /tmp/copy --json");
    for account in [json(&recorded), json(&played)] {
        assert!(
            account["bytes"] == data.len() && account["gaps"] == 0,
            "{account}"
        );
    }
    assert!(fs::read("/tmp/copy").unwrap() == data);
    leave("/take", &data);
}

pub fn mkfs_formats_a_partition() {
    run("drops mkfs --force disk:/1p1");
    assert_eq!(fs::read("disk:/1p1").unwrap()[1080..1082], [0x53, 0xef]);
}

pub fn plan_and_simulate() {
    for verb in ["plan", "simulate --seconds 5"] {
        let result = run(&format!("drops {verb} /etc/drops/workload.toml --json"));
        assert_eq!(json(&result)["admitted"], true);
    }
}
