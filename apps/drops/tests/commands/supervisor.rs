//! `drops up`: starting, restarting and stopping.

use std::io::{BufRead, BufReader};
use std::os::unix::net::UnixDatagram;
use std::process::Stdio;
use std::time::Duration;

use platform::{Errno, OpenFlags, process::About};
use qasd_api::{Demand, Disk, Error, Request};
use units::{Bytes, Direction};

use crate::qasd::{MODELLED, noise, playback, start};
use crate::rig::{Rig, signal};

const DROPSFS: &str = "[dropsfs]\ndevice = 'disk:/0'\n";

fn qasd(rig: &Rig, generation: u32) -> About {
    await_generation(generation, || {
        Some(qasd_api::status(&rig.namespace()).ok()?.service)
    })
}

fn dropsfs(rig: &Rig, generation: u32) -> About {
    let dropsfs = dropsfs_api::Dropsfs::new(&rig.namespace());
    await_generation(generation, || Some(dropsfs.status().ok()?.service))
}

fn await_generation(generation: u32, about: impl Fn() -> Option<About>) -> About {
    for _ in 0..6000 {
        match about() {
            Some(about) if about.generation >= generation => return about,
            _ => std::thread::sleep(Duration::from_millis(10)),
        }
    }
    panic!("the service has not reached generation {generation}");
}

#[test]
fn up_says_why_it_cannot_start() {
    let rig = Rig::default();
    assert!(rig.fails(1, "status").contains("drops up"));
    rig.write("system.toml", MODELLED);
    assert!(
        rig.fails(1, "up system.toml")
            .contains("disk.img: it does not exist")
    );
    rig.write("system.toml", format!("{MODELLED}policy = 'stf'\n"));
    let message = rig.fails(2, "up system.toml");
    assert!(
        message.contains('4') && message.contains("satf"),
        "{message}"
    );

    rig.write("disk.img", noise(1, 1 << 20));
    let _up = rig.up(MODELLED);
    assert!(
        rig.fails(1, "up system.toml")
            .contains("another program is writing")
    );
}

#[test]
fn a_killed_service_comes_back_on_the_system_as_it_was_started() {
    let (rig, up, image) = start(MODELLED);
    let disk = Disk::open(&rig.namespace(), "disk:/0", Direction::Read).unwrap();
    let mut queue = disk.queue(256, Bytes::mib(4)).unwrap();
    let (direction, at, size) = (Direction::Read, Bytes::ZERO, Bytes::mib(4));
    queue
        .submit(
            &[Request {
                tag: 0,
                direction,
                at,
                size,
                buffer: 0,
                deadline: None,
            }; 256],
        )
        .unwrap();
    let mut batches = disk.queue(4, Bytes::kib(256)).unwrap();
    rig.write("system.toml", "[[disk]]\npath = 'another.img'\n");
    signal("KILL", qasd(&rig, 1).pid);

    let error = std::iter::repeat_with(|| queue.wait()).find_map(Result::err);
    assert_eq!(error, Some(Errno::STALE.into()));
    let mut read = vec![0; 1 << 20];
    batches.read_all(&mut [(Bytes::ZERO, &mut read)]).unwrap();
    assert!(image.starts_with(&read));
    assert_eq!(qasd(&rig, 2).generation, 2);
    up.stop();
}

#[test]
fn a_service_that_hangs_is_replaced() {
    let (rig, up, _) = start(MODELLED);
    let first = qasd(&rig, 1);
    signal("STOP", first.pid);
    assert_ne!(qasd(&rig, 2).pid, first.pid);
    up.stop();
}

#[test]
fn a_service_that_keeps_failing_is_held_back_and_not_given_up() {
    let (rig, up, _) = start(MODELLED);
    std::fs::rename(rig.path("disk.img"), rig.path("away.img")).unwrap();
    let killed = std::time::Instant::now();
    signal("KILL", qasd(&rig, 1).pid);
    std::thread::sleep(Duration::from_secs(1));
    std::fs::rename(rig.path("away.img"), rig.path("disk.img")).unwrap();

    // However slow the machine, the delays allow only so many starts in the time that has passed.
    let starts = qasd(&rig, 2).generation;
    assert!(
        u64::from(starts) <= 10 + killed.elapsed().as_secs(),
        "{starts}"
    );
    up.stop();
}

