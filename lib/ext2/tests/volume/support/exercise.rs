//! A volume to damage, and a use of all of it. The fuzz targets share this file.

use std::sync::Arc;

use ext2::{
    Access, BlockDevice, Changes, Cursor, Ino, Kind, MountOptions, New, Replace, Result, Volume,
};
use units::Bytes;

use super::{Image, ROOT, make, mke2fs, mount, noise, put, unmount_clean};

/// A volume with one of everything, after a power cut and after an unmount.
pub fn sample() -> (Image, Image) {
    let (disk, volume) = mount(mke2fs(Bytes::mib(10), "-t ext3 -N 128 -O ^resize_inode"));
    put(&volume, "precious", &noise(1, 5000));
    put(&volume, "file", &noise(2, 14_000))
        .write(Bytes::mib(70), b"far")
        .unwrap();
    let outer = make(
        &volume,
        Ino::ROOT,
        "outer",
        New::Directory {
            block_size: Some(Bytes::kib(16)),
        },
    );
    make(&volume, outer, "inner", New::DIRECTORY);
    for index in 0..20 {
        make(
            &volume,
            outer,
            &format!("{index:0100}"),
            New::Symlink(&vec![b'x'; 1 + 4 * index]),
        );
    }
    let _orphan = put(&volume, "orphan", b"removed");
    volume.remove(Ino::ROOT, b"orphan", ROOT).unwrap();
    volume.sync().unwrap();
    (disk.image(), unmount_clean(&disk, &volume))
}

/// The offsets of the rows of 16 bytes that hold fields: neither file data nor blank.
pub fn weak_spots(image: &Image) -> Vec<u64> {
    let rows = image
        .used()
        .flat_map(|(offset, page)| (offset..).step_by(16).zip(page.chunks(16)));
    let rows = rows.filter(|(_, bytes)| bytes.contains(&0) && *bytes != [0; 16]);
    rows.map(|(offset, _)| offset).collect()
}

/// Reads, changes and removes every file, going on after errors, and returns how many there were.
pub fn exercise(device: Arc<dyn BlockDevice>) -> usize {
    let options = MountOptions {
        helpers: 0,
        cache: Bytes::mib(1),
        ..MountOptions::default()
    };
    let Ok(volume) = Volume::mount(device, &options) else {
        return 1;
    };
    let mut errors = 0;
    visit(&volume, Ino::ROOT, &mut errors);
    errors + usize::from(volume.unmount().is_err())
}

fn visit(volume: &Volume, directory: Ino, errors: &mut usize) {
    let (mut cursor, mut names) = (Cursor::START, Vec::new());
    loop {
        let listed = volume
            .open(directory, Access::READ, ROOT)
            .and_then(|open| open.list(cursor, 20));
        *errors += usize::from(listed.is_err());
        let entries = listed.unwrap_or_default();
        let Some(last) = entries.last() else { break };
        cursor = last.next;
        names.extend(entries.into_iter().map(|entry| entry.name));
    }
    *errors += usize::from(add_names(volume, directory).is_err());
    for name in names {
        let outcome = use_and_remove(volume, directory, &name, errors);
        *errors += usize::from(outcome.is_err());
    }
}

fn add_names(volume: &Volume, directory: Ino) -> Result {
    let changes = Changes {
        block_size: Some(Bytes::kib(8)),
        ..Changes::default()
    };
    volume.change(directory, &changes, ROOT)?;
    for letter in b'A'..b'F' {
        volume.create(directory, &[letter; 200], New::DIRECTORY, 0o755, ROOT)?;
    }
    let inner = volume.lookup(directory, &[b'A'; 200], ROOT)?.ino;
    volume.rename(
        (directory, &[b'B'; 200]),
        (inner, b"moved"),
        Replace::Yes,
        ROOT,
    )
}

fn use_and_remove(volume: &Volume, directory: Ino, name: &[u8], errors: &mut usize) -> Result {
    let stat = volume.lookup(directory, name, ROOT)?;
    match stat.kind {
        Kind::Directory => visit(volume, stat.ino, errors),
        Kind::Symlink => drop(volume.read_link(stat.ino)?),
        Kind::File => {
            let file = volume.open(stat.ino, Access::READ | Access::WRITE, ROOT)?;
            file.read(Bytes::ZERO, &mut [0; 20_000])?;
            file.extents(..)?.largest_request();
            let (end, _) = file.append(&[7; 3000])?;
            file.claim(end..end + Bytes(9000))?
                .attach(end..end + Bytes(5000))?;
            file.truncate(Bytes(end.0 / 2048 * 1024))?;
        }
        _ => {}
    }
    match stat.kind {
        Kind::Directory => Ok(()),
        _ => volume.remove(directory, name, ROOT),
    }
}
