use std::path::Path;

use config::system::{System, Via};
use disk_model::Model;
use units::Bytes;

use crate::{assert_refused, load, mangle};

const TWO_DISKS: &str = r#"[[disk]]
path = "disk.img"
model = "cheetah-36es"
via = "qemu-lsi"
write_cache = true
policy = "Seven"
deadline_share = "10%"

[[disk]]
path = "disk.pci-0000-00-01.1_ide:/0"

[dropsfs]
device = "/scheme/disk/1p0"
cache = "16MiB"
"#;

#[test]
fn a_file_path_is_relative_to_the_system_and_a_scheme_path_is_left_alone() {
    let system = load(System::load, TWO_DISKS).unwrap();
    let [image, scheme] = &system.disks[..] else {
        panic!("{system:?}")
    };
    assert!(image.path.starts_with(std::env::temp_dir()) && image.path.ends_with("disk.img"));
    assert_eq!(scheme.path, Path::new("disk.pci-0000-00-01.1_ide:/0"));
    assert_eq!(image.model, Some(Model::Cheetah36es));
    assert_eq!(image.via, Some(Via::QemuLsi { write_cache: true }));
    assert_eq!((image.deadline_share, scheme.deadline_share), (0.1, 0.0));
    let dropsfs = system.dropsfs.unwrap();
    assert_eq!(
        (&*dropsfs.device, dropsfs.cache),
        ("disk:/1p0", Some(Bytes::mib(16)))
    );
}

#[test]
fn a_word_that_another_crate_refuses_still_has_its_line() {
    let policy = load(System::load, TWO_DISKS)
        .unwrap()
        .disks
        .remove(0)
        .policy;
    let error = policy.unwrap().parse::<u8>().unwrap_err().to_string();
    assert!(error.contains("line 6: policy: invalid digit"), "{error}");
}

#[test]
fn a_mistake_gets_its_line_and_a_suggestion() {
    for (right, wrong, line, advice) in [
        ("disk/1p0", "disk/2", 13, "last is disk:/1"),
        ("via = \"qemu-lsi\"", "", 5, "add via"),
        ("10%", "100%", 7, "like 0.1 or 10%"),
        ("path = \"disk.img\"", "", 1, "needs path"),
        (
            "disk.pci-0000-00-01.1_ide:/0",
            "disk.img",
            9,
            "path of disk:/0",
        ),
    ] {
        assert_refused(System::load, &TWO_DISKS.replace(right, wrong), line, advice);
    }
}

#[test]
fn damage_never_panics_or_gives_a_system_without_disks() {
    mangle(System::load, TWO_DISKS, |system| {
        assert!(!system.disks.is_empty())
    });
}
