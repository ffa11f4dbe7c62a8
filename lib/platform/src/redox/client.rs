#![allow(unsafe_code)]

use std::fs::{self, File};
use std::os::fd::{AsRawFd, FromRawFd};
use std::os::unix::fs::FileExt;
use std::path::Path;

use libredox::{call, flag};
use syscall::CallFlags;
use syscall::dirent::DirentIter;

use super::names::{Name, means_gone};
use super::{Pages, translate};
use crate::{Entry, Errno, OpenFlags, PAGE, Result, Space, Stat, Timestamp};

pub struct Connection {
    file: File,
    name: Name,
}

pub fn remove(folder: Option<&Path>, scheme: &str, path: &str, directory: bool) -> Result<()> {
    let path = Name::new(folder, scheme).path(path);
    let removed = match directory {
        true => fs::remove_dir(path),
        false => fs::remove_file(path),
    };
    unless_gone(removed, Errno::NOT_RUNNING)
}

impl Connection {
    pub fn open(
        folder: Option<&Path>,
        scheme: &str,
        path: &str,
        flags: OpenFlags,
        mode: u16,
    ) -> Result<Self> {
        let name = Name::new(folder, scheme);
        let flags = translate::flags_to_kernel(flags) as i32 | flag::O_CLOEXEC;
        let fd = unless_gone(call::open(name.path(path), flags, mode), Errno::NOT_RUNNING)?;
        // SAFETY: the descriptor is new, and nothing else owns it.
        let file = unsafe { File::from_raw_fd(fd as i32) };
        Ok(Self { file, name })
    }

    pub fn scheme(&self) -> &str {
        self.name.plain()
    }

    fn fd(&self) -> usize {
        self.file.as_raw_fd() as usize
    }

    pub fn stat(&self) -> Result<Stat> {
        answer(call::fstat(self.fd())).map(|stat| translate::stat_from_kernel(&stat))
    }

    pub fn read(&self, offset: u64, buffer: &mut [u8]) -> Result<usize> {
        answer(self.file.read_at(buffer, offset))
    }

    pub fn write(&self, offset: u64, data: &[u8]) -> Result<usize> {
        answer(self.file.write_at(data, offset))
    }

    pub fn sync(&self) -> Result<()> {
        answer(call::fsync(self.fd()))
    }

    /// A call has one buffer, and the reply takes the place of the request in it. It starts at an odd
    /// address, so that an ordinary one holds [no whole page](crate::socket::LARGEST_TRANSFER).
    pub fn call(&self, request: &[u8], room: usize) -> Result<Vec<u8>> {
        let mut memory = vec![0; 1 + request.len().max(room)];
        let buffer = &mut memory[1..];
        buffer[..request.len()].copy_from_slice(request);
        let sizes = [request.len() as u64, room as u64];
        let size = answer(call::call_rw(self.fd(), buffer, CallFlags::empty(), &sizes))?;
        Ok(buffer.get(..size).ok_or(Errno::BAD_MESSAGE)?.to_vec())
    }

    pub fn map(&self, offset: u64, size: usize, times: usize) -> Result<Pages> {
        answer(Pages::map(self.fd(), offset, size, times))
    }

    pub fn list(&self, from: u64) -> Result<Vec<Entry>> {
        let mut buffer = vec![0; 4 * PAGE];
        let size = answer(call::getdents(self.fd(), &mut buffer, from))?;
        buffer.truncate(size);
        let entries = DirentIter::new(&buffer).map(|entry| {
            let (header, padded_name) = entry.map_err(|_| Errno::BAD_MESSAGE)?;
            let name = padded_name.split(|&byte| byte == 0).next();
            Ok(Entry {
                name: String::from_utf8_lossy(name.unwrap_or_default()).into_owned(),
                kind: translate::kind_of_entry(header.kind),
                inode: header.inode,
                next: header.next_opaque_id,
            })
        });
        entries.collect()
    }

    pub fn space(&self) -> Result<Space> {
        answer(call::fstatvfs(self.fd())).map(|space| translate::space_from_kernel(&space))
    }

    pub fn set_size(&self, size: u64) -> Result<()> {
        answer(self.file.set_len(size))
    }

    pub fn set_mode(&self, mode: u16) -> Result<()> {
        answer(call::fchmod(self.fd(), mode))
    }

    pub fn set_owner(&self, uid: Option<u32>, gid: Option<u32>) -> Result<()> {
        answer(std::os::unix::fs::fchown(&self.file, uid, gid))
    }

    pub fn set_times(
        &self,
        accessed: Option<Timestamp>,
        modified: Option<Timestamp>,
    ) -> Result<()> {
        let times = [accessed, modified].map(translate::time_to_kernel);
        answer(call::futimens(self.fd(), &times))
    }

    pub fn rename(&self, to: &str) -> Result<()> {
        answer(syscall::frename(self.fd(), self.name.path(to))).map(drop)
    }

    pub fn link(&self, to: &str) -> Result<()> {
        answer(syscall::flink(self.fd(), self.name.path(to))).map(drop)
    }
}

/// The kernel says the same of a scheme that has ended as of one that never was.
fn answer<T>(result: Result<T, impl Into<Errno>>) -> Result<T> {
    unless_gone(result, Errno::STALE)
}

fn unless_gone<T>(result: Result<T, impl Into<Errno>>, gone: Errno) -> Result<T> {
    result.map_err(|error| match error.into() {
        errno if means_gone(errno) => gone,
        errno => errno,
    })
}
