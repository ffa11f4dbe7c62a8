//! Linux in QEMU, with an export as its disk.
//!
//! This runs if DROPS_KERNEL names an x86-64 kernel that has NVMe and ext4 built in.

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::thread;
use std::time::Duration;

use qasd_api::{Demand, Disk, Extent};
use units::{Bytes, Direction};

use super::{EXPORT, URI, have, output};
use crate::rig::Rig;

const PROGRAMS: [&str; 3] = ["/bin/busybox", "/sbin/mke2fs", "/sbin/e2fsck"];

/// It fills the file system until nothing fits, and reads it all back after a fresh mount.
const INIT: &str = "#!/bin/busybox sh
export PATH=/sbin:/bin
/bin/busybox --install -s /bin
mkdir -p /dev /mnt /proc
mount -t devtmpfs dev /dev
mount -t proc proc /proc
for second in $(seq 60); do [ -b /dev/nvme0n1 ] || sleep 1; done
sh -ec '
    /sbin/mke2fs -q -t ext4 /dev/nvme0n1
    mount -t ext4 /dev/nvme0n1 /mnt
    n=0
    while head -c $((n * 77777 % 3000000)) /dev/urandom > /data && cp /data /mnt/$n; do
        echo \"$(md5sum < /data | cut -c -32)  /mnt/$n\" >> /sums
        n=$((n + 1))
    done
    umount /mnt
    echo 3 > /proc/sys/vm/drop_caches
    /sbin/e2fsck -fn /dev/nvme0n1
    mount -t ext4 -o ro /dev/nvme0n1 /mnt
    md5sum -sc /sums
    df /mnt
    echo all $n files are sound
'
poweroff -f
";

/// Packs the host's own programs, with the libraries that they need.
fn make_initial_ram_disk(rig: &Rig) {
    let libraries = rig
        .command("ldd", "")
        .args(PROGRAMS)
        .output()
        .unwrap()
        .stdout;
    let libraries = String::from_utf8(libraries).unwrap();
    let is_library = |word: &&str| word.starts_with('/') && !word.ends_with(':');
    for file in libraries
        .split_whitespace()
        .filter(is_library)
        .chain(PROGRAMS)
    {
        let copy = rig.path(&format!("root{file}"));
        fs::create_dir_all(copy.parent().unwrap()).unwrap();
        fs::copy(file, copy).unwrap();
    }
    rig.write("root/init", INIT);
    fs::set_permissions(rig.path("root/init"), fs::Permissions::from_mode(0o755)).unwrap();
    output(
        rig.command("sh", "-c")
            .arg("cd root; find . | busybox cpio -o -H newc > ../initrd"),
    );
}

#[test]
fn a_linux_guest_makes_fills_and_checks_ext4_while_a_hard_stream_loses_nothing() {
    let Some(kernel) = std::env::var_os("DROPS_KERNEL") else {
        return println!("SKIPPED: DROPS_KERNEL names no kernel for a Linux guest");
    };
    if !have(&PROGRAMS) || !have(&["qemu-system-x86_64"]) {
        return;
    }
    let (rig, size) = (Rig::default(), Bytes::mib(128));
    make_initial_ram_disk(&rig);
    fs::File::create(rig.path("disk.img"))
        .unwrap()
        .set_len(size.0)
        .unwrap();
    let up = rig.up(&format!(
        "[[disk]]\npath = 'disk.img'\nmodel = 'hdd-7200'\n{EXPORT}"
    ));

    // The stream reads the disk round and round.
    let disk = Disk::open(&rig.namespace(), "disk:/0", Direction::Read).unwrap();
    let stream = disk
        .stream(&Demand::new(
            "film",
            Direction::Read,
            "8 MiB/s".parse().unwrap(),
        ))
        .unwrap();
    let laps = (0..100).map(|lap| Extent {
        offset: size * lap,
        at: Bytes::ZERO,
        size,
    });
    stream
        .lay_out(&Vec::from_iter(laps), size * 100, true)
        .unwrap();
    let mut packets = dsi::Receiver::new(stream.buffer().clone());
    stream.start().unwrap();

    let arguments = format!(
        "900 qemu-system-x86_64 -m 256 -nodefaults -display none -serial stdio -no-reboot \
         -initrd initrd -drive file={URI},format=raw,if=none,id=disk \
         -device nvme,drive=disk,serial=drops"
    );
    let mut qemu = rig.command("timeout", &arguments);
    qemu.arg("-kernel")
        .arg(std::path::absolute(kernel).unwrap());
    qemu.args(["-append", "console=ttyS0 quiet panic=-1"]);
    let guest = thread::spawn(move || output(&mut qemu));
    while !guest.is_finished() {
        let ready = packets.wait(1, Duration::from_millis(100)).unwrap();
        packets.release(ready).unwrap();
    }

    let (console, status) = (guest.join().unwrap(), rig.json("status"));
    let (film, load) = (&status["streams"][0], &status["disks"][0]["best_effort"]);
    println!("{console}\nthe stream: {film}\nthe guest: {load}");
    assert!(console.contains("files are sound") && load["bytes"].as_u64() > Some(size.0));
    assert!(film["due"].as_u64() > Some(0) && film["done"] == film["due"] && film["gaps"] == 0);
    up.stop();
    output(&mut rig.command("/sbin/e2fsck", "-fn disk.img"));
}
