//! Files of `dropsfs:/` in memory, by the C library's `mmap`.

#![allow(unsafe_code)]

use std::fs::{self, File};
use std::os::fd::AsRawFd;
use std::{io, ptr, slice};

use libc::{MAP_PRIVATE, MAP_SHARED, c_int};

use crate::data::{leave, noise};

const PAGE: usize = 4096;

/// Maps `size` bytes from `offset` for reading and writing, for as long as `work` takes.
fn mapped(
    file: &File,
    (offset, size): (usize, usize),
    sharing: c_int,
    work: impl FnOnce(&mut [u8]),
) -> io::Result<()> {
    let (access, fd) = (libc::PROT_READ | libc::PROT_WRITE, file.as_raw_fd());
    // SAFETY: the kernel chooses an address range that is not in use.
    let start = unsafe { libc::mmap(ptr::null_mut(), size, access, sharing, fd, offset as _) };
    if start == libc::MAP_FAILED {
        return Err(io::Error::last_os_error());
    }
    // SAFETY: the range is mapped, and nothing else changes these files meanwhile.
    work(unsafe { slice::from_raw_parts_mut(start.cast(), size) });
    // SAFETY: the slice is gone.
    assert_eq!(unsafe { libc::munmap(start, size) }, 0);
    Ok(())
}

pub fn a_shared_map_reads_and_changes_the_file() {
    let mut data = noise(2, 70 * PAGE + 100);
    fs::write("dropsfs:/mapped", &data).unwrap();
    let mut options = File::options();
    let file = (options.read(true).write(true).open("dropsfs:/mapped")).unwrap();
    let tail = (2 * PAGE, data.len() - 2 * PAGE);
    let reverse = |bytes: &mut [u8]| {
        assert!(bytes == &data[tail.0..]);
        bytes.reverse();
    };
    mapped(&file, tail, MAP_SHARED, reverse).unwrap();
    data[tail.0..].reverse();
    assert!(fs::read("dropsfs:/mapped").unwrap() == data);
    leave("/mapped", &data);
}

pub fn a_reader_can_change_only_a_private_map() {
    let data = noise(3, 3 * PAGE);
    fs::write("dropsfs:/private", &data).unwrap();
    let (file, whole) = (File::open("dropsfs:/private").unwrap(), (0, data.len()));
    let refusal = mapped(&file, whole, MAP_SHARED, |_| {}).unwrap_err();
    assert_eq!(refusal.kind(), io::ErrorKind::PermissionDenied);
    let erase = |bytes: &mut [u8]| {
        assert!(bytes == data);
        bytes.fill(0);
    };
    mapped(&file, whole, MAP_PRIVATE, erase).unwrap();
    assert!(fs::read("dropsfs:/private").unwrap() == data);
}
