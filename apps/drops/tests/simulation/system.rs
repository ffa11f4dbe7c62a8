//! The services on an image, and what can befall them.

use std::cell::Cell;
use std::fs;
use std::io::{self, Read};
use std::path::Path;
use std::process::Command;
use std::rc::Rc;
use std::sync::Arc;

use dropsfs_api::Dropsfs;
use platform::Namespace;
use platform::sim::{self, Process};
use units::Bytes;

use crate::{SECOND, any_time, one_in, sleep};

/// In bytes a second, for each file in the folder `reserved`.
pub const RULE_RATE: usize = 1 << 20;
const IMAGE: &str = "disk.img";
const SETTINGS: &str = "system.toml";

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Fault {
    KillQasd,
    KillDropsfs,
    /// It kills the clients too.
    PowerCut,
}

/// How often dropsfs has lost its memory.
pub type Crashes = Rc<Cell<u32>>;

/// A volume with the folders `plain` and `reserved`, on the `hdd-7200` model.
pub struct System {
    qasd: Process,
    dropsfs: Process,
    pub crashes: Crashes,
}

pub fn namespace() -> Namespace {
    Namespace::at("run")
}

pub fn volume() -> Dropsfs {
    Dropsfs::new(&namespace())
}

/// Of a `path` from the volume's root.
pub fn url(path: &str) -> String {
    format!("dropsfs:/{path}")
}

fn settings() -> config::System {
    config::System::load(Path::new(SETTINGS)).unwrap()
}

fn run_qasd() {
    qasd::run(&namespace(), &settings()).unwrap();
}

fn run_dropsfs() {
    dropsfs::run(&namespace(), &settings()).unwrap();
}

fn ready(service: Process) -> Process {
    assert!(service.wait_until_ready());
    service
}

impl System {
    pub fn start(size: Bytes) -> Self {
        Self::with_cache(size, "4MiB")
    }

    pub fn with_cache(size: Bytes, cache: &str) -> Self {
        let settings = format!(
            "[[disk]]\npath = '{IMAGE}'\nmodel = 'hdd-7200'\n\
             [dropsfs]\ndevice = 'disk:/0'\ncache = '{cache}'\n\
             [[reserve]]\npath = '/reserved/**'\nbandwidth = '{RULE_RATE} B/s'"
        );
        fs::write(SETTINGS, settings).unwrap();
        // A block that was never written must not pass for a hole.
        let mut image = fs::File::create_new(IMAGE).unwrap();
        io::copy(&mut io::repeat(0xEE).take(size.0), &mut image).unwrap();
        let device = Arc::new(ext2::FileDevice::new(image).unwrap());
        ext2::format(device, &ext2::FormatOptions::default()).unwrap();

        let system = Self {
            qasd: ready(Process::start("qasd", run_qasd)),
            dropsfs: ready(Process::start("dropsfs", run_dropsfs)),
            crashes: Crashes::default(),
        };
        for name in ["plain", "reserved"] {
            let folder = volume().create_directory(&url(name)).unwrap();
            folder.sync().unwrap();
        }
        system
    }

    /// Returns once the services are back. Now and then it strikes again while dropsfs recovers.
    pub fn suffer(&mut self, fault: Fault) {
        loop {
            log::info!("{fault:?}");
            match fault {
                Fault::KillQasd => self.qasd.kill(),
                Fault::KillDropsfs => self.dropsfs.kill(),
                Fault::PowerCut => sim::power_cut(),
            }
            if fault != Fault::KillQasd {
                self.crashes.set(self.crashes.get() + 1);
            }
            sleep(any_time(SECOND / 5));
            match fault {
                Fault::KillQasd => self.qasd = ready(self.qasd.restart(run_qasd)),
                Fault::KillDropsfs => self.dropsfs = self.dropsfs.restart(run_dropsfs),
                Fault::PowerCut => {
                    self.qasd = ready(Process::start("qasd", run_qasd));
                    self.dropsfs = Process::start("dropsfs", run_dropsfs);
                }
            }
            if !one_in(4) {
                ready(self.dropsfs);
                return;
            }
            sleep(any_time(SECOND / 5));
        }
    }

    /// Stops the services and has e2fsck judge the image. debugfs copies its files to the folder `dump`.
    pub fn stop(self) {
        for service in [self.dropsfs, self.qasd] {
            service.request_stop();
            service.wait_until_ended();
        }
        let script = format!(
            "PATH=$PATH:/usr/sbin:/sbin; e2fsck -fn {IMAGE}
             mkdir dump; debugfs -R 'rdump plain reserved dump' {IMAGE}"
        );
        let output = Command::new("sh").args(["-ec", &script]).output().unwrap();
        let text = String::from_utf8_lossy(&output.stdout);
        assert!(output.status.success() && !text.contains("? no"), "{text}");
    }
}

/// What debugfs has found at `path`, once the system has stopped.
pub fn stored(path: &str) -> Option<Vec<u8>> {
    fs::read(Path::new("dump").join(path)).ok()
}