#[test]
fn after_a_restart_a_returning_stream_goes_ahead_of_a_newcomer_that_asked_first() {
    let (rig, _up, _) = start(MODELLED);
    let disk = Disk::open(&rig.namespace(), "disk:/0", Direction::Read).unwrap();
    let Err(Error::Refused(refusal)) = playback(&disk, "500 MiB/s") else {
        panic!("no Ultrastar is that fast");
    };
    let mut demand = Demand::new("film", Direction::Read, refusal.bandwidth.unwrap());
    (demand.period, demand.request_size) =
        (Some(Duration::from_millis(250)), Some(Bytes::kib(256)));
    let stream = disk.stream(&demand).unwrap();
    signal("KILL", qasd(&rig, 1).pid);
    qasd(&rig, 2);
    assert_eq!(stream.start(), Err(Errno::STALE.into()));

    let newcomer = demand.clone();
    demand.returning = true;
    std::thread::scope(|scope| {
        let newcomer = scope.spawn(|| disk.stream(&newcomer).map(drop));
        std::thread::sleep(Duration::from_millis(100));
        let _returned = disk.stream(&demand).unwrap();
        assert!(matches!(newcomer.join().unwrap(), Err(Error::Refused(_))));
    });
}

#[test]
fn a_disk_and_a_reservation_carry_on_after_a_restart() {
    let (rig, _up, _) = start(MODELLED);
    let disk = Disk::open(&rig.namespace(), "disk:/0", Direction::Write).unwrap();
    let demand = Demand::new("camera", Direction::Write, "1 MiB/s".parse().unwrap());
    let reservation = disk.reserve(&demand).unwrap();
    let before = reservation.change("3 MiB/s".parse().unwrap()).unwrap();
    disk.write_at(Bytes(7), b"kept").unwrap();
    signal("KILL", qasd(&rig, 1).pid);
    qasd(&rig, 2);

    let mut read = [0; 4];
    disk.read_at(Bytes(7), &mut read).unwrap();
    assert_eq!(&read, b"kept");
    assert!(disk.read_at(disk.geometry().size, &mut read).is_err());
    let queue = disk.queue(1, Bytes::kib(4)).unwrap();
    reservation.serve(&queue.submitter()).unwrap();
    let after = qasd_api::status(&rig.namespace()).unwrap().streams[0].grant;
    let id = after.id;
    assert_eq!(after, qasd_api::Grant { id, ..before });
    assert_eq!(reservation.grant(), Ok(after));
}

#[test]
fn an_idle_writer_keeps_its_disk_across_restarts() {
    let (rig, up, image) = start(MODELLED);
    let disk = Disk::open(&rig.namespace(), "disk:/0", Direction::Write).unwrap();
    for generation in [1, 2] {
        signal("KILL", qasd(&rig, generation).pid);
    }
    qasd(&rig, 3);
    rig.fails(1, "mkfs disk:/0 --force");
    disk.renew().unwrap();
    assert!(rig.read("disk.img") == image);

    drop(disk);
    rig.ok("mkfs disk:/0 --force");
    up.stop();
}

#[test]
fn a_restarted_service_gets_the_profile_as_it_was_at_the_start() {
    let rig = Rig::default();
    rig.ok("mkfs disk.img --size 16MiB");
    let timing =
        "request_size = '64KiB'\ndirection = 'read'\nworst_case = '20ms'\nsamples_ms = [5]";
    let padding = "# more than an environment variable can hold\n".repeat(10_000);
    let profile =
        format!("profile_version = 1\ncapacity = '16MiB'\n[[timing]]\n{timing}\n{padding}");
    rig.write("disk.profile", profile);
    let up = rig.up(&format!("{MODELLED}profile = 'disk.profile'\n{DROPSFS}"));
    std::fs::remove_file(rig.path("disk.profile")).unwrap();

    signal("KILL", dropsfs(&rig, 1).pid);
    dropsfs(&rig, 2);
    signal("KILL", qasd(&rig, 1).pid);
    qasd(&rig, 2);
    assert_eq!(rig.json("status")["disks"][0]["timing"], "its profile");
    up.stop();
}

