//! dropsfs as a program of its own, for Redox's init: `dropsfs SYSTEM`.

#![forbid(unsafe_code)]

use std::process::ExitCode;

use platform::Namespace;

fn main() -> ExitCode {
    platform::process::service_main("dropsfs", |file| {
        let system = config::System::load(file)?;
        Ok(dropsfs::run(&Namespace::from_env(), &system)?)
    })
}
