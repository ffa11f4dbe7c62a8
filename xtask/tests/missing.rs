//! What `image` and `qemu` say of a missing piece. These need neither Redox nor QEMU.

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::process::Command;

/// What xtask complains of, in an empty home and with a `./qemu` that offers `devices`.
fn complaints(line: &str, devices: &str) -> String {
    let home = tempfile::tempdir().unwrap();
    let qemu = home.path().join("qemu");
    // A child writes the script: a file that this process held open could not be run.
    let mut writer = Command::new("sh");
    writer.args(["-c", r#"printf '#!/bin/sh\necho %s\n' "$1" > "$0""#]);
    assert!(writer.arg(&qemu).arg(devices).status().unwrap().success());
    fs::set_permissions(&qemu, fs::Permissions::from_mode(0o755)).unwrap();
    fs::write(home.path().join("zeros.img"), vec![0; 1 << 20]).unwrap();
    fs::create_dir(home.path().join("lib")).unwrap();
    fs::write(home.path().join("lib/libc.a"), "").unwrap();

    let mut xtask = Command::new(env!("CARGO_BIN_EXE_xtask"));
    xtask.args(line.split(' ')).current_dir(home.path());
    let output = xtask.env_clear().env("HOME", home.path()).output().unwrap();
    assert_eq!(output.status.code(), Some(1), "{output:?}");
    String::from_utf8(output.stderr).unwrap()
}

fn assert_says(text: &str, phrases: &[&str]) {
    for phrase in phrases {
        assert!(text.contains(phrase), "no `{phrase}` in: {text}");
    }
}

#[test]
fn a_qemu_without_the_adapter_is_told_by_the_name_of_the_device() {
    let text = complaints("qemu --qemu ./qemu", r#"'name "megasas", bus PCI'"#);
    assert_says(&text, &["without the device lsi53c895a", "qemu-system-x86"]);
    let text = complaints("qemu --qemu ./qemu", r#"'name "lsi53c895a", bus PCI'"#);
    assert!(!text.contains("lsi53c895a"), "{text}");
}

#[test]
fn one_run_names_all_that_is_missing_and_how_to_get_it() {
    let text = complaints("qemu --test --qemu ./none", "");
    assert_says(&text, &["no Redox toolchain", "cargo install redoxer"]);
    assert_says(&text, &["no Redox image", "DROPS_REDOX_IMAGE"]);
    assert_says(&text, &["cannot run ./none", "qemu-system-x86"]);
}

#[test]
fn an_image_must_exist_and_hold_a_redox_volume() {
    let text = complaints("image --image none.img", "");
    assert_says(&text, &["none.img: No such file"]);
    let text = complaints("image --image zeros.img", "");
    assert_says(&text, &["zeros.img: it holds no RedoxFS", "harddrive.img"]);
}

#[test]
fn a_given_toolchain_needs_a_c_library_and_a_linker() {
    let text = complaints("image --sysroot lib --linker ./qemu", "");
    assert_says(&text, &["the sysroot lib has no lib/libc.a"]);
    let text = complaints("image --sysroot . --linker none-gcc", "");
    assert_says(&text, &["there is no linker none-gcc"]);
}
