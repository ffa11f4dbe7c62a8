//! `drops put` and `drops get`. A copy gets its name only when it is whole, so one that fails or is
//! interrupted leaves what was there.

use std::fs::{self, Permissions};
use std::io::{self, Seek, Write};
use std::os::fd::AsFd;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{FileExt, MetadataExt, PermissionsExt};
use std::path::{Path, PathBuf};

use dropsfs_api::{Dropsfs, Error, File, block_size_for, names};
use platform::{Errno, Kind, process};
use units::Bytes;

use super::input::{Input, Next};
use super::{cannot, join, parse_block_size, parse_path, progress_bar, split, unwritable};
use crate::failure::{Failure, Outcome};

const CHUNK: Bytes = Bytes::mib(1);
/// Of input whose size is not known, this much is awaited before the block size is chosen.
const SAMPLE: Bytes = Bytes::mib(12);
const INTERRUPTED: Errno = Errno(4);

#[derive(clap::Args)]
pub struct Put {
    /// The file to copy, or - for standard input
    file: PathBuf,
    /// The new file, or the directory for it
    #[arg(value_name = "dropsfs:/PATH", value_parser = parse_path)]
    path: String,
    /// The size of the pieces in which it is stored, and so of the requests that can stream it
    /// [default: the directory's, or else one that suits the file]
    #[arg(long, value_name = "SIZE", value_parser = parse_block_size)]
    block_size: Option<Bytes>,
}

/// What `put` reads.
struct Source {
    file: fs::File,
    /// Only a file that has one can be read again.
    size: Option<Bytes>,
    /// Less than the size if it has holes, which are then kept.
    allocated: Bytes,
    mode: u16,
}

impl Source {
    fn open(path: &Path) -> io::Result<Self> {
        let mut file = match path == "-" {
            true => io::stdin().as_fd().try_clone_to_owned()?.into(),
            false => fs::File::open(path)?,
        };
        let found = file.metadata()?;
        if found.is_dir() {
            return Err(Errno::IS_DIRECTORY.into());
        }
        let is_whole = found.is_file() && file.stream_position()? == 0;
        Ok(Self {
            file,
            size: is_whole.then_some(Bytes(found.len())),
            allocated: Bytes(512) * found.blocks(),
            mode: if is_whole {
                found.permissions().mode() as u16 & 0o777
            } else {
                0o644
            },
        })
    }

    fn read_from_start(&self) -> io::Result<Input> {
        let file = self.file.try_clone()?;
        Ok(match self.size {
            Some(_) => Input::new(Positioned { file, offset: 0 }),
            None => Input::new(file),
        })
    }
}

/// Reads from a position of its own, which an earlier attempt's reader cannot move.
struct Positioned {
    file: fs::File,
    offset: u64,
}

impl io::Read for Positioned {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let size = self.file.read_at(buffer, self.offset)?;
        self.offset += size as u64;
        Ok(size)
    }
}

impl Put {
    pub fn run(self, dropsfs: &Dropsfs) -> Outcome {
        let source = Source::open(&self.file).map_err(|error| {
            Failure::bad_input(format!(
                "cannot read {}: {}",
                self.file.display(),
                Errno::from(error)
            ))
        })?;
        let path = self.destination(dropsfs)?;
        let free = dropsfs.status().map_err(cannot("write", &path))?.free;
        if let Some(needed) = source
            .size
            .map(|size| size.min(source.allocated))
            .filter(|&size| size > free)
        {
            return Err(cannot("write", &path)(Error::NoSpace { needed, free }));
        }
        process::catch_stop_signals();
        let attempt = |is_repeat: bool| {
            if is_repeat {
                dropsfs.wait_for_restart()?;
            }
            let draft = dropsfs.draft(split(&path).0, source.mode)?;
            let outcome = (self.write(&source, &draft))
                // Closing it would free its space too, but only after we have gone on.
                .inspect_err(|_| _ = draft.set_size(Bytes::ZERO))
                .and_then(|()| draft.publish(&path));
            outcome.map_err(|error| match (error.errno(), source.size) {
                (Errno::STALE, None) => Error::Volume {
                    errno: Errno::IO,
                    cause: format!("{}, and the input cannot be read again", Error::ChangesLost),
                },
                _ => error,
            })
        };
        platform::across_restarts(attempt, Error::errno).map_err(cannot("write", &path))
    }

    fn destination(&self, dropsfs: &Dropsfs) -> Outcome<String> {
        let is_directory = dropsfs
            .stat(&self.path)
            .is_ok_and(|stat| stat.kind == Kind::Directory);
        match self.file.file_name().filter(|&name| name != "-") {
            _ if !is_directory && !self.path.ends_with('/') => Ok(self.path.clone()),
            Some(name) => Ok(join(&self.path, &names::to_text(name.as_bytes()))),
            None => Err(Failure::bad_input(format!(
                "{} is a directory; name the new file",
                self.path
            ))),
        }
    }

