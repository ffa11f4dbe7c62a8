//! The kernel's requests, each handed to the [`Tree`] on a thread that may block.
//!
//! What is not here, the kernel does itself (locks, `copy_file_range`) or refuses (extended attributes,
//! `fallocate`).

use std::ffi::OsStr;
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use dropsfs_api::inodes::{Attributes, Caller, Changes, LARGEST_TRANSFER, New};
use fuser::*;
use platform::Pool;
use rustix::fs::FileType as Format;
use units::Bytes;

use super::file::File;
use super::readers::Readers;
use super::translate::{self, attributes, caching, caller, errno, generation, handle, purpose};
use super::tree::{Purpose, Tree};

/// How long the kernel believes what it was told, and so may overlook what dropsfs's other clients do.
const CACHE_TIME: Duration = Duration::from_secs(1);

static WORKERS: Pool = Pool::new("fuse");

pub struct Requests {
    tree: Arc<Tree>,
    readers: Arc<Readers>,
}

/// Replies with `$success` if `$outcome` is `Ok($value)`, and otherwise with the error.
macro_rules! answer {
    ($reply:ident, $outcome:expr, |$value:pat_param| $success:expr) => {
        match $outcome {
            Ok($value) => $success,
            Err(error) => $reply.error(errno(error)),
        }
    };
}

impl Requests {
    pub fn new(tree: Tree) -> Self {
        Self {
            tree: Arc::new(tree),
            readers: Arc::default(),
        }
    }

    pub fn readers(&self) -> Arc<Readers> {
        Arc::clone(&self.readers)
    }

    fn serve(&self, job: impl FnOnce(&Tree) + Send + 'static) {
        match self.readers.take() {
            Some(serving) => {
                job(&self.tree);
                serving.end();
            }
            None => self.hand_over(job),
        }
    }

    fn hand_over(&self, job: impl FnOnce(&Tree) + Send + 'static) {
        let tree = Arc::clone(&self.tree);
        // A reply that is dropped for want of a thread tells the program EIO.
        _ = WORKERS.spawn(move || job(&tree));
    }

    fn entry(
        &self,
        name: &OsStr,
        reply: ReplyEntry,
        find: impl FnOnce(&Tree, &[u8]) -> platform::Result<Attributes> + Send + 'static,
    ) {
        let name = name.as_bytes().to_vec();
        self.serve(move |tree| match find(tree, &name) {
            Ok(found) => reply.entry(&CACHE_TIME, &attributes(&found), generation(&found)),
            Err(error) => reply.error(errno(error)),
        });
    }

    fn act(
        &self,
        reply: ReplyEmpty,
        act: impl FnOnce(&Tree) -> platform::Result<()> + Send + 'static,
    ) {
        self.serve(move |tree| answer!(reply, act(tree), |()| reply.ok()));
    }

    fn make(&self, caller: Caller, parent: INodeNo, name: &OsStr, new: New, reply: ReplyEntry) {
        self.entry(name, reply, move |tree, name| {
            tree.make(caller, (parent.0, name), &new)
        });
    }

    fn remove(&self, parent: INodeNo, name: &OsStr, is_directory: bool, reply: ReplyEmpty) {
        let name = name.as_bytes().to_vec();
        self.act(reply, move |tree| {
            tree.remove((parent.0, &name), is_directory)
        });
    }

    fn close(&self, file: FileHandle, reply: ReplyEmpty) {
        reply.ok();
        if self.tree.release(file.0) {
            self.serve(|tree| _ = tree.client.report());
        }
    }

    fn open_for(&self, caller: Caller, node: INodeNo, purpose: Purpose, reply: ReplyOpen) {
        self.serve(move |tree| {
            answer!(reply, tree.open(caller, node.0, purpose), |file| {
                reply.opened(handle(&file), caching(&file))
            })
        });
    }
}

impl Filesystem for Requests {
    fn init(&mut self, _: &Request, kernel: &mut KernelConfig) -> io::Result<()> {
        let wishes = InitFlags::FUSE_AUTO_INVAL_DATA
            | InitFlags::FUSE_HANDLE_KILLPRIV_V2
            | InitFlags::FUSE_PARALLEL_DIROPS
            | InitFlags::FUSE_DIRECT_IO_ALLOW_MMAP;
        _ = kernel.add_capabilities(wishes & kernel.capabilities());
        _ = kernel.set_max_write(LARGEST_TRANSFER as u32);
        _ = kernel.set_max_background(128);
        Ok(())
    }

