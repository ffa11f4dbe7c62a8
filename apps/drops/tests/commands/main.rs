//! The `drops` command and the real services, used as a person or a client program would.

mod analyse;
mod demo;
mod lsi;
mod dropsfs;
mod manual;
mod measure;
mod mount;
mod nbd;
mod qasd;
pub mod rig;
mod supervisor;
