//! Linux's own driver, on loop devices, as reader, writer and replayer of journals.

use std::collections::BTreeMap;
use std::ffi::OsStr;
use std::fs;
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::os::unix::fs::{FileExt, MetadataExt, symlink};
use std::path::{Path, PathBuf};
use std::process::Command;

use ext2::{Access, Changes, Ino, Kind, New, SetTime, Timestamp, Volume};
use tempfile::{NamedTempFile, TempDir};
use units::Bytes;

use crate::power_cuts::{History, assert_is_one_of};
use crate::support::*;

/// An image that Linux has mounted.
struct Mounted {
    image: NamedTempFile,
    point: MountPoint,
}

struct MountPoint(TempDir);

impl Mounted {
    fn try_new(image: &Image) -> Result<Self, String> {
        let (image, folder) = (image.save(), TempDir::new().unwrap());
        let mut mount = Command::new("mount");
        match mount
            .args(["-o", "loop,noatime"])
            .args([image.path(), folder.path()])
            .output()
        {
            Ok(output) if output.status.success() => Ok(Self {
                image,
                point: MountPoint(folder),
            }),
            Ok(output) => Err(String::from_utf8_lossy(&output.stderr).into()),
            Err(error) => Err(error.to_string()),
        }
    }

    fn new(image: &Image) -> Self {
        Self::try_new(image).unwrap()
    }

    fn path(&self, name: &str) -> PathBuf {
        self.point.0.path().join(name)
    }

    fn shell(&self, script: &str) {
        let status = Command::new("sh")
            .args(["-ec", script])
            .current_dir(&self.point.0)
            .status();
        assert!(status.unwrap().success(), "{script}");
    }

    fn unmount(self) -> Image {
        let Self { image, point } = self;
        drop(point);
        Image::load(image.path())
    }
}

impl Drop for MountPoint {
    fn drop(&mut self) {
        // A process that another test is starting holds our open files for a moment.
        let unmount = |_| {
            let output = Command::new("umount").arg(self.0.path()).output();
            output.is_ok_and(|output| output.status.success()) || {
                std::thread::sleep(std::time::Duration::from_millis(50));
                false
            }
        };
        assert!(
            (0..600).any(unmount) || std::thread::panicking(),
            "the image stays busy"
        );
    }
}

/// Asked with a volume from mke2fs, so that a fault of ours cannot pass for a reason to skip.
fn can_mount() -> bool {
    let probe = Mounted::try_new(&mke2fs(Bytes::mib(8), "-t ext3"));
    probe
        .map_err(|why| println!("SKIPPED: Linux cannot mount an image here: {why}"))
        .is_ok()
}

#[derive(Clone, Debug, PartialEq)]
struct Facts {
    mode: u32,
    owner: (u32, u32),
    modified: Timestamp,
    content: Vec<u8>,
}

type Tree = BTreeMap<PathBuf, Facts>;

fn tree_of_host(top: &Path) -> Tree {
    let (mut tree, mut folders) = (Tree::new(), vec![top.to_owned()]);
    while let Some(folder) = folders.pop() {
        for entry in fs::read_dir(folder).unwrap() {
            let (path, meta) = entry
                .map(|entry| (entry.path(), entry.metadata().unwrap()))
                .unwrap();
            let content = match meta.file_type() {
                kind if kind.is_symlink() => {
                    fs::read_link(&path).unwrap().into_os_string().into_vec()
                }
                kind if kind.is_file() => fs::read(&path).unwrap(),
                _ => Vec::new(),
            };
            let modified = Timestamp {
                seconds: meta.mtime(),
                nanoseconds: meta.mtime_nsec() as u32,
            };
            let facts = Facts {
                mode: meta.mode(),
                owner: (meta.uid(), meta.gid()),
                modified,
                content,
            };
            tree.insert(path.strip_prefix(top).unwrap().into(), facts);
            folders.extend(meta.is_dir().then_some(path));
        }
    }
    tree
}