    fn lookup(&self, _: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEntry) {
        self.entry(name, reply, move |tree, name| tree.lookup((parent.0, name)));
    }

    fn forget(&self, _: &Request, node: INodeNo, lookups: u64) {
        self.tree.forget(node.0, lookups);
    }

    fn getattr(&self, _: &Request, node: INodeNo, _: Option<FileHandle>, reply: ReplyAttr) {
        self.serve(move |tree| describe(tree.stat(node.0), reply));
    }

    fn setattr(
        &self,
        _: &Request,
        node: INodeNo,
        mode: Option<u32>,
        uid: Option<u32>,
        gid: Option<u32>,
        size: Option<u64>,
        accessed: Option<TimeOrNow>,
        modified: Option<TimeOrNow>,
        _: Option<SystemTime>,
        _: Option<FileHandle>,
        _: Option<SystemTime>,
        _: Option<SystemTime>,
        _: Option<SystemTime>,
        _: Option<BsdFileFlags>,
        drops_privileges: bool,
        reply: ReplyAttr,
    ) {
        let changes = Changes {
            size: size.map(Bytes),
            mode: mode.map(|mode| mode as u16),
            drops_privileges,
            uid,
            gid,
            accessed: accessed.map(translate::new_time),
            modified: modified.map(translate::new_time),
        };
        self.serve(move |tree| describe(tree.change(node.0, changes), reply));
    }

    fn readlink(&self, _: &Request, node: INodeNo, reply: ReplyData) {
        self.serve(move |tree| {
            answer!(reply, tree.read_link(node.0), |target| reply.data(&target))
        });
    }

    fn mknod(
        &self,
        request: &Request,
        parent: INodeNo,
        name: &OsStr,
        mode: u32,
        _: u32,
        device: u32,
        _: Owner,
        reply: ReplyEntry,
    ) {
        let new = New {
            device,
            ..new(mode)
        };
        self.make(caller(request), parent, name, new, reply);
    }

    fn mkdir(
        &self,
        request: &Request,
        parent: INodeNo,
        name: &OsStr,
        mode: u32,
        _: u32,
        _: Owner,
        reply: ReplyEntry,
    ) {
        let new = new(mode | Format::Directory.as_raw_mode());
        self.make(caller(request), parent, name, new, reply);
    }

    fn symlink(
        &self,
        request: &Request,
        parent: INodeNo,
        name: &OsStr,
        target: &Path,
        _: Owner,
        reply: ReplyEntry,
    ) {
        let new = New {
            target: target.as_os_str().as_bytes().to_vec().into(),
            ..new(0o777 | Format::Symlink.as_raw_mode())
        };
        self.make(caller(request), parent, name, new, reply);
    }

    fn link(&self, _: &Request, node: INodeNo, parent: INodeNo, name: &OsStr, reply: ReplyEntry) {
        self.entry(name, reply, move |tree, name| {
            tree.link(node.0, (parent.0, name))
        });
    }

    fn unlink(&self, _: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        self.remove(parent, name, false, reply);
    }

    fn rmdir(&self, _: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        self.remove(parent, name, true, reply);
    }

    fn rename(
        &self,
        _: &Request,
        old_parent: INodeNo,
        old: &OsStr,
        new_parent: INodeNo,
        new: &OsStr,
        flags: RenameFlags,
        _: Option<Owner>,
        reply: ReplyEmpty,
    ) {
        if !RenameFlags::RENAME_NOREPLACE.contains(flags) {
            return reply.error(Errno::EINVAL);
        }
        let [old, new] = [old, new].map(|name| name.as_bytes().to_vec());
        self.act(reply, move |tree| {
            tree.rename((old_parent.0, &old), (new_parent.0, &new), flags.is_empty())
        });
    }

    fn open(&self, request: &Request, node: INodeNo, flags: OpenFlags, _: bool, reply: ReplyOpen) {
        self.open_for(caller(request), node, purpose(flags), reply);
    }

