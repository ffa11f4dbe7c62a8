//! The driver against QEMU's adapter. The image files are the judges of what has moved.

mod failures;
mod machine;
mod scheme;
mod transfers;

use std::fs::File;
use std::os::unix::fs::FileExt;
use std::path::PathBuf;

use units::Bytes;

use crate::Drive;
use crate::qemu::{Attachment, Machine};

const SIZE: Bytes = Bytes::mib(4);

fn noise(seed: u64, size: usize) -> Vec<u8> {
    let mut bytes = vec![0; size];
    fastrand::Rng::with_seed(seed).fill(&mut bytes);
    bytes
}

/// The file behind one target.
struct Image {
    folder: tempfile::TempDir,
    target: u8,
}

impl Image {
    /// [`SIZE`] bytes of noise that no other target has.
    fn new(target: u8) -> Self {
        let folder = tempfile::tempdir().unwrap();
        let image = Self { folder, target };
        std::fs::write(image.path(), noise(target.into(), SIZE.as_usize())).unwrap();
        image
    }

    fn path(&self) -> PathBuf {
        self.folder.path().join("disk.img")
    }

    fn bytes(&self, at: Bytes, size: usize) -> Vec<u8> {
        let mut bytes = vec![0; size];
        let file = File::open(self.path()).unwrap();
        file.read_exact_at(&mut bytes, at.0).unwrap();
        bytes
    }

    fn attach(&self) -> Attachment {
        Attachment::new(self.target, &self.path())
    }

    /// Attaches it through blkdebug, which fails a read, a write or a flush as the `rule` says.
    fn failing(&self, kind: &str, errno: i32, rule: &str) -> Attachment {
        let rules = self.folder.path().join("rules");
        let event = if kind == "flush" { "to_disk" } else { "aio" };
        let text = format!(
            "[inject-error]\nevent = \"{kind}_{event}\"\niotype = \"{kind}\"\n\
             errno = \"{errno}\"\n{rule}\n"
        );
        std::fs::write(&rules, text).unwrap();
        let file = format!("blkdebug:{}:{}", rules.display(), self.path().display());
        Attachment::with_drive(self.target, format!("if=none,format=raw,file={file}"))
    }

    #[track_caller]
    fn check_read(&self, drive: &Drive, at: Bytes, size: usize) {
        let mut found = vec![0; size];
        drive.read(at, &mut found).unwrap();
        assert!(found == self.bytes(at, size), "reading {size} at {at}");
    }

    #[track_caller]
    fn check_write(&self, drive: &Drive, at: Bytes, size: usize) {
        let data = noise(!at.0, size);
        drive.write(at, &data).unwrap();
        assert!(data == self.bytes(at, size), "writing {size} at {at}");
    }
}

fn drives<const COUNT: usize>(machine: &Machine) -> [Drive; COUNT] {
    let found = machine.start().unwrap().scan().into_iter();
    let drives: Vec<_> = found.map(|(_, drive)| drive.unwrap()).collect();
    drives.try_into().ok().expect("another number of disks")
}

fn drive(disk: Attachment) -> Drive {
    let [drive] = drives(&Machine::new(vec![disk]));
    drive
}
