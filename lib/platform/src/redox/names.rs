//! The names under which schemes are registered.
//!
//! All processes share one list of schemes, so a system apart from the usual one has a suffix on
//! its names: its `disk` may be `disk-5c1f09e2`.

use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use libredox::{Fd, call, flag};

use crate::{Errno, Result};

/// A scheme's name in the kernel's eyes.
#[derive(Clone)]
pub struct Name(String);

impl Name {
    pub fn new(folder: Option<&Path>, scheme: &str) -> Self {
        Self(match folder {
            Some(folder) => format!("{scheme}-{:08x}", fnv1a(folder.as_os_str().as_bytes())),
            None => scheme.to_owned(),
        })
    }

    pub fn path(&self, rest: &str) -> String {
        format!("/scheme/{}/{rest}", self.0)
    }

    /// Makes the name lead to `root`, unless it leads to a service that still runs.
    pub fn claim(&self, root: &Fd) -> Result<()> {
        let register = || -> Result<()> {
            // Registering takes the descriptor away, also when it fails.
            let root = root.dup(&[])?;
            Ok(call::register_scheme_to_ns(call::getns()?, &self.0, root)?)
        };
        match register() {
            Err(Errno::EXISTS) if self.is_dead() => self.withdraw().and_then(|()| register()),
            other => other,
        }
    }

    pub fn withdraw(&self) -> Result<()> {
        syscall::unlinkat(call::getns()?, self.path(""), 0)?;
        Ok(())
    }

    /// A name outlives its service.
    fn is_dead(&self) -> bool {
        let probe = Fd::open(&self.path(""), flag::O_PATH | flag::O_CLOEXEC, 0);
        probe.is_err_and(|error| Errno::from(error) == Errno::NOT_RUNNING)
    }
}

/// Namespace patterns for `scheme`, with or without a suffix.
pub fn in_any_system(scheme: &str) -> [String; 2] {
    [scheme.to_owned(), format!("{scheme}-*")]
}

/// Programs of any version must agree on the suffix, which the standard hasher does not promise.
fn fnv1a(bytes: &[u8]) -> u32 {
    bytes.iter().fold(0x811c_9dc5, |hash, &byte| {
        (hash ^ u32::from(byte)).wrapping_mul(0x0100_0193)
    })
}