    /// Copies `source` to an empty `file`.
    fn write(&self, source: &Source, file: &File) -> Result<(), Error> {
        let unreadable = |error: io::Error| Error::Volume {
            errno: Errno::IO,
            cause: format!(
                "cannot read {}: {}",
                self.file.display(),
                Errno::from(error)
            ),
        };
        let input = source.read_from_start().map_err(unreadable)?;
        let gather = |size: Bytes| {
            let mut data = Vec::new();
            while Bytes::of(&data) < size {
                match input.next().map_err(unreadable)? {
                    _ if process::stop_requested() => return Err(Error::from(INTERRUPTED)),
                    Next::Data(chunk) if data.is_empty() => data = chunk,
                    Next::Data(chunk) => data.extend(chunk),
                    Next::Silence => {}
                    Next::End => break,
                }
            }
            Ok(data)
        };
        let mut data = gather(if source.size.is_some() { CHUNK } else { SAMPLE })?;
        let is_plain = file.stat()?.block_size == file.handle().space()?.block_size;
        let suitable = block_size_for(source.size.unwrap_or(Bytes::of(&data))).filter(|_| is_plain);
        if let Some(size) = self.block_size.or(suitable) {
            file.set_block_size(size)?;
        }

        let (bar, mut offset) = (progress_bar(source.size), Bytes::ZERO);
        let is_sparse = source.size > Some(source.allocated);
        while !data.is_empty() {
            if !is_sparse || data.iter().any(|&byte| byte != 0) {
                file.write_at(offset, &data)?;
            }
            offset += Bytes::of(&data);
            bar.set_position(offset.0);
            data = gather(CHUNK)?;
        }
        file.set_size(offset)
    }
}

#[derive(clap::Args)]
pub struct Get {
    #[arg(value_name = "dropsfs:/PATH", value_parser = parse_path)]
    path: String,
    /// The new file, the directory for it, or - for standard output
    file: PathBuf,
}

impl Get {
    pub fn run(self, dropsfs: &Dropsfs) -> Outcome {
        let source = dropsfs
            .open(&self.path)
            .and_then(|source| source.ignore_rules().map(|()| source))
            .map_err(cannot("read", &self.path))?;
        let stat = source.stat().map_err(cannot("read", &self.path))?;
        if stat.kind == Kind::Directory {
            return Err(cannot("read", &self.path)(Errno::IS_DIRECTORY.into()));
        }
        let size = Bytes(stat.size);
        if self.file == Path::new("-") {
            process::end_quietly_on_closed_pipe();
            return self.copy(&source, size, io::stdout().lock());
        }
        let mut target = self
            .file
            .canonicalize()
            .unwrap_or_else(|_| self.file.clone());
        if target.is_dir() || self.file.as_os_str().as_bytes().ends_with(b"/") {
            target.push(std::ffi::OsStr::from_bytes(&names::to_bytes(
                split(&self.path).1,
            )));
        }
        let found = target.metadata().ok();
        if found.as_ref().is_some_and(|found| !found.is_file()) {
            let output = fs::File::create(target).map_err(|error| self.unwritable(error))?;
            return self.copy(&source, size, output);
        }

        process::catch_stop_signals();
        let mode = Permissions::from_mode((stat.mode & 0o777).into());
        let mut draft = tempfile::Builder::new();
        draft
            .prefix(".get-")
            .permissions(found.map_or(mode, |found| found.permissions()));
        let draft = draft.tempfile_in(target.parent().unwrap_or(&target));
        let draft = draft.map_err(|error| self.unwritable(error))?;
        self.copy(&source, size, draft.as_file())?;
        draft
            .persist(target)
            .map_err(|error| self.unwritable(error.error))?;
        Ok(())
    }

    fn copy(&self, source: &File, size: Bytes, mut output: impl Write) -> Outcome {
        let (bar, mut offset) = (progress_bar(Some(size)), Bytes::ZERO);
        let mut buffer = vec![0; CHUNK.as_usize()];
        while !process::stop_requested() {
            let size = source
                .read_at(offset, &mut buffer)
                .map_err(cannot("read", &self.path))?;
            if size == 0 {
                return output.flush().map_err(|error| self.unwritable(error));
            }
            output
                .write_all(&buffer[..size])
                .map_err(|error| self.unwritable(error))?;
            offset += Bytes(size as u64);
            bar.set_position(offset.0);
        }
        Err(cannot("read", &self.path)(INTERRUPTED.into()))
    }

    fn unwritable(&self, error: io::Error) -> Failure {
        unwritable(self.file.display(), &error)
    }
}
