//! `drops mkfs`.

use std::fmt::Display;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use ext2::{BlockDevice, FileDevice, FormatOptions};
use platform::{Access, Caching, Namespace, RawDisk, process, split_path};
use units::Bytes;

use super::cause;
use crate::failure::{Failure, Outcome};

const USUAL_SIZE: Bytes = Bytes::gib(1);
/// Partition tables, volumes and files of any kind have something in this much of their start.
const INSPECTED: Bytes = Bytes::mib(1);

#[derive(clap::Args)]
pub struct Mkfs {
    /// An image file, a block device, or one of a running system's disks such as disk:/0p1
    image: PathBuf,
    /// The size of the image file [default: what it has, or 1GiB if it is new]
    #[arg(long)]
    size: Option<Bytes>,
    /// A name for the volume, of up to 16 bytes
    #[arg(long, default_value = "", hide_default_value = true)]
    label: String,
    /// How many files it must be able to hold [default: by its size, up to about a million]
    #[arg(long, value_name = "N")]
    files: Option<u32>,
    /// Overwrite a volume or other data
    #[arg(long)]
    force: bool,
}

impl Mkfs {
    pub fn run(self, namespace: &Namespace) -> Outcome {
        let size = match self.image.to_str().map(|path| (path, split_path(path))) {
            Some((path, Some((qasd_api::SCHEME, _)))) => {
                let disk =
                    dropsfs::Device::open(namespace, path).map_err(|error| self.failed(error))?;
                self.check_is_free(&disk)?;
                self.format(Arc::new(disk), false)?
            }
            Some((_, Some((driver, _)))) if driver.starts_with("disk.") => self.reuse()?,
            _ if self.image.exists() => self.reuse()?,
            _ => self.make_image(&self.image, self.size.unwrap_or(USUAL_SIZE))?,
        };
        println!("{} is an empty volume of {size}.", self.image.display());
        Ok(())
    }

    fn reuse(&self) -> Outcome<Bytes> {
        let disk = RawDisk::open(&self.image, Access::Exclusive, Caching::Allow)
            .map_err(|error| self.failed(error))?;
        let (is_image, file) = (disk.is_image(), disk.into_file());
        let found = file.metadata()?;
        let device = FileDevice::new(file)?;
        self.check_is_free(&device)?;
        let size = self.size.unwrap_or(match device.size() {
            Bytes::ZERO => USUAL_SIZE,
            size => size,
        });
        if !is_image || size == device.size() {
            return self.format(Arc::new(device), is_image && found.blocks() == 0);
        }
        self.make_image(&self.image.canonicalize()?, size)?;
        std::fs::set_permissions(&self.image, found.permissions())?;
        Ok(size)
    }

    /// The image gets its name only when it is a volume, so a failure changes nothing.
    fn make_image(&self, path: &Path, size: Bytes) -> Outcome<Bytes> {
        let image = tempfile::NamedTempFile::new_in(path.parent().unwrap_or(path))
            .map_err(|error| self.failed(cause(&error)))?;
        (image.as_file().set_len(size.0)).map_err(|error| self.failed(error))?;
        self.format(Arc::new(FileDevice::new(image.reopen()?)?), true)?;
        image.persist(path).map_err(|error| self.failed(error))?;
        Ok(size)
    }

    fn check_is_free(&self, device: &dyn BlockDevice) -> Outcome {
        let mut start = vec![0; INSPECTED.min(device.size()).as_usize()];
        device
            .read(&mut [(Bytes::ZERO, &mut start)])
            .map_err(|error| self.failed(error))?;
        if self.force || start.iter().all(|&byte| byte == 0) {
            return Ok(());
        }
        let content = match ext2::is_volume(device) {
            Ok(true) => "a volume",
            _ => "data",
        };
        let image = self.image.display();
        Err(Failure::failed(format!(
            "{image} already holds {content}; --force overwrites it"
        )))
    }

    fn format(&self, device: Arc<dyn BlockDevice>, is_zeroed: bool) -> Outcome<Bytes> {
        let size = device.size();
        if self.size.is_some_and(|asked| asked != size) {
            let image = self.image.display();
            return Err(Failure::bad_input(format!(
                "{image} is a disk of {size}; leave --size out"
            )));
        }
        let options = FormatOptions {
            label: self.label.clone(),
            owner: (process::uid(), rustix::process::getegid().as_raw()),
            inodes: self.files,
            is_zeroed,
            ..FormatOptions::default()
        };
        match ext2::format(device, &options) {
            Ok(()) => Ok(size),
            Err(error @ ext2::Error::Invalid(_)) => Err(Failure::bad_input(error)),
            Err(error) => Err(self.failed(error)),
        }
    }

    fn failed(&self, cause: impl Display) -> Failure {
        Failure::failed(format!(
            "cannot make a volume in {}: {cause}",
            self.image.display()
        ))
    }
}
