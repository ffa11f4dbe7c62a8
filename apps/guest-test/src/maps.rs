//! Files of `dropsfs:/` in memory, by the C library's `mmap`.

#![allow(unsafe_code)]

use std::fs::{self, File};
use std::os::fd::AsRawFd;
use std::{io, ptr, slice};

use libc::{MAP_PRIVATE, MAP_SHARED, PROT_READ, PROT_WRITE, c_int};

use crate::data::{leave, noise};

const PAGE: usize = 4096;
const BOTH: c_int = PROT_READ | PROT_WRITE;

/// Maps `size` bytes from `offset`, for as long as `work` takes.
fn mapped(
    file: &File,
    (offset, size): (usize, usize),
    (access, sharing): (c_int, c_int),
    work: impl FnOnce(&mut [u8]),
) -> io::Result<()> {
    let fd = file.as_raw_fd();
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
    mapped(&file, tail, (BOTH, MAP_SHARED), reverse).unwrap();
    data[tail.0..].reverse();
    assert!(fs::read("dropsfs:/mapped").unwrap() == data);
    leave("/mapped", &data);
}

pub fn a_reader_gets_no_map_that_it_could_change() {
    let data = noise(3, 3 * PAGE);
    fs::write("dropsfs:/private", &data).unwrap();
    let file = File::open("dropsfs:/private").unwrap();
    let map = |how| mapped(&file, (0, data.len()), how, |bytes| assert!(bytes == data));
    map((PROT_READ, MAP_SHARED)).unwrap();
    map((PROT_READ, MAP_PRIVATE)).unwrap();
    let refusal = |how| map(how).unwrap_err().raw_os_error();
    assert_eq!(refusal((BOTH, MAP_SHARED)), Some(libc::EACCES));
    assert_eq!(refusal((BOTH, MAP_PRIVATE)), Some(libc::EOPNOTSUPP));
}
