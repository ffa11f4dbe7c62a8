//! qasd as a program of its own, for Redox's init: `qasd SYSTEM`.

#![forbid(unsafe_code)]

use std::process::ExitCode;

use platform::Namespace;

fn main() -> ExitCode {
    platform::process::service_main("qasd", |file| {
        Ok(qasd::run(
            &Namespace::from_env(),
            &config::System::load(file)?,
        )?)
    })
}
