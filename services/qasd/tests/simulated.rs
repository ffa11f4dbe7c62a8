//! qasd and its client together on virtual time, with restarts.

use std::time::Duration;

use platform::sim::{self, Process};
use platform::{Errno, Namespace, clock};
use qasd_api::{Demand, Disk};
use units::{Bytes, Direction};

/// Writes under a reservation while qasd is killed twice, and returns the run's fingerprint.
fn record(seed: u64) -> u64 {
    let folder = tempfile::tempdir().unwrap();
    let (image, data) = (folder.path().join("disk.img"), vec![7; 8 << 20]);
    std::fs::write(&image, vec![0; data.len()]).unwrap();
    let text = "[[disk]]\npath = 'disk.img'\nmodel = 'hdd-7200'".to_owned();
    let system = config::System::parse(&folder.path().join("system.toml"), text).unwrap();
    let namespace = Namespace::at(folder.path());

    sim::run(seed, Duration::from_secs(600), move || {
        let serve = {
            let namespace = namespace.clone();
            move || qasd::run(&namespace, &system).unwrap()
        };
        let mut qasd = Process::start("qasd", serve.clone());
        assert!(qasd.wait_until_ready());
        let disk = Disk::open(&namespace, "disk:/0", Direction::Write).unwrap();
        let demand = Demand::new("camera", Direction::Write, "2 MiB/s".parse().unwrap());
        let reservation = disk.reserve(&demand).unwrap();
        let mut queue = disk.queue(16, Bytes::mib(1)).unwrap();
        reservation.serve(&queue.submitter()).unwrap();

        let killer = sim::spawn(move || {
            for _ in 0..2 {
                clock::sleep_until(clock::now() + Duration::from_millis(10 + 7 * seed));
                qasd.kill();
                qasd = qasd.restart(serve.clone());
                assert!(qasd.wait_until_ready());
            }
        });
        queue.write_all(&[(Bytes::ZERO, &data)]).unwrap();
        killer.join();
        Process::start("mkfs", move || {
            let opened = Disk::open(&namespace, "disk:/0", Direction::Write);
            assert_eq!(opened.err(), Some(Errno::BUSY.into()));
        })
        .wait_until_ended();

        let before = reservation.grant().unwrap();
        reservation.renew().unwrap();
        assert_eq!(reservation.grant().unwrap().bandwidth(), before.bandwidth());
        disk.flush().unwrap();
        assert!(std::fs::read(&image).unwrap() == data);
        sim::fingerprint()
    })
}

#[test]
fn a_writer_outlasts_restarts_and_a_seed_repeats_the_run() {
    for seed in 0..8 {
        assert_eq!(record(seed), record(seed), "seed {seed}");
    }
}