    fn create(
        &self,
        request: &Request,
        parent: INodeNo,
        name: &OsStr,
        mode: u32,
        _: u32,
        flags: i32,
        _: bool,
        _: Owner,
        reply: ReplyCreate,
    ) {
        let (caller, name) = (caller(request), name.as_bytes().to_vec());
        let purpose = purpose(OpenFlags(flags));
        self.serve(move |tree| {
            let created = tree.create(caller, (parent.0, &name), mode as u16, purpose);
            answer!(reply, created, |(made, file)| {
                let (found, generation) = (attributes(&made), generation(&made));
                let (handle, flags) = (handle(&file), caching(&file));
                reply.created(&CACHE_TIME, &found, generation, handle, flags)
            })
        });
    }

    fn read(
        &self,
        _: &Request,
        _: INodeNo,
        file: FileHandle,
        offset: u64,
        size: u32,
        _: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyData,
    ) {
        self.serve(move |tree| {
            let mut reply = Some(reply);
            let mut send = |data: &[u8]| _ = reply.take().map(|reply| reply.data(data));
            let read = |file: Arc<File>| file.read(Bytes(offset), size as usize, &mut send);
            if let (Err(error), Some(reply)) = (tree.file(file.0).and_then(read), reply) {
                reply.error(errno(error));
            }
        });
    }

    fn write(
        &self,
        _: &Request,
        _: INodeNo,
        file: FileHandle,
        offset: u64,
        data: &[u8],
        write_flags: WriteFlags,
        open_flags: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyWrite,
    ) {
        let (flags, syncs) = translate::write_flags(write_flags, open_flags);
        let job = move |tree: &Tree, data: &[u8]| {
            let write = |file: Arc<File>| {
                let size = file.write(Bytes(offset), data, flags)?;
                syncs.then(|| file.sync()).transpose().map(|_| size)
            };
            answer!(reply, tree.file(file.0).and_then(write), |size| reply
                .written(size as u32))
        };
        match self.readers.take() {
            Some(serving) => {
                job(&self.tree, data);
                serving.end();
            }
            None => {
                let data = data.to_vec();
                self.hand_over(move |tree| job(tree, &data));
            }
        }
    }

    fn flush(&self, from: &Request, _: INodeNo, file: FileHandle, _: LockOwner, reply: ReplyEmpty) {
        let pid = from.pid();
        self.act(reply, move |tree| tree.file(file.0)?.flush(pid));
    }

    fn fsync(&self, _: &Request, _: INodeNo, file: FileHandle, _: bool, reply: ReplyEmpty) {
        self.act(reply, move |tree| tree.file(file.0)?.sync());
    }

    fn release(
        &self,
        _: &Request,
        _: INodeNo,
        file: FileHandle,
        _: OpenFlags,
        _: Option<LockOwner>,
        _: bool,
        reply: ReplyEmpty,
    ) {
        self.close(file, reply);
    }

    fn opendir(&self, request: &Request, node: INodeNo, _: OpenFlags, reply: ReplyOpen) {
        let (reads, writes) = (false, false);
        self.open_for(caller(request), node, Purpose { reads, writes }, reply);
    }

    fn readdir(
        &self,
        _: &Request,
        node: INodeNo,
        directory: FileHandle,
        offset: u64,
        mut reply: ReplyDirectory,
    ) {
        self.serve(move |tree| {
            let listed = translate::list(tree, node, directory, offset, &mut reply);
            answer!(reply, listed, |()| reply.ok())
        });
    }

    fn fsyncdir(
        &self,
        request: &Request,
        node: INodeNo,
        file: FileHandle,
        _: bool,
        reply: ReplyEmpty,
    ) {
        self.fsync(request, node, file, false, reply);
    }

    fn releasedir(
        &self,
        _: &Request,
        _: INodeNo,
        file: FileHandle,
        _: OpenFlags,
        reply: ReplyEmpty,
    ) {
        self.close(file, reply);
    }

    fn statfs(&self, _: &Request, _: INodeNo, reply: ReplyStatfs) {
        self.serve(move |tree| answer!(reply, tree.usage(), |it| translate::statfs(it, reply)));
    }
}

fn new(mode: u32) -> New {
    New {
        mode: mode as u16,
        ..New::default()
    }
}

fn describe(outcome: platform::Result<Attributes>, reply: ReplyAttr) {
    answer!(reply, outcome, |it| reply
        .attr(&CACHE_TIME, &attributes(&it)))
}
