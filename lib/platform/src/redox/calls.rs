//! Each of the kernel's scheme calls, as a call of a [`Scheme`].

use std::sync::Mutex;

use redox_scheme::scheme::SchemeSync;
use redox_scheme::{CallerCtx, OpenResult};
use syscall::dirent::{DirEntry, DirentBuf};
use syscall::schemev2::NewFdFlags;
use syscall::{AT_REMOVEDIR, MapFlags, MunmapFlags, Result, StatVfs, TimeSpec};

use super::server::{ROOT, Service};
use super::{lock, translate};
use crate::{Caller, Errno, Mapping, PAGE, Permit, Scheme, message};

/// What stands behind a handle.
pub struct Opened<S: Scheme> {
    open: S::Open,
    /// The kernel takes the pages only after our response, so they must not go before the `munmap`.
    loans: Mutex<Vec<Loan>>,
    pub opener: u32,
    _permit: Permit,
}

struct Loan {
    offset: u64,
    size: usize,
    _mapping: Mapping,
}

/// One request, whose handle has been looked up already.
pub struct Call<'a, S: Scheme> {
    service: &'a Service<S>,
    scheme: &'a S,
    opened: Option<&'a Opened<S>>,
}

impl<'a, S: Scheme> Call<'a, S> {
    pub fn new(service: &'a Service<S>, opened: Option<&'a Opened<S>>) -> Self {
        Self {
            service,
            scheme: &service.scheme,
            opened,
        }
    }

    fn opened(&self) -> Result<&'a Opened<S>> {
        Ok(self.opened.ok_or(Errno::BAD_HANDLE)?)
    }

    fn open(&self) -> Result<&'a S::Open> {
        Ok(&self.opened()?.open)
    }

    /// The whole path within the scheme, of a `path` that is relative to the handle `base`.
    fn resolve(&self, base: usize, path: &str) -> Result<String> {
        if self.service.is_withdrawn() {
            return Err(Errno::NOT_RUNNING.into());
        }
        let path = checked(path)?;
        if base == ROOT {
            return Ok(path.to_owned());
        }
        let mut whole = self.scheme.path(self.open()?)?;
        if !whole.is_empty() && !path.is_empty() {
            whole.push('/');
        }
        Ok(whole + path)
    }
}

