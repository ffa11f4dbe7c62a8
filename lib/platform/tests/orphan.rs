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
        .arg("hangs")
        .env(process::GENERATION, "1")
        .current_dir(env!("CARGO_TARGET_TMPDIR"));
    service.stdin(Stdio::piped()).stdout(Stdio::null());
    let mut service = service.stderr(Stdio::piped()).spawn().unwrap();
    service.stdin.take().unwrap().write_all(b"\n?").unwrap();

    let has_ended = (0..600).any(|_| {
        thread::sleep(Duration::from_millis(100));
        service.try_wait().unwrap().is_some()
    });
    service.kill().unwrap();
    let log = String::from_utf8(service.wait_with_output().unwrap().stderr).unwrap();
    assert!(has_ended && log.contains("it hangs"), "{log}");
}

#[test]
fn a_service_can_tell_a_request_to_stop_from_the_death_of_its_supervisor() {
    if std::env::var_os(process::GENERATION).is_some() {
        process::begin_service("stopped");
        process::wait_for_stop();
        assert_eq!(process::configuration(), Some("settings"));
        std::process::exit(10 + i32::from(process::is_orphaned()));
    }
    for (input, code) in [("settings\n?.", 10), ("settings\n?", 11)] {
        let mut service = Command::new(std::env::current_exe().unwrap());
        service.arg("can_tell").env(process::GENERATION, "1");
        let mut service = service
            .stdin(Stdio::piped())
            .stdout(Stdio::null())
            .spawn()
            .unwrap();
        service
            .stdin
            .take()
            .unwrap()
            .write_all(input.as_bytes())
            .unwrap();
        assert_eq!(service.wait().unwrap().code(), Some(code));
    }
}
