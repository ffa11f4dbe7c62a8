//! What a release has written must open whole for ever. So nothing in tests/released may change.

use units::Bytes;

use super::{Dropsfs, Rig, System, judge};

/// Its services were killed after a `put` and a `record`, so its journal is still to be replayed.
#[test]
fn a_volume_and_a_system_file_of_0_1_0_open_whole() {
    let rig = Rig::default();
    let image = include_bytes!("../../released/0.1.0/disk.img.gz");
    rig.write("disk.img.gz", image);
    judge(&rig, "gzip -d disk.img.gz");
    let system = System {
        up: rig.up(include_str!("../../released/0.1.0/system.toml")),
        dropsfs: Dropsfs::new(&rig.namespace()),
        rig,
    };

    let data: Vec<u8> = (0..300).flat_map(|n| [(n % 251) as u8; 4096]).collect();
    assert!(system.content("small") == data[..5000]);
    for (name, block_size) in [("films/put", 256), ("films/recorded", 4096)] {
        let path = format!("dropsfs:/{name}");
        let stat = system.dropsfs.stat(&path).unwrap();
        assert_eq!(Bytes(stat.block_size.into()), Bytes::kib(block_size));
        system.ok(&format!("play {path} --bandwidth 4MiB/s -o played"));
        assert!(system.read("played") == data, "{name}");
    }
    system.put("new", 1 << 20);
    system.stop();
}