#[test]
fn a_new_supervisor_waits_while_the_services_of_a_killed_one_save_their_data() {
    let (rig, data) = (Rig::default(), noise(2, 8 << 20));
    rig.ok("mkfs disk.img --size 64MiB");
    let system = format!("{MODELLED}{DROPSFS}");
    let mut up = rig.up(&system);
    let (pid, flags) = (dropsfs(&rig, 1).pid, OpenFlags::WRITE | OpenFlags::CREATE);
    let file = rig.namespace().open("dropsfs:/unsynced", flags).unwrap();
    file.write_at(0, &data).unwrap();
    signal("KILL", up.pid());
    up.wait();

    // This stands in for a dropsfs with much to write. One that has finished already gets no signal.
    let pause = format!("kill -s STOP {pid} && sleep 4 && kill -s CONT {pid}");
    let mut pause = rig.command("sh", "-c").arg(pause).spawn().unwrap();
    let up = rig.up(&system);
    pause.wait().unwrap();
    let file = rig.namespace().open("dropsfs:/unsynced", OpenFlags::READ);
    let mut read = vec![0; data.len()];
    assert_eq!(file.unwrap().read_at(0, &mut read), Ok(data.len()));
    assert!(read == data);
    up.stop();
}

#[test]
fn the_services_end_with_a_supervisor_that_is_killed() {
    let (rig, up, _) = start(MODELLED);
    let handle = rig.namespace().open("disk:/0", OpenFlags::READ).unwrap();
    signal("KILL", up.pid());
    let ended = (0..6000).find_map(|_| {
        std::thread::sleep(Duration::from_millis(10));
        handle.stat().err()
    });
    assert_eq!(ended, Some(Errno::STALE));
}

#[test]
fn a_disk_that_was_measured_at_the_start_gives_the_same_terms_after_a_restart() {
    let (rig, _up, _) = start("[[disk]]\npath = 'disk.img'\n");
    let disk = Disk::open(&rig.namespace(), "disk:/0", Direction::Read).unwrap();
    let mut demand = Demand::new("film", Direction::Read, "256 KiB/s".parse().unwrap());
    demand.returning = true;
    let before = disk.stream(&demand).unwrap().grant();
    signal("KILL", qasd(&rig, 1).pid);
    qasd(&rig, 2);
    assert_eq!(
        disk.stream(&demand).unwrap().grant().reservation,
        before.reservation
    );
}

#[test]
fn systemd_is_told_when_all_is_ready() {
    let rig = Rig::default();
    rig.write("disk.img", noise(1, 1 << 20));
    rig.write("system.toml", MODELLED);
    let systemd = UnixDatagram::bind(rig.path("notify")).unwrap();
    systemd
        .set_read_timeout(Some(Duration::from_secs(60)))
        .unwrap();
    let mut command = rig.drops("up system.toml");
    let mut up = command
        .env("NOTIFY_SOCKET", rig.path("notify"))
        .spawn()
        .unwrap();

    let mut message = [0; 16];
    let heard = systemd.recv(&mut message).map(|size| &message[..size]);
    let status = qasd_api::status(&rig.namespace());
    signal("TERM", up.id());
    assert!(up.wait().unwrap().success() && status.is_ok());
    assert_eq!(heard.unwrap(), b"READY=1");
}

#[test]
fn services_in_a_container_answer_a_client_outside_it() {
    let rig = Rig::default();
    rig.write("disk.img", noise(1, 1 << 20));
    rig.write("system.toml", MODELLED);
    let contained = || rig.command("unshare", "--map-root-user --pid --fork --kill-child");
    if !contained()
        .arg("true")
        .status()
        .is_ok_and(|it| it.success())
    {
        return println!("SKIPPED: `unshare` cannot make a PID namespace here");
    }
    let mut up = contained()
        .args([env!("CARGO_BIN_EXE_drops"), "up", "system.toml"])
        .stdout(Stdio::piped())
        .spawn()
        .unwrap();
    let first_line = BufReader::new(up.stdout.take().unwrap()).lines().next();
    let status = qasd_api::status(&rig.namespace());
    up.kill().unwrap();
    up.wait().unwrap();
    assert_eq!(first_line.unwrap().unwrap(), "ready");
    assert_eq!(status.unwrap().disks.len(), 1);
}
