//! The usual clients as judges.

use std::os::unix::fs::PermissionsExt;

use serde_json::Value;

use super::{PLAIN, SIZE, URI, have, output};
use crate::qasd::{noise, start};

#[test]
fn nbdinfo_finds_each_export_at_its_own_address_only() {
    if !have(&["nbdinfo"]) {
        return;
    }
    let others = "[[nbd]]\nname = 'copy'\ndevice = 'disk:/0'\nread_only = true\n\
                  [[nbd]]\nname = 'public'\ndevice = 'disk:/0'\nread_only = true\nlisten = 0\n";
    let (rig, _up, _) = start(&format!("{PLAIN}{others}"));
    let exports = |arguments: String| {
        let text = output(&mut rig.command("nbdinfo", &format!("--json {arguments}")));
        let all: Value = serde_json::from_str(&text).unwrap();
        assert_eq!(all["protocol"], "newstyle-fixed");
        all["exports"].as_array().unwrap().clone()
    };
    let [vm, copy] = &exports(format!("--list {URI}"))[..] else {
        panic!("the socket has two exports");
    };
    assert!(vm["export-name"] == "vm" && vm["export-size"] == SIZE);
    assert!(vm["block_size_minimum"] == 1 && vm["block_size_maximum"] == 32 << 20);
    for ability in ["can_flush", "can_fua", "can_zero", "can_multi_conn"] {
        assert_eq!(vm[ability], true, "{ability}");
    }
    assert!(vm["is_read_only"] == false && copy["is_read_only"] == true);
    assert_eq!(exports(URI.into())[0]["export-name"], "vm");
    let mode = rig
        .path("nbd.sock")
        .metadata()
        .unwrap()
        .permissions()
        .mode();
    assert_eq!(mode & 0o777, 0o600);

    let status = rig.json("status");
    let address = status["exports"][2]["address"].as_str().unwrap();
    assert!(address.starts_with("127.0.0.1:") && rig.ok("status").contains(address));
    let on_tcp = exports(format!("--list nbd://{address}"));
    assert!(on_tcp.len() == 1 && on_tcp[0]["export-name"] == "public");
}

#[test]
fn nbdcopy_and_qemu_img_copy_a_disk_in_and_out() {
    if !have(&["nbdcopy", "qemu-img"]) {
        return;
    }
    let (rig, up, _) = start(PLAIN);
    let run = |program, arguments: String| output(&mut rig.command(program, &arguments));
    let copies = [
        ("nbdcopy", "--flush --connections 4 --threads 4"),
        ("nbdcopy", "--request-size 8388608"),
        ("qemu-img", "convert -n -W -f raw -O raw"),
    ];
    for (seed, (program, options)) in (5..).zip(copies) {
        let mut data = noise(seed, SIZE);
        data[seed as usize * 1_000_001..][..3 << 20].fill(0);
        rig.write("in.img", &data);
        rig.write("out.img", vec![1; SIZE]);
        run(program, format!("{options} in.img {URI}"));
        run(program, format!("{options} {URI} out.img"));
        assert!(rig.read("disk.img") == data && rig.read("out.img") == data);
    }
    run("qemu-img", format!("compare -f raw -F raw in.img {URI}"));
    up.stop();
}

#[test]
fn qemu_io_leaves_on_an_export_what_it_leaves_in_a_file() {
    if !have(&["qemu-io"]) {
        return;
    }
    let (rig, up, image) = start(PLAIN);
    rig.write("twin.img", image);
    let script = [
        "write -P 1 511 2",
        "write -f -P 2 1000 5000000",
        "write -z 70001 3000000",
        "aio_write -P 3 8M 100",
        "aio_write -P 4 8388708 100",
        "aio_flush",
        "read -P 2 1000 69001",
        "read -P 0 70001 3000000",
        "flush",
    ];
    for target in [URI, "twin.img"] {
        let commands = script.iter().flat_map(|line| ["-c", line]);
        output(rig.command("qemu-io", "-f raw").args(commands).arg(target));
    }
    up.stop();
    assert!(rig.read("disk.img") == rig.read("twin.img"));
}

#[test]
fn fio_verifies_random_writes_from_several_connections() {
    if !have(&["fio"]) {
        return;
    }
    let (rig, up, image) = start(PLAIN);
    let job = format!(
        "--name=verify --ioengine=nbd --uri={URI} --rw=randwrite --bsrange=512-128k --iodepth=16 \
         --numjobs=2 --size=4m --offset_increment=4m --fsync=50 --verify=crc32c --verify_fatal=1"
    );
    output(&mut rig.command("fio", &job));
    up.stop();
    let after = rig.read("disk.img");
    assert!(
        after[4 << 20..8 << 20] != image[4 << 20..8 << 20] && after[8 << 20..] == image[8 << 20..]
    );
}
