//! linux-stub as a program of its own, for Redox's init: `linux-stub SYSTEM`.

#![forbid(unsafe_code)]

use std::process::ExitCode;

use platform::Namespace;

fn main() -> ExitCode {
    platform::process::service_main(linux_stub::NAME, |file| {
        Ok(linux_stub::run(
            &Namespace::from_env(),
            &config::System::load(file)?,
        )?)
    })
}
