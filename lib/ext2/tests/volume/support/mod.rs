//! What the tests share: volumes, their judges, and short ways to use them.

pub mod disk;
pub mod exercise;
pub mod model;
pub mod workload;

use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::Arc;

use ext2::{
    Access, BlockDevice, Claim, Cursor, Entry, File, FormatOptions, Ino, MountOptions, User, Volume,
};
use units::Bytes;

pub use self::disk::{Disk, Image};

pub const ROOT: &User = &User::ROOT;

/// Where images go: into memory if the system offers that, since e2fsprogs syncs them.
pub fn scratch() -> PathBuf {
    let memory = Path::new("/dev/shm");
    if memory.is_dir() {
        memory.into()
    } else {
        std::env::temp_dir()
    }
}

/// A count that an environment variable can raise for a long run.
pub fn rounds(variable: &str, default: u64) -> u64 {
    std::env::var(variable).map_or(default, |count| count.parse().unwrap())
}

/// Runs a system tool on an image file, and returns its exit status and all that it printed.
pub fn tool(program: &str, arguments: &[&str], image: &Path) -> (i32, String) {
    let path = std::env::var("PATH").unwrap_or_default() + ":/usr/sbin:/sbin";
    let output = Command::new(program)
        .env("PATH", path)
        .env("TZ", "GMT0")
        .env("LC_ALL", "C")
        .args(arguments)
        .arg(image)
        .output();
    let output = output.unwrap_or_else(|error| panic!("cannot run {program}: {error}"));
    let text = String::from_utf8_lossy(&[output.stdout, output.stderr].concat()).into_owned();
    (output.status.code().unwrap(), text)
}

/// The image after a tool of e2fsprogs has changed it.
pub fn changed_by(program: &str, arguments: &[&str], image: &Image) -> Image {
    let file = image.save();
    let (status, text) = tool(program, arguments, file.path());
    assert!(status <= i32::from(program == "e2fsck"), "{text}");
    Image::load(file.path())
}

/// e2fsck has nothing at all to say, not even what it would not count as an error.
#[track_caller]
pub fn assert_clean(image: &Image) {
    let (status, text) = tool("e2fsck", &["-fn"], image.save().path());
    let is_routine = |line: &str| {
        line.starts_with("Pass ") || line.starts_with("e2fsck ") || line.contains(" files (")
    };
    assert!(status == 0 && text.lines().all(is_routine), "{text}");
}

pub fn formatted(size: Bytes) -> Image {
    let disk = Disk::new(Image::new(size));
    let options = FormatOptions {
        uuid: Some(*b"a fixed identity"),
        is_zeroed: true,
        ..FormatOptions::default()
    };
    ext2::format(disk.clone(), &options).unwrap();
    disk.image()
}

pub fn mke2fs(size: Bytes, options: &str) -> Image {
    let seed = "-q -E hash_seed=01234567-89ab-cdef-0123-456789abcdef";
    changed_by(
        "mke2fs",
        &Vec::from_iter(seed.split(' ').chain(options.split(' '))),
        &Image::new(size),
    )
}

/// Without helper threads, a test is the same each time.
pub fn alone() -> MountOptions {
    MountOptions {
        helpers: 0,
        ..MountOptions::default()
    }
}

pub fn mount(image: Image) -> (Arc<Disk>, Volume) {
    let disk = Disk::new(image);
    (disk.clone(), Volume::mount(disk, &alone()).unwrap())
}

#[track_caller]
pub fn unmount_clean(disk: &Disk, volume: &Volume) -> Image {
    volume.unmount().unwrap();
    assert_clean(&disk.image());
    disk.image()
}

/// Bytes that differ from those of any other seed, and none of which is zero.
pub fn noise(seed: u64, len: usize) -> Vec<u8> {
    let mut bytes = vec![0; len];
    fastrand::Rng::with_seed(seed).fill(&mut bytes);
    bytes.iter_mut().for_each(|byte| *byte |= 1);
    bytes
}

pub fn read(file: &File, offset: u64, len: usize) -> Vec<u8> {
    let mut bytes = vec![0xEE; len];
    let count = file.read(Bytes(offset), &mut bytes).unwrap();
    bytes.truncate(count);
    bytes
}

pub fn list(volume: &Volume, directory: Ino) -> ext2::Result<Vec<Entry>> {
    let (directory, mut all) = (
        volume.open(directory, Access::READ, ROOT)?,
        Vec::<Entry>::new(),
    );
    loop {
        let some = directory.list(all.last().map_or(Cursor::START, |last| last.next), 50)?;
        if some.is_empty() {
            return Ok(all);
        }
        all.extend(some);
    }
}

/// Does a recorder's part: writes straight to the disk, and then attaches what it wrote.
pub fn record(disk: &Disk, claim: &Claim, offset: Bytes, data: &[u8]) -> ext2::Result {
    let range = offset..offset + Bytes::of(data);
    for place in claim.within(range.clone()) {
        let part = &data[(place.offset - offset).as_usize()..][..place.length.as_usize()];
        disk.write(&[(place.disk.unwrap(), part)])?;
    }
    claim.attach(range)
}

/// Creates a file in the root.
pub fn create(volume: &Volume, name: &str, block_size: Option<Bytes>) -> File {
    volume
        .create_open(Ino::ROOT, name.as_bytes(), block_size, 0o644, ROOT)
        .unwrap()
}

pub fn put(volume: &Volume, name: &str, data: &[u8]) -> File {
    let file = create(volume, name, None);
    assert_eq!(file.write(Bytes::ZERO, data).unwrap(), data.len());
    file
}

pub fn find(volume: &Volume, path: &str) -> Ino {
    let step = |directory, name: &str| volume.lookup(directory, name.as_bytes(), ROOT).unwrap().ino;
    path.split('/').fold(Ino::ROOT, step)
}

pub fn open(volume: &Volume, path: &str) -> File {
    volume.open(find(volume, path), Access::READ, ROOT).unwrap()
}

/// What debugfs says to `request`.
pub fn debugfs(image: &Image, request: &str) -> String {
    tool("debugfs", &["-R", request], image.save().path()).1
}

/// The image after debugfs has followed `script`, which has a request on each line.
pub fn edited(image: &Image, script: &str) -> Image {
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, script).unwrap();
    changed_by(
        "debugfs",
        &["-w", "-f", file.path().to_str().unwrap()],
        image,
    )
}

pub fn make(volume: &Volume, directory: Ino, name: &str, new: ext2::New) -> Ino {
    volume
        .create(directory, name.as_bytes(), new, 0o755, ROOT)
        .unwrap()
        .ino
}

/// Appends until the volume is full.
pub fn fill(file: &File) {
    let error = std::iter::repeat_with(|| file.append(&[0xAA; 1 << 18])).find_map(Result::err);
    assert_eq!(error.unwrap().errno(), model::NO_SPACE);
}

/// Each large block of a file without holes is one aligned run on the disk.
pub fn is_contiguous(file: &File) -> bool {
    let (size, extents) = (file.stat().unwrap().block_size, file.extents(..).unwrap());
    let is_aligned =
        |it: &ext2::Extent| it.offset.is_multiple_of(size) && it.disk.unwrap().is_multiple_of(size);
    extents.as_slice().iter().all(is_aligned) && extents.largest_request() >= size
}

#[track_caller]
pub fn assert_contiguous(file: &File) {
    assert!(
        is_contiguous(file),
        "{:?}",
        file.extents(..).unwrap().as_slice()
    );
}