impl<S: Scheme> SchemeSync for Call<'_, S> {
    fn openat(
        &mut self,
        base: usize,
        path: &str,
        flags: usize,
        _: u32,
        ctx: &CallerCtx,
    ) -> Result<OpenResult> {
        let (flags, mode) = translate::flags_from_kernel(flags);
        let path = self.resolve(base, path)?;
        let opened = Opened {
            _permit: (self.service.handle_quota.try_take(ctx.uid, 1))
                .ok_or(Errno::TOO_MANY_HANDLES)?,
            open: self.scheme.open(caller(ctx), &path, flags, mode)?,
            loans: Mutex::default(),
            opener: ctx.uid,
        };
        Ok(OpenResult::ThisScheme {
            number: self.service.add(opened)?,
            // The kernel keeps the position, and passes it with each read and write.
            flags: NewFdFlags::POSITIONED,
        })
    }

    fn unlinkat(&mut self, base: usize, path: &str, flags: usize, ctx: &CallerCtx) -> Result<()> {
        let (path, directory) = (self.resolve(base, path)?, flags & AT_REMOVEDIR != 0);
        Ok(self.scheme.remove(caller(ctx), &path, directory)?)
    }

    fn read(&mut self, _: usize, into: &mut [u8], at: u64, _: u32, _: &CallerCtx) -> Result<usize> {
        let size = into.len().min(message::LIMIT);
        Ok(self.scheme.read(self.open()?, at, &mut into[..size])?)
    }

    fn write(&mut self, _: usize, data: &[u8], at: u64, _: u32, ctx: &CallerCtx) -> Result<usize> {
        let size = data.len().min(message::LIMIT);
        Ok(self
            .scheme
            .write(caller(ctx), self.open()?, at, &data[..size])?)
    }

    fn call(&mut self, _: usize, buffer: &mut [u8], sizes: &[u64], _: &CallerCtx) -> Result<usize> {
        let &[size, room, ..] = sizes else {
            return Err(Errno::INVALID.into());
        };
        let request = buffer.get(..size as usize);
        let request = request.filter(|request| request.len() <= message::LIMIT);
        // The client's other threads can still write to the buffer, so a copy is decoded.
        let request = request.ok_or(Errno::MESSAGE_SIZE)?.to_vec();
        let reply = self.scheme.call(self.open()?, &request)?;
        let place = buffer.get_mut(..reply.len());
        let place = place.filter(|place| place.len() as u64 <= room);
        place.ok_or(Errno::MESSAGE_SIZE)?.copy_from_slice(&reply);
        Ok(reply.len())
    }

    fn mmap_prep(
        &mut self,
        _: usize,
        offset: u64,
        size: usize,
        flags: MapFlags,
        _: &CallerCtx,
    ) -> Result<usize> {
        let (opened, size) = (self.opened()?, whole_pages(size)?);
        let writable = flags.contains(MapFlags::PROT_WRITE);
        if writable && !flags.contains(MapFlags::MAP_SHARED) {
            // The kernel cannot yet copy such a page on a write, and would stop the writer for good.
            return Err(Errno::UNSUPPORTED.into());
        }
        let mapping = self.scheme.map(&opened.open, offset, size, writable)?;
        let mapping = mapping.covering(size)?;
        let address = mapping.memory.whole().as_ptr() as usize + mapping.start;
        lock(&opened.loans).push(Loan {
            offset,
            size,
            _mapping: mapping,
        });
        Ok(address)
    }

    fn munmap(
        &mut self,
        _: usize,
        offset: u64,
        size: usize,
        _: MunmapFlags,
        _: &CallerCtx,
    ) -> Result<()> {
        let (opened, size) = (self.opened()?, whole_pages(size)?);
        let mut loans = lock(&opened.loans);
        // A mapping that is given up in parts stays on loan until the handle is closed.
        let index = (loans.iter()).position(|loan| (loan.offset, loan.size) == (offset, size));
        let ended = index.map(|index| loans.remove(index));
        drop(loans);
        drop(ended);
        Ok(self.scheme.unmap(&opened.open, offset, size)?)
    }

    fn getdents<'buf>(
        &mut self,
        _: usize,
        mut buffer: DirentBuf<&'buf mut [u8]>,
        from: u64,
    ) -> Result<DirentBuf<&'buf mut [u8]>> {
        for (index, entry) in self.scheme.list(self.open()?, from)?.iter().enumerate() {
            let added = buffer.entry(DirEntry {
                inode: entry.inode,
                next_opaque_id: entry.next,
                name: &entry.name,
                kind: translate::kind_to_kernel(entry.kind).1,
            });
            match added {
                Ok(()) => {}
                // An empty reply would mean the end of the directory.
                Err(no_room) if index == 0 => return Err(no_room),
                Err(_) => break,
            }
        }
        Ok(buffer)
    }

    fn fpath(&mut self, _: usize, buffer: &mut [u8], _: &CallerCtx) -> Result<usize> {
        let path = self.service.name.path(&self.scheme.path(self.open()?)?);
        let size = path.len().min(buffer.len());
        buffer[..size].copy_from_slice(&path.as_bytes()[..size]);
        Ok(size)
    }

    fn fsize(&mut self, _: usize, _: &CallerCtx) -> Result<u64> {
        Ok(self.scheme.stat(self.open()?)?.size)
    }

    fn fstat(&mut self, _: usize, stat: &mut syscall::Stat, _: &CallerCtx) -> Result<()> {
        *stat = translate::stat_to_kernel(&self.scheme.stat(self.open()?)?);
        Ok(())
    }

    fn fstatvfs(&mut self, _: usize, space: &mut StatVfs, _: &CallerCtx) -> Result<()> {
        *space = translate::space_to_kernel(self.scheme.space(self.open()?)?);
        Ok(())
    }

    fn fsync(&mut self, _: usize, _: &CallerCtx) -> Result<()> {
        Ok(self.scheme.sync(self.open()?)?)
    }

    fn ftruncate(&mut self, _: usize, size: u64, ctx: &CallerCtx) -> Result<()> {
        Ok(self.scheme.set_size(caller(ctx), self.open()?, size)?)
    }

    fn fchmod(&mut self, _: usize, mode: u16, _: &CallerCtx) -> Result<()> {
        Ok(self.scheme.set_mode(self.open()?, mode & 0o7777)?)
    }

    fn fchown(&mut self, _: usize, uid: u32, gid: u32, _: &CallerCtx) -> Result<()> {
        let [uid, gid] = [uid, gid].map(|id| (id != u32::MAX).then_some(id));
        Ok(self.scheme.set_owner(self.open()?, uid, gid)?)
    }

    fn futimens(&mut self, _: usize, times: &[TimeSpec], _: &CallerCtx) -> Result<()> {
        let &[accessed, modified] = times else {
            return Err(Errno::INVALID.into());
        };
        let [accessed, modified] = [accessed, modified].map(translate::time_from_kernel);
        Ok(self.scheme.set_times(self.open()?, accessed?, modified?)?)
    }

    fn frename(&mut self, _: usize, to: &str, ctx: &CallerCtx) -> Result<usize> {
        (self.scheme).rename(caller(ctx), self.open()?, checked(to)?)?;
        Ok(0)
    }

    fn flink(&mut self, _: usize, to: &str, ctx: &CallerCtx) -> Result<usize> {
        self.scheme.link(caller(ctx), self.open()?, checked(to)?)?;
        Ok(0)
    }

    /// The kernel keeps a handle's flags, and only tells us of changes.
    fn fcntl(&mut self, _: usize, _: usize, _: usize, _: &CallerCtx) -> Result<usize> {
        Ok(0)
    }
}

fn caller(ctx: &CallerCtx) -> Caller {
    Caller {
        pid: ctx.pid as u32,
        uid: ctx.uid,
        gid: ctx.gid,
    }
}

/// `redox-scheme` takes a path for UTF-8 unseen. The older spelling, `name:/a`, leaves a slash on it.
fn checked(path: &str) -> Result<&str> {
    let path = str::from_utf8(path.as_bytes()).map_err(|_| Errno::INVALID)?;
    Ok(path.trim_start_matches('/'))
}

fn whole_pages(size: usize) -> Result<usize> {
    Ok(size.checked_next_multiple_of(PAGE).ok_or(Errno::INVALID)?)
}
