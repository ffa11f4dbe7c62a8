use config::System;
use config::nbd::Address;
use units::{Bandwidth, Quality};

use crate::{assert_refused, load, mangle};

const EXPORTS: &str = r#"[[disk]]
path = "disk.img"

[dropsfs]
device = "disk:/0p0"

[[nbd]]
name = "vm"
device = "disk:/0p1"
socket = "nbd.sock"
bandwidth = "4 MiB/s"

[[nbd]]
device = "/scheme/disk/0"
read_only = true
"#;

#[test]
fn an_export_without_an_address_shares_the_one_before_it() {
    let exports = load(System::load, EXPORTS).unwrap().nbd;
    let [vm, whole] = &exports[..] else {
        panic!("{exports:?}")
    };
    assert!(matches!(&vm.address, Address::Socket(path) if path.is_absolute()));
    assert_eq!((&*whole.name, &whole.address), ("disk0", &vm.address));
    let reservation = vm.reservation.unwrap();
    assert_eq!(reservation.bandwidth, Bandwidth(4 << 20));
    assert_eq!(
        (reservation.quality, whole.reservation),
        (Quality::HARD, None)
    );
}

#[test]
fn tcp_is_on_loopback_unless_the_file_says_otherwise() {
    for (line, meant) in [
        ("", "127.0.0.1:10809"),
        ("listen = 1234", "127.0.0.1:1234"),
        ("listen = ':1234'", "127.0.0.1:1234"),
        ("listen = 'Localhost:1234'", "127.0.0.1:1234"),
        ("listen = 0.0.0.0", "0.0.0.0:10809"),
        ("listen = '::1'", "[::1]:10809"),
        ("listen = '[::1]:1234'", "[::1]:1234"),
    ] {
        let system = load(System::load, EXPORTS.replace("socket = \"nbd.sock\"", line));
        assert_eq!(system.unwrap().nbd[0].address.to_string(), meant);
    }
}

#[test]
fn a_mistake_gets_its_line_and_a_suggestion() {
    for (right, wrong, line, advice) in [
        ("0p1", "00p00", 7, "dropsfs writes to disk:/0p0"),
        ("read_only = true", "", 13, "\"vm\" writes to disk:/0p1"),
        ("read_only = true", "name = 'vm'", 13, "again"),
        ("read_only", "readonly", 15, "did you mean read_only"),
        ("read_only = true", "quality = 0.9", 15, "needs a bandwidth"),
        ("read_only = true", "listen = 70000", 15, "127.0.0.1:10809"),
        ("bandwidth = \"4 MiB/s\"", "listen = 1", 11, "keep one"),
        ("4 MiB/s", "0 MiB/s", 11, "out of range"),
    ] {
        assert_refused(System::load, &EXPORTS.replace(right, wrong), line, advice);
    }
}

#[test]
fn damage_never_panics_or_lets_an_export_write_over_the_volume() {
    mangle(System::load, EXPORTS, |system| {
        let volume = system.dropsfs.map(|dropsfs| dropsfs.device);
        let mut writers = system.nbd.into_iter().filter(|export| !export.read_only);
        assert!(writers.all(|export| Some(export.device) != volume));
    });
}
