//! `linux-stub:/` is one file, which reads as the service's state in JSON.

use std::sync::Arc;

use platform::process::{self, About};
use platform::{Caller, Errno, Namespace, OpenFlags, Result, Scheme, Server, Stat};
use serde::{Deserialize, Serialize};

use crate::{Error, ExportStatus, MountStatus, NAME};

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Status {
    pub service: About,
    pub exports: Vec<ExportStatus>,
    pub mount: Option<MountStatus>,
}

/// The state of the running service, if there is one.
pub fn status(namespace: &Namespace) -> Result<Option<Status>> {
    let file = match namespace.open(&format!("{NAME}:/"), OpenFlags::READ) {
        Err(Errno::NOT_RUNNING) => return Ok(None),
        other => other?,
    };
    let mut text = vec![0; file.stat()?.size as usize];
    file.read_at(0, &mut text)?;
    serde_json::from_slice(&text).map_err(|_| Errno::BAD_MESSAGE)
}

pub fn serve(
    namespace: &Namespace,
    status: impl Fn() -> Status + Send + Sync + 'static,
) -> Result<Server, Error> {
    match namespace.serve(NAME, Arc::new(StatusFile(status))) {
        Err(Errno::EXISTS) => Err(Error::AlreadyRunning),
        other => other.map_err(Error::Scheme),
    }
}

struct StatusFile<F>(F);

impl<F: Fn() -> Status + Send + Sync + 'static> Scheme for StatusFile<F> {
    /// The text as it was at the open.
    type Open = Vec<u8>;

    fn open(&self, _: Caller, path: &str, flags: OpenFlags, _: u16) -> Result<Vec<u8>> {
        match path {
            "" if flags.contains(OpenFlags::WRITE) => Err(Errno::READ_ONLY),
            "" => serde_json::to_vec(&self.0()).map_err(|_| Errno::BAD_MESSAGE),
            _ => Err(Errno::NOT_FOUND),
        }
    }

    fn stat(&self, text: &Vec<u8>) -> Result<Stat> {
        Ok(Stat {
            mode: 0o444,
            links: 1,
            uid: process::uid(),
            size: text.len() as u64,
            ..Stat::default()
        })
    }

    fn path(&self, _: &Vec<u8>) -> Result<String> {
        Ok(String::new())
    }

    fn read(&self, text: &Vec<u8>, offset: u64, buffer: &mut [u8]) -> Result<usize> {
        let rest = text.get(offset as usize..).unwrap_or_default();
        let count = rest.len().min(buffer.len());
        buffer[..count].copy_from_slice(&rest[..count]);
        Ok(count)
    }
}
