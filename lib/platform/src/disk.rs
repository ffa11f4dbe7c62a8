//! A block device, a disk scheme or an image file.

#![allow(unsafe_code)]

use std::fs::File;
use std::io::{self, Seek, SeekFrom};
use std::os::fd::AsRawFd;
use std::path::Path;

use units::Bytes;

use crate::{Span, os};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Access {
    Read,
    /// Read and write, alone. A disk that is mounted or has another writer is refused.
    Exclusive,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Caching {
    /// Past the page cache, where the system can do that.
    Bypass,
    Allow,
}

/// Transfers go straight between the disk and shared memory. They are whole sectors.
#[derive(Debug)]
pub struct RawDisk {
    file: File,
    size: Bytes,
    traits: Traits,
}

/// What a back end finds out when it opens a disk.
#[derive(Debug)]
pub(crate) struct Traits {
    pub sector: Bytes,
    pub cached: bool,
    pub image: bool,
}

impl RawDisk {
    pub fn open(path: &Path, access: Access, caching: Caching) -> io::Result<Self> {
        let (mut file, traits) = os::open_disk(path, access, caching)?;
        if_simulated!(if access == Access::Exclusive {
            sim::disk::opened_for_writing(&file)?
        });
        let size = Bytes(file.seek(SeekFrom::End(0))?).round_down(traits.sector);
        Ok(Self { file, size, traits })
    }

    pub fn size(&self) -> Bytes {
        self.size
    }

    pub fn sector(&self) -> Bytes {
        self.traits.sector
    }

    /// Whether memory stands between us and the disk, which makes timing it pointless.
    pub fn is_cached(&self) -> bool {
        self.traits.cached
    }

    /// Whether it is a file in another file system.
    pub fn is_image(&self) -> bool {
        self.traits.image
    }

    /// For I/O from ordinary memory. The disk stays taken for as long as the file is open.
    pub fn into_file(self) -> File {
        self.file
    }

    pub fn read(&self, at: Bytes, into: Span<'_>) -> io::Result<()> {
        self.transfer(at, into, |fd, start, size, offset| {
            // SAFETY: `transfer` passes a part of the span, which is valid for writes.
            unsafe { libc::pread(fd, start.cast(), size, offset) }
        })
    }

    pub fn write(&self, at: Bytes, from: Span<'_>) -> io::Result<()> {
        if_simulated!(sim::disk::before_write(&self.file, at, from.size())?);
        self.transfer(at, from, |fd, start, size, offset| {
            // SAFETY: `transfer` passes a part of the span, which is valid for reads.
            unsafe { libc::pwrite(fd, start.cast(), size, offset) }
        })
    }

    /// Makes every finished write durable.
    pub fn flush(&self) -> io::Result<()> {
        if_simulated!(return sim::disk::flush(&self.file));
        self.file.sync_data()
    }

    fn transfer(
        &self,
        at: Bytes,
        span: Span<'_>,
        call: impl Fn(i32, *mut u8, usize, libc::off_t) -> isize,
    ) -> io::Result<()> {
        let end = at.checked_add(Bytes(span.size() as u64));
        if end.is_none_or(|end| end > self.size) {
            return Err(io::Error::from_raw_os_error(libc::EINVAL));
        }
        let mut done = 0;
        while done < span.size() {
            let start = span.as_ptr().wrapping_add(done);
            let offset = (at.0 + done as u64) as libc::off_t;
            match call(self.file.as_raw_fd(), start, span.size() - done, offset) {
                0 => return Err(io::ErrorKind::UnexpectedEof.into()),
                count @ 1.. => done += count as usize,
                _ => match io::Error::last_os_error() {
                    error if error.kind() == io::ErrorKind::Interrupted => {}
                    error => return Err(error),
                },
            }
        }
        Ok(())
    }
}