fn tree_of_volume(volume: &Volume, top: Ino) -> Tree {
    let facts = |ino| {
        let (stat, content) = (volume.stat(ino).unwrap(), model::content(volume, ino));
        Facts {
            mode: (stat.kind.mode_bits() | stat.mode).into(),
            owner: (stat.uid, stat.gid),
            modified: stat.modified,
            content: content.read(0, content.size as usize),
        }
    };
    let shapes = model::shapes(volume, top).into_iter();
    shapes
        .map(|(path, shape)| (OsStr::from_bytes(&path).into(), facts(shape.ino)))
        .collect()
}

fn store(volume: &Volume, top: Ino, tree: &Tree) {
    let mut made = BTreeMap::from([(Path::new(""), top)]);
    for (path, facts) in tree {
        let is = |kind: Kind| facts.mode as u16 & !0o7777 == kind.mode_bits();
        let new = match (is(Kind::Directory), is(Kind::Symlink)) {
            (true, _) => New::DIRECTORY,
            (_, true) => New::Symlink(&facts.content),
            _ => New::FILE,
        };
        let (parent, name) = (
            made[path.parent().unwrap()],
            path.file_name().unwrap().as_bytes(),
        );
        let ino = volume
            .create(parent, name, new, facts.mode as u16, ROOT)
            .unwrap()
            .ino;
        if is(Kind::File) {
            volume
                .open(ino, Access::WRITE, ROOT)
                .unwrap()
                .append(&facts.content)
                .unwrap();
        }
        made.insert(path, ino);
    }
    for (path, facts) in tree {
        let changes = Changes {
            uid: Some(facts.owner.0),
            gid: Some(facts.owner.1),
            modified: Some(SetTime::To(facts.modified)),
            ..Changes::default()
        };
        volume.change(made[path.as_path()], &changes, ROOT).unwrap();
    }
}

/// This project's libraries, a real program, and what those lack.
fn real_tree() -> TempDir {
    let top = TempDir::new().unwrap();
    let libraries = Path::new(env!("CARGO_MANIFEST_DIR")).parent().unwrap();
    assert!(
        Command::new("cp")
            .arg("-a")
            .args([libraries, top.path()])
            .status()
            .unwrap()
            .success()
    );
    fs::copy("/bin/sh", top.path().join("sh")).unwrap();
    for index in 1..300 {
        symlink(
            "x".repeat(index),
            top.path().join(format!("verknüpfung {index}")),
        )
        .unwrap();
    }
    let late = std::time::UNIX_EPOCH + std::time::Duration::new(5_000_000_000, 42);
    fs::File::create(top.path().join("late"))
        .unwrap()
        .set_modified(late)
        .unwrap();
    top
}

#[test]
fn a_tree_of_real_files_goes_both_ways() {
    if !can_mount() {
        return;
    }
    let (source, size) = (real_tree(), Bytes::mib(64));
    let tree = tree_of_host(source.path());
    for image in [
        formatted(size),
        mke2fs(size, "-t ext3"),
        mke2fs(size, "-t ext2 -b 2048"),
    ] {
        let (disk, volume) = mount(image);
        let ours = make(
            &volume,
            Ino::ROOT,
            "ours",
            New::Directory {
                block_size: Some(Bytes::kib(16)),
            },
        );
        store(&volume, ours, &tree);
        make(&volume, Ino::ROOT, "device", New::CharDevice(0x0011_0322));

        let linux = Mounted::new(&unmount_clean(&disk, &volume));
        assert!(tree_of_host(&linux.path("ours")) == tree);
        assert_eq!(
            fs::metadata(linux.path("device")).unwrap().rdev(),
            0x0011_0322
        );
        linux.shell(
            "cp -a ours theirs; rm -r ours/lib/ext2; mv ours/sh ours/lib; echo more >> ours/late",
        );
        let changed = tree_of_host(&linux.path("ours"));

        let (disk, volume) = mount(linux.unmount());
        assert!(tree_of_volume(&volume, find(&volume, "theirs")) == tree);
        assert!(tree_of_volume(&volume, ours) == changed);
        assert_eq!(
            open(&volume, "ours/late").stat().unwrap().block_size,
            Bytes::kib(16)
        );
        assert!(
            volume
                .allocation_groups()
                .iter()
                .any(|group| group.block_size == Bytes::kib(16))
        );
        store(
            &volume,
            make(&volume, find(&volume, "theirs"), "again", New::DIRECTORY),
            &tree,
        );
        unmount_clean(&disk, &volume);
    }
}

