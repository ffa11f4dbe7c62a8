use std::fs::{File, TryLockError};
use std::io::{self, ErrorKind};
use std::os::unix::fs::{FileTypeExt, OpenOptionsExt};
use std::path::Path;

use rustix::fs::{self, OFlags};
use units::Bytes;

use crate::disk::Traits;
use crate::{Access, Caching, Memory};

pub fn open_disk(path: &Path, access: Access, caching: Caching) -> io::Result<(File, Traits)> {
    let kind = path.metadata()?.file_type();
    let image = kind.is_file();
    if !image && !kind.is_block_device() {
        let text = "it is neither a file nor a block device";
        return Err(io::Error::new(ErrorKind::InvalidInput, text));
    }

    let exclusive = access == Access::Exclusive;
    // On a block device, O_EXCL fails while the kernel has it mounted. O_DSYNC makes each write pay
    // for itself, so that no flush has to empty the drive's cache while streams wait.
    let flags = match exclusive && !image {
        true => libc::O_EXCL | libc::O_DSYNC,
        false => 0,
    };
    let mut options = File::options();
    let file = (options.read(true).write(exclusive).custom_flags(flags)).open(path)?;
    if exclusive && let Err(TryLockError::WouldBlock) = file.try_lock() {
        let text = "another program is writing to it";
        return Err(io::Error::new(ErrorKind::ResourceBusy, text));
    }

    let direct = caching == Caching::Bypass && fs::fcntl_setfl(&file, OFlags::DIRECT).is_ok();
    let sector = match image {
        true if direct => smallest_direct_read(&file)?,
        true => 512,
        false => fs::ioctl_blksszget(&file)?.into(),
    };
    // tmpfs accepts O_DIRECT, and is memory all the same.
    let in_memory = image && fs::fstatfs(&file)?.f_type == libc::TMPFS_MAGIC;
    let traits = Traits {
        sector: Bytes(sector),
        cached: !direct || in_memory,
        image,
    };
    Ok((file, traits))
}

/// Past the page cache, a file has the sectors of the disk that it is on.
#[allow(unsafe_code)]
fn smallest_direct_read(file: &File) -> io::Result<u64> {
    let page = Memory::new(512)?;
    // SAFETY: the page is ours alone, and outlives the slice.
    let sector = unsafe { std::slice::from_raw_parts_mut(page.whole().as_ptr(), 512) };
    match rustix::io::pread(file, sector, 0) {
        Err(rustix::io::Errno::INVAL) => Ok(4096),
        _ => Ok(512),
    }
}
