//! What a power cut leaves.

use std::fs::File;
use std::io::Write;
use std::os::unix::fs::OpenOptionsExt;

use rustix::fs::OFlags;

use super::{Mounted, RULE, shell};
use crate::qasd::noise;

#[test]
fn a_write_with_o_sync_or_o_dsync_is_durable_when_it_returns() {
    let Some(mount) = Mounted::start("64MiB", RULE) else {
        return;
    };
    let qasd = mount.pid("qasd").unwrap();
    for (seed, (path, flag)) in (0..).zip([
        ("sync", OFlags::SYNC),
        ("dsync", OFlags::DSYNC),
        ("cameras/sync", OFlags::SYNC),
        ("cameras/dsync", OFlags::DSYNC),
    ]) {
        File::create(mount.path(path)).unwrap().sync_all().unwrap();
        let mut options = File::options();
        options.write(true).custom_flags(flag.bits() as i32);
        let (mut file, data) = (options.open(mount.path(path)).unwrap(), noise(seed, 70_001));
        data.chunks(30_000)
            .for_each(|part| file.write_all(part).unwrap());

        // Only qasd writes to the image, so this copy is what a cut would leave.
        let cut = format!("kill -STOP {qasd}; trap 'kill -CONT {qasd}' EXIT; cp disk.img cut.img");
        shell(&mount.rig, &cut);
        shell(
            &mount.rig,
            &format!(
                "e2fsck -E journal_only -y cut.img; e2fsck -fn cut.img
                 debugfs -R 'dump {path} dumped' cut.img"
            ),
        );
        let kept = mount.rig.read("dumped");
        assert_eq!(kept.len(), data.len(), "{path}");
        assert!(kept == data, "{path}");
    }
    mount.stop();
}