#[test]
fn linux_replays_our_journal() {
    if !can_mount() {
        return;
    }
    for seed in 0..rounds("DROPS_EXT2_CUTS", 125).div_ceil(125) {
        let (history, mut random) = (History::new(seed), fastrand::Rng::with_seed(seed));
        for _ in 0..12 {
            let (image, moments) = history.cut(&mut random);
            let replayed = Mounted::new(&image).unmount();
            assert_clean(&replayed);
            assert_is_one_of(&mount(replayed).1, &moments);
        }
    }
}

#[test]
fn we_replay_the_journal_of_linux() {
    if !can_mount() {
        return;
    }
    for image in [formatted(Bytes::mib(16)), mke2fs(Bytes::mib(16), "-t ext3")] {
        let linux = Mounted::new(&image);
        fs::create_dir(linux.path("top")).unwrap();
        // Enough commits for the log to wrap. The removed directories leave revoke records.
        for round in 0..150 {
            fs::create_dir(linux.path(&format!("top/{round}"))).unwrap();
            let file = fs::File::create(linux.path(&format!("top/{round}/file"))).unwrap();
            file.write_all_at(&noise(round, 60_000), 0).unwrap();
            if round % 3 == 2 {
                fs::remove_dir_all(linux.path(&format!("top/{}", round - 1))).unwrap();
            }
            file.sync_all().unwrap();
        }
        let orphan = fs::File::create(linux.path("orphan")).unwrap();
        orphan.write_all_at(&noise(1, 60_000), 0).unwrap();
        fs::remove_file(linux.path("orphan")).unwrap();
        orphan.sync_all().unwrap();

        let cut = Image::load(linux.image.path());
        let log = debugfs(&cut, "logdump");
        assert!(
            log.contains("revoke table") && log.contains("commit block"),
            "{log}"
        );
        let (disk, volume) = mount(cut);
        assert!(tree_of_volume(&volume, find(&volume, "top")) == tree_of_host(&linux.path("top")));
        unmount_clean(&disk, &volume);
    }
}

#[test]
fn a_file_from_linux_tells_the_request_size_at_which_it_plays() {
    if !can_mount() {
        return;
    }
    let linux = Mounted::new(&formatted(Bytes::mib(32)));
    fs::write(linux.path("film"), noise(1, 6 << 20)).unwrap();
    let (_, volume) = mount(linux.unmount());
    let extents = open(&volume, "film").extents(..).unwrap();
    let is_contiguous_at = |size: Bytes| {
        let mut requests =
            (0..Bytes::mib(6).div_ceil(size)).map(|index| size * index..size * (index + 1));
        requests.all(|request| extents.within(request).count() == 1)
    };
    let size = extents.largest_request();
    assert!(
        is_contiguous_at(size) && !is_contiguous_at(size * 2),
        "{:?}",
        extents.as_slice()
    );
}

#[test]
fn a_block_of_attributes_that_linux_shares_outlives_one_of_its_files() {
    if !can_mount() {
        return;
    }
    let script = "write /dev/null a\nea_set a user.title Metropolis";
    let linux = Mounted::new(&edited(&mke2fs(Bytes::mib(8), "-t ext3 -I 128"), script));
    linux.shell("cp -a a b; cp -a a c; cp -a a d");
    let (disk, volume) = mount(linux.unmount());
    let free = volume.usage().free;
    volume.remove(Ino::ROOT, b"b", ROOT).unwrap();
    assert_eq!(volume.usage().free, free, "the block was not shared");
    let changes = Changes {
        block_size: Some(Bytes::kib(64)),
        ..Changes::default()
    };
    volume.change(find(&volume, "c"), &changes, ROOT).unwrap();
    let image = unmount_clean(&disk, &volume);
    let [c, d] = ["c", "d"].map(|name| debugfs(&image, &format!("ea_list {name}")));
    assert!(c.contains("Metropolis") && d.contains("Metropolis") && !d.contains("drops"));
}
