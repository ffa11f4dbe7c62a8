//! dropsfs on the real qasd, through the commands and the client. e2fsck judges every volume.

mod coherence;
mod commands;
mod deadlines;
mod fragments;
mod isolation;
mod ordinary;
mod released;
mod restarts;
mod scenarios;
mod streams;

use std::ops::Deref;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use dropsfs_api::{Demand, Dropsfs};
use units::{Bytes, Direction};

use crate::qasd::noise;
use crate::rig::{Rig, Up};

const ULTRASTAR: &str = "model = 'ultrastar-36z15'";
const TODAY: &str = "model = 'hdd-7200'";
const PERIOD: Duration = Duration::from_millis(250);

/// A running system with one volume, in `disk.img`.
struct System {
    rig: Rig,
    up: Up,
    dropsfs: Dropsfs,
}

impl Deref for System {
    type Target = Rig;

    fn deref(&self) -> &Rig {
        &self.rig
    }
}

impl System {
    fn new(size: &str, disk: &str) -> Self {
        Self::on(Self::image(size), disk)
    }

    fn image(size: &str) -> Rig {
        let rig = Rig::default();
        rig.ok(&format!("mkfs disk.img --size {size}"));
        rig
    }

    /// `disk` holds further lines for the disk's section. The cache is small, so that loads reach the disk.
    fn on(rig: Rig, disk: &str) -> Self {
        let text = format!(
            "[[disk]]\npath = 'disk.img'\n{disk}\n[dropsfs]\ndevice = 'disk:/0'\ncache = '4MiB'\n"
        );
        Self {
            up: rig.up(&text),
            dropsfs: Dropsfs::new(&rig.namespace()),
            rig,
        }
    }

    /// Puts so much noise on the volume under `name`, and leaves a copy in the folder.
    fn put(&self, name: &str, size: usize) -> Vec<u8> {
        let data = noise(size as u64, size);
        self.write(name, &data);
        self.ok(&format!("put {name} dropsfs:/{name}"));
        data
    }

    fn content(&self, name: &str) -> Vec<u8> {
        let file = self.dropsfs.open(&format!("dropsfs:/{name}")).unwrap();
        let mut data = vec![0; file.stat().unwrap().size as usize];
        assert_eq!(file.read_at(Bytes::ZERO, &mut data), Ok(data.len()));
        data
    }

    fn free(&self) -> Bytes {
        self.dropsfs.status().unwrap().free
    }

    /// The pids of qasd and dropsfs.
    fn pids(&self) -> [u32; 2] {
        let qasd = || qasd_api::status(&self.namespace()).ok();
        let dropsfs = || dropsfs_api::about(&self.namespace()).ok();
        [until(qasd).service.pid, until(dropsfs).pid]
    }

    /// Does `work` while six readers read `name` at random, and makes sure that they got something.
    fn flooded<T>(&self, name: &str, work: impl FnOnce() -> T) -> T {
        let read = |seed, is_over: &AtomicBool| {
            let file = self.dropsfs.open(&format!("dropsfs:/{name}")).unwrap();
            let (size, mut random) = (file.stat().unwrap().size, fastrand::Rng::with_seed(seed));
            let mut data = vec![0; 64 << 10];
            let reads =
                std::iter::repeat_with(|| file.read_at(Bytes(random.u64(..size)), &mut data));
            assert!(
                reads
                    .map(Result::unwrap)
                    .take_while(|_| !is_over.load(Relaxed))
                    .count()
                    > 0
            );
        };
        beside(6, read, work)
    }

    /// Stops the services, and has e2fsck look at the volume.
    #[track_caller]
    fn stop(self) -> Rig {
        self.up.stop();
        judge(&self.rig, "e2fsck -fn disk.img");
        self.rig
    }
}

/// Does `work` beside so many threads of a `load`, which is told its number and when to end.
fn beside<T>(threads: u64, load: impl Fn(u64, &AtomicBool) + Sync, work: impl FnOnce() -> T) -> T {
    struct Ending<'a>(&'a AtomicBool);
    impl Drop for Ending<'_> {
        fn drop(&mut self) {
            self.0.store(true, Relaxed);
        }
    }
    let (is_over, load) = (&AtomicBool::new(false), &load);
    std::thread::scope(|scope| {
        let _also_on_a_panic = Ending(is_over);
        for number in 0..threads {
            scope.spawn(move || load(number, is_over));
        }
        work()
    })
}

/// Runs one of the independent programs, which must succeed, and gives its output.
#[track_caller]
fn judge(rig: &Rig, line: &str) -> Vec<u8> {
    let mut shell = rig.command("sh", "-c");
    shell.arg(format!("PATH=$PATH:/usr/sbin:/sbin; {line}"));
    let output = shell
        .env("DROPS", env!("CARGO_BIN_EXE_drops"))
        .output()
        .unwrap();
    let [out, error] = [&output.stdout, &output.stderr].map(|text| String::from_utf8_lossy(text));
    assert!(output.status.success(), "{line}\n{out:.2000}\n{error}");
    output.stdout
}

fn debugfs_reads(rig: &Rig, path: &str) -> Vec<u8> {
    judge(rig, &format!("debugfs -R 'cat {path}' disk.img"))
}

/// Works on the image while no system runs.
fn offline(rig: &Rig, work: impl FnOnce(&ext2::Volume)) {
    let image = std::fs::File::options()
        .read(true)
        .write(true)
        .open(rig.path("disk.img"));
    let device = Arc::new(ext2::FileDevice::new(image.unwrap()).unwrap());
    work(&ext2::Volume::mount(device, &ext2::MountOptions::default()).unwrap());
}

#[track_caller]
fn until<T>(mut happens: impl FnMut() -> Option<T>) -> T {
    for _ in 0..6000 {
        if let Some(outcome) = happens() {
            return outcome;
        }
        std::thread::sleep(Duration::from_millis(10));
    }
    panic!("it has not happened");
}

/// A hard stream with a short period.
fn demand(direction: Direction, bandwidth: &str) -> Demand {
    let mut demand = Demand::new("test", direction, bandwidth.parse().unwrap());
    demand.period = Some(PERIOD);
    demand
}
