use std::fs::File;
use std::io::{self, ErrorKind};
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use units::Bytes;

use super::names;
use crate::disk::Traits;
use crate::{Access, Caching, split_path};

/// A disk's driver has no cache, and itself refuses a second opener.
pub fn open_disk(path: &Path, access: Access, _: Caching) -> io::Result<(File, Traits)> {
    let parts = path.to_str().and_then(split_path);
    let device = parts.filter(|(scheme, _)| scheme.starts_with("disk"));
    let mut options = File::options();
    options.read(true).write(access == Access::Exclusive);
    let file = match device {
        Some((scheme, rest)) => options.open(format!("/scheme/{}/{rest}", find(scheme)?)),
        None => options.open(path),
    };
    let file = file.map_err(|error| match error.raw_os_error() {
        Some(libc::ENOLCK) => io::Error::new(ErrorKind::ResourceBusy, "another program has it"),
        _ => error,
    })?;

    let metadata = file.metadata()?;
    if metadata.is_dir() {
        let text = "it is neither a file nor a disk";
        return Err(io::Error::new(ErrorKind::InvalidInput, text));
    }
    let image = device.is_none();
    let traits = Traits {
        sector: Bytes(if image { 0 } else { metadata.blksize() }.max(512)),
        cached: image,
        image,
    };
    Ok((file, traits))
}

/// A driver's scheme is named after its PCI slot, so a `*` may stand for a part of the name.
fn find(pattern: &str) -> io::Result<String> {
    let Some((head, tail)) = pattern.split_once('*') else {
        return Ok(pattern.to_owned());
    };
    let mut drivers = names::schemes()?;
    drivers.retain(|name| name.starts_with("disk."));
    let fits = |name: &&String| {
        name.strip_prefix(head)
            .is_some_and(|rest| rest.ends_with(tail))
    };
    let how_many = match drivers.iter().filter(fits).collect::<Vec<_>>()[..] {
        [only] => return Ok(only.clone()),
        [] => "no",
        _ => "more than one",
    };
    let drivers = drivers.join(", ");
    let text = format!("{how_many} disk driver is named {pattern}; there are {drivers}");
    Err(io::Error::new(ErrorKind::InvalidInput, text))
}
