//! The `drops` command and the real services, used as a person or a client program would.

mod analyse;
mod demo;
mod dropsfs;
mod lsi;
mod manual;
mod measure;
mod mount;
mod nbd;
mod qasd;
pub mod rig;
mod script;
mod supervisor;
