//! The ways in which a program can have a file open, behind one interface.

use std::rc::Rc;

use platform::{Errno, Handle, OpenFlags, Result};
use units::Bytes;

use crate::inodes::InodeFile;
use crate::system::{namespace, url, volume};

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Way {
    /// `dropsfs_api::File`.
    Library,
    /// Plain scheme calls, as `std::fs` makes them on Redox.
    Scheme,
    /// The inode protocol, as linux-stub speaks it for the mount.
    Inodes,
}

impl Way {
    pub fn any() -> Self {
        fastrand::choice([Self::Library, Self::Scheme, Self::Inodes]).unwrap()
    }

    /// `path` counts from the volume's root.
    pub fn open(self, path: &str, flags: OpenFlags) -> Result<Rc<dyn Opening>> {
        Ok(match self {
            Self::Library => Rc::new(
                volume()
                    .open_with(&url(path), flags, 0o644)
                    .map_err(errno)?,
            ),
            Self::Scheme => Rc::new(namespace().open(&url(path), flags)?),
            Self::Inodes => Rc::new(InodeFile::open(path, flags)?),
        })
    }
}

pub trait Opening {
    /// Gives less only at the file's end.
    fn read(&self, offset: usize, size: usize) -> Result<Vec<u8>>;

    /// Says how much was accepted. An error may hide that a part was.
    fn write(&self, offset: usize, data: &[u8]) -> Result<usize>;

    fn size(&self) -> Result<usize>;

    fn set_size(&self, size: usize) -> Result<()>;

    fn sync(&self) -> Result<()>;

    /// What `close` would return.
    fn flush(&self) -> Result<()> {
        Ok(())
    }
}

pub fn errno(error: dropsfs_api::Error) -> Errno {
    error.errno()
}

/// What `read` puts into a buffer of `size` bytes.
pub fn filled<E>(
    size: usize,
    read: impl FnOnce(&mut [u8]) -> Result<usize, E>,
) -> Result<Vec<u8>, E> {
    let mut data = vec![0; size];
    let size = read(&mut data)?;
    data.truncate(size);
    Ok(data)
}

impl Opening for dropsfs_api::File {
    fn read(&self, offset: usize, size: usize) -> Result<Vec<u8>> {
        filled(size, |data| self.read_at(Bytes(offset as u64), data)).map_err(errno)
    }

    fn write(&self, offset: usize, data: &[u8]) -> Result<usize> {
        self.write_at(Bytes(offset as u64), data).map_err(errno)?;
        Ok(data.len())
    }

    fn size(&self) -> Result<usize> {
        Ok(self.stat().map_err(errno)?.size as usize)
    }

    fn set_size(&self, size: usize) -> Result<()> {
        self.set_size(Bytes(size as u64)).map_err(errno)
    }

    fn sync(&self) -> Result<()> {
        self.sync().map_err(errno)
    }
}

impl Opening for Handle {
    fn read(&self, offset: usize, size: usize) -> Result<Vec<u8>> {
        filled(size, |data| self.read_at(offset as u64, data))
    }

    fn write(&self, offset: usize, data: &[u8]) -> Result<usize> {
        self.write_at(offset as u64, data).map(|()| data.len())
    }

    fn size(&self) -> Result<usize> {
        Ok(self.stat()?.size as usize)
    }

    fn set_size(&self, size: usize) -> Result<()> {
        self.set_size(size as u64)
    }

    fn sync(&self) -> Result<()> {
        self.sync()
    }
}
