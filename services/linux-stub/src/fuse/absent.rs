//! In the place of the mount, on a system that has no FUSE.

mod status;

use platform::Namespace;

pub use status::MountStatus;

pub enum Mount {}

impl Mount {
    pub fn start(_: &Namespace, _: &config::Mount, _: &config::System) -> Result<Self, String> {
        Err("[fuse] is for Linux; remove it, since programs here open dropsfs:/ themselves".into())
    }

    pub fn status(&self) -> MountStatus {
        match *self {}
    }

    pub fn check_health(&self) {}

    pub fn stop(&self) {}
}
