//! Namespaces, and the names of schemes in them.
//!
//! All processes share one namespace, so a system apart from the usual one has a suffix on its
//! names: its `disk` may be `disk-5c1f09e2`.
//!
//! A service that gives up its rights moves to a copy with only the schemes that it needs. A copy
//! would never learn that one of those has been restarted. So each copy is listed in the shared
//! namespace, under a name such as `confined+disk`, and a service enters its scheme there too.

use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use ioslice::IoSlice;
use libredox::protocol::{NsDup, NsPermissions};
use libredox::{Fd, call, flag};

use crate::{Errno, Result};

const CONFINED: &str = "confined";
/// What the standard library opens by itself.
const RUNTIME_SCHEMES: [&str; 3] = ["memory", "pipe", "rand"];

static IS_CONFINED: AtomicBool = AtomicBool::new(false);

/// A scheme's name in the kernel's eyes.
#[derive(Clone)]
pub struct Name {
    plain: String,
    whole: String,
}

impl Name {
    pub fn new(folder: Option<&Path>, scheme: &str) -> Self {
        let whole = match folder {
            Some(folder) => format!("{scheme}-{:08x}", fnv1a(folder.as_os_str().as_bytes())),
            None => scheme.to_owned(),
        };
        let plain = scheme.to_owned();
        Self { plain, whole }
    }

    /// Without the suffix.
    pub fn plain(&self) -> &str {
        &self.plain
    }

    pub fn path(&self, rest: &str) -> String {
        format!("/scheme/{}/{rest}", self.whole)
    }

    /// Makes the name lead to `root`, unless it leads to a service that still runs.
    pub fn claim(&self, root: &Fd) -> Result<()> {
        match register(call::getns()?, &self.whole, root) {
            Err(Errno::EXISTS) if self.is_dead() => self.replace(call::getns()?, root),
            other => other,
        }?;
        for name in schemes()? {
            let mut words = name.split('+');
            if words.next() == Some(CONFINED) && words.any(|needed| needed == self.plain) {
                self.replace(listed(&name)?.raw(), root)?;
            }
        }
        Ok(())
    }

    pub fn withdraw(&self) {
        if !IS_CONFINED.load(Relaxed) {
            _ = call::getns().map(|namespace| self.unregister(namespace));
        }
    }

    fn replace(&self, namespace: usize, root: &Fd) -> Result<()> {
        self.unregister(namespace);
        register(namespace, &self.whole, root)
    }

    fn unregister(&self, namespace: usize) {
        _ = syscall::unlinkat(namespace, self.path(""), 0);
    }

    /// A name outlives its service.
    fn is_dead(&self) -> bool {
        let probe = Fd::open(&self.path(""), flag::O_PATH | flag::O_CLOEXEC, 0);
        probe.is_err_and(|error| means_gone(error.into()))
    }
}

/// The kernel misses either the scheme or, while a reaper holds that, its process.
pub fn means_gone(errno: Errno) -> bool {
    [libc::ENODEV, libc::ESRCH].contains(&errno.0)
}

/// The names in this process's namespace.
pub fn schemes() -> std::io::Result<Vec<String>> {
    let entries = std::fs::read_dir("/scheme")?.flatten();
    let names = entries.filter_map(|entry| entry.file_name().into_string().ok());
    Ok(names.collect())
}

/// Moves to a namespace with the `needed` schemes, in which nothing can be changed.
pub fn confine_to(needed: &[&str]) -> Result<()> {
    let name = [&[CONFINED], needed].concat().join("+");
    match register(call::getns()?, &name, &copy_with(needed)?) {
        Ok(()) | Err(Errno::EXISTS) => {}
        Err(errno) => return Err(errno),
    }
    let only_list = [
        NsDup::ShrinkPermissions as usize,
        NsPermissions::LIST.bits(),
    ];
    let narrow = Fd::new(listed(&name)?.dup(only_list.map(usize::to_ne_bytes).as_flattened())?);
    IS_CONFINED.store(true, Relaxed);
    Ok(call::close(call::setns(narrow.into_raw())?)?)
}

fn copy_with(needed: &[&str]) -> Result<Fd> {
    let is_needed = |name: &&String| {
        let plain = name.split_once('-').map_or(&name[..], |(plain, _)| plain);
        needed.contains(&plain) || RUNTIME_SCHEMES.contains(&plain)
    };
    let all = schemes()?;
    let names = all.iter().filter(is_needed);
    let names: Vec<_> = names.map(|name| IoSlice::new(name.as_bytes())).collect();
    Ok(Fd::new(call::mkns(&names)?))
}

/// The very descriptor that was registered under `name`.
fn listed(name: &str) -> Result<Fd> {
    let (path, flags) = (
        format!("/scheme/{name}"),
        flag::O_DIRECTORY | flag::O_CLOEXEC,
    );
    Ok(Fd::new(call::openat(call::getns()?, path, flags, 0)?))
}

fn register(namespace: usize, name: &str, root: &Fd) -> Result<()> {
    // Registering takes the descriptor away, also when it fails.
    Ok(call::register_scheme_to_ns(
        namespace,
        name,
        root.dup(&[])?,
    )?)
}

/// Programs of any version must agree on the suffix, which the standard hasher does not promise.
fn fnv1a(bytes: &[u8]) -> u32 {
    bytes.iter().fold(0x811c_9dc5, |hash, &byte| {
        (hash ^ u32::from(byte)).wrapping_mul(0x0100_0193)
    })
}
