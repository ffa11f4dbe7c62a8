//! A service whose supervisor has gone. This test program plays both.

use std::io::Write;
use std::process::{Command, Stdio};
use std::thread;
use std::time::Duration;

use platform::process;

#[test]
fn a_service_that_hangs_does_not_outlive_its_supervisor() {
    if std::env::var_os(process::GENERATION).is_some() {
        process::prove_health_by(|| thread::sleep(Duration::MAX));
        process::begin_service("hung");
        thread::sleep(Duration::MAX);
    }
    let mut service = Command::new(std::env::current_exe().unwrap());
    service
        .env(process::GENERATION, "1")
        .current_dir(env!("CARGO_TARGET_TMPDIR"));
    service.stdin(Stdio::piped()).stdout(Stdio::null());
    let mut service = service.stderr(Stdio::piped()).spawn().unwrap();
    service.stdin.take().unwrap().write_all(b"?").unwrap();

    let has_ended = (0..600).any(|_| {
        thread::sleep(Duration::from_millis(100));
        service.try_wait().unwrap().is_some()
    });
    service.kill().unwrap();
    let log = String::from_utf8(service.wait_with_output().unwrap().stderr).unwrap();
    assert!(has_ended && log.contains("it hangs"), "{log}");
}
