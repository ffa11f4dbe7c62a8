//! Adding files to the RedoxFS volume in an image, without mounting it.

use std::fs::File;
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::time::SystemTime;

use redoxfs::{BLOCK_SIZE, Disk, FileSystem, Node, Transaction, TreePtr};
use syscall::{EIO, ENOENT, ENOKEY, ENOSPC, Error};

use crate::shell::Result;

pub struct Volume(FileSystem<Image>);

impl Volume {
    /// Says why `image` has no volume that we could add to.
    pub fn check(image: &Path) -> Result {
        Self::find(File::open(image)?).map(drop)
    }

    pub fn open(image: &Path) -> Result<Self> {
        Self::find(File::options().read(true).write(true).open(image)?)
    }

    /// The volume is found by its header, as Redox finds it, so a partition table does not matter.
    fn find(image: File) -> Result<Self> {
        match FileSystem::open(Image(image), None, None, false) {
            Ok(volume) => Ok(Self(volume)),
            Err(Error { errno: ENOKEY }) => Err("it is encrypted".into()),
            Err(_) => Err(format!("it holds no RedoxFS of version {}", redoxfs::VERSION).into()),
        }
    }

    /// Makes or replaces a file, and the folders on its way.
    pub fn put(&mut self, path: &Path, mode: u16, content: &[u8]) -> Result {
        let names: Vec<_> = path.iter().map(|name| name.to_string_lossy()).collect();
        let (name, folders) = names.split_last().ok_or("a file needs a name")?;
        let now = SystemTime::UNIX_EPOCH.elapsed()?.as_secs();
        let written = self.0.tx(|tx| {
            let mut parent = TreePtr::root();
            for folder in folders {
                parent = find_or_make(tx, parent, folder, Node::MODE_DIR | 0o755, now)?;
            }
            let file = find_or_make(tx, parent, name, Node::MODE_FILE | mode, now)?;
            tx.truncate_node(file, 0, now, 0)?;
            tx.write_node(file, 0, content, now, 0)
        });
        let path = path.display();
        match written {
            Ok(_) => Ok(()),
            Err(Error { errno: ENOSPC }) => Err(format!(
                "the image has no room for /{path} ({} KiB); use one with a larger filesystem_size",
                content.len() / 1024
            )
            .into()),
            Err(error) => Err(format!("cannot write /{path}: {error}").into()),
        }
    }
}

fn find_or_make(
    tx: &mut Transaction<'_, Image>,
    parent: TreePtr<Node>,
    name: &str,
    mode: u16,
    now: u64,
) -> syscall::Result<TreePtr<Node>> {
    let node = match tx.find_node(parent, name) {
        Err(Error { errno: ENOENT }) => tx.create_node(parent, name, mode, now, 0),
        found => found,
    }?;
    match node.data().mode() & Node::MODE_TYPE == mode & Node::MODE_TYPE {
        true => Ok(node.ptr()),
        false => Err(Error::new(syscall::EEXIST)),
    }
}

/// The crate has such a type only with its `std` feature, which would slow every build of xtask.
struct Image(File);

// The trait's methods are `unsafe` to discourage their use. These do nothing unsafe.
#[allow(unsafe_code)]
impl Disk for Image {
    unsafe fn read_at(&mut self, block: u64, buffer: &mut [u8]) -> syscall::Result<usize> {
        let read = self.0.read_exact_at(buffer, block * BLOCK_SIZE);
        read.map(|()| buffer.len()).map_err(|_| Error::new(EIO))
    }

    unsafe fn write_at(&mut self, block: u64, buffer: &[u8]) -> syscall::Result<usize> {
        let written = self.0.write_all_at(buffer, block * BLOCK_SIZE);
        written.map(|()| buffer.len()).map_err(|_| Error::new(EIO))
    }

    fn size(&mut self) -> syscall::Result<u64> {
        let metadata = self.0.metadata().map_err(|_| Error::new(EIO))?;
        Ok(metadata.len())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const MIB: usize = 1 << 20;

    /// An image with `before` in front of its volume, where the official ones have partitions.
    fn image(before: &[u8]) -> tempfile::NamedTempFile {
        let image = tempfile::NamedTempFile::new().unwrap();
        image.as_file().set_len(8 * MIB as u64).unwrap();
        FileSystem::create_reserved(Image(image.reopen().unwrap()), None, before, 0, 0).unwrap();
        image
    }

    fn get(image: &Path, path: &str) -> (u16, Vec<u8>) {
        let file = Volume::open(image).unwrap().0.tx(|tx| {
            let mut node = tx.read_tree(TreePtr::root())?;
            for name in path.split('/') {
                node = tx.find_node(node.ptr(), name)?;
            }
            let mut content = vec![0; node.data().size() as usize];
            tx.read_node(node.ptr(), 0, &mut content, 0, 0)?;
            Ok((node.data().mode() & Node::MODE_PERM, content))
        });
        file.unwrap()
    }

    #[test]
    fn files_are_added_and_replaced_and_what_lies_before_the_volume_is_kept() {
        for before in [vec![], vec![0x55; 2 * MIB]] {
            let image = image(&before);
            let mut volume = Volume::open(image.path()).unwrap();
            volume.put("usr/bin/a".as_ref(), 0o755, &[1; MIB]).unwrap();
            volume.put("usr/b".as_ref(), 0o644, b"the longer").unwrap();
            volume.put("usr/b".as_ref(), 0o644, b"short").unwrap();

            assert!(get(image.path(), "usr/bin/a") == (0o755, vec![1; MIB]));
            assert_eq!(get(image.path(), "usr/b"), (0o644, b"short".into()));
            assert!(std::fs::read(image.path()).unwrap().starts_with(&before));
        }
    }

    #[test]
    fn a_full_image_names_the_file_that_does_not_fit() {
        let image = image(&[]);
        // RedoxFS compresses.
        let step = |state: &u64| Some(state.wrapping_mul(0x5851_f42d_4c95_7f2d).wrapping_add(1));
        let noise = std::iter::successors(Some(1), step).map(|state| (state >> 56) as u8);
        let noise: Vec<u8> = noise.take(9 * MIB).collect();
        let mut volume = Volume::open(image.path()).unwrap();
        let error = volume.put("big".as_ref(), 0o644, &noise).unwrap_err();
        assert!(error.to_string().contains("no room for /big"), "{error}");
    }
}
