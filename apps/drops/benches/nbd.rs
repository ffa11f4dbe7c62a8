//! What the NBD export costs: `cargo bench -p drops --bench nbd [-- tmpfs|model]`.
//!
//! - `tmpfs` runs the same clients against it, nbdkit's file plugin and qemu-nbd, each with its
//!   defaults and an image in /dev/shm.
//! - `model` makes the same requests of a drive model, straight to qasd and through the export
//!   (compare Reuther 2006, Table 6.10).

#[allow(dead_code)]
#[path = "../tests/commands/nbd/client.rs"]
mod client;
#[allow(dead_code)]
#[path = "../tests/commands/rig.rs"]
mod rig;

use std::process::{Child, Command};
use std::time::{Duration, Instant};

use qasd_api::{Disk, Request};
use units::{Bytes, Direction};

use client::Client;
use rig::Rig;

const IMAGE: usize = 512 << 20;
const ROUNDS: usize = 5;
const MIB: f64 = (1 << 20) as f64;

fn main() {
    let parts: Vec<_> = std::env::args()
        .skip(1)
        .filter(|word| !word.starts_with('-'))
        .collect();
    for (name, part) in [("tmpfs", on_tmpfs as fn()), ("model", on_a_model)] {
        if parts.is_empty() || parts.iter().any(|part| part == name) {
            part();
        }
    }
}

/// A running server of another make.
struct Rival(Child);

impl Drop for Rival {
    fn drop(&mut self) {
        _ = self.0.kill().and_then(|()| self.0.wait());
    }
}

fn on_tmpfs() {
    let (rig, memory) = (Rig::default(), tempfile::tempdir_in("/dev/shm").unwrap());
    let mut noise = vec![0; IMAGE];
    fastrand::Rng::with_seed(1).fill(&mut noise);
    let servers = ["drops", "nbdkit", "qemu-nbd"];
    let [ours, kits, qemus] = servers.map(|server| {
        let image = memory.path().join(server);
        std::fs::write(&image, &noise).unwrap();
        image.display().to_string()
    });
    let _up = rig.up(&format!(
        "[[disk]]\npath = '{ours}'\n[[nbd]]\ndevice = 'disk:/0'\nsocket = 'drops'\n"
    ));
    let qemu_socket = rig.path("qemu-nbd").display().to_string();
    let _rivals = [
        ("nbdkit", format!("--foreground --unix nbdkit file {kits}")),
        (
            "qemu-nbd",
            format!("--persistent --format raw --socket {qemu_socket} {qemus}"),
        ),
    ]
    .map(|(program, arguments)| {
        let rival = rig.command(program, &arguments).spawn();
        Rival(rival.unwrap_or_else(|error| panic!("cannot start {program}: {error}")))
    });
    std::thread::sleep(Duration::from_secs(1));

    println!("MiB/s on tmpfs, the median of {ROUNDS} rounds in turn");
    println!(
        "{:<32}{:>9}{:>9}{:>9}   to the better",
        "", servers[0], servers[1], servers[2]
    );
    let row = |name: &str, measure: &dyn Fn(&str) -> f64| {
        let uris = servers.map(|server| format!("nbd+unix:///?socket={server}"));
        let rounds = [(); ROUNDS].map(|()| uris.each_ref().map(|uri| measure(uri)));
        let [ours, kit, qemu] = [0, 1, 2].map(|server| median(rounds.map(|round| round[server])));
        println!(
            "{name:<32}{ours:>9.0}{kit:>9.0}{qemu:>9.0}{:>9.2}",
            ours / kit.max(qemu)
        );
    };
    for (pattern, size, depth) in [
        ("randread", "4k", 16),
        ("randwrite", "4k", 16),
        ("randread", "4k", 1),
        ("read", "1m", 16),
        ("write", "1m", 16),
    ] {
        let job = format!(
            "--name=job --ioengine=nbd --rw={pattern} --bs={size} --iodepth={depth} \
             --time_based --runtime=1 --output-format=json --output=fio.json"
        );
        row(&format!("fio {pattern} {size}, depth {depth}"), &|uri| {
            time(&mut rig.command("fio", &format!("{job} --uri={uri}")));
            let report: serde_json::Value = serde_json::from_slice(&rig.read("fio.json")).unwrap();
            report["jobs"][0][pattern.trim_start_matches("rand")]["bw_bytes"]
                .as_f64()
                .unwrap()
                / MIB
        });
    }
    let source = memory.path().join("source").display().to_string();
    std::fs::write(&source, &noise).unwrap();
    let copy =
        |arguments: String| IMAGE as f64 / MIB / time(&mut rig.command("nbdcopy", &arguments));
    row("nbdcopy from the export", &|uri| {
        copy(format!("{uri} null:"))
    });
    row("nbdcopy to the export", &|uri| {
        copy(format!("{source} {uri}"))
    });
}

/// The seconds that a command takes.
fn time(command: &mut Command) -> f64 {
    let start = Instant::now();
    let output = command
        .output()
        .unwrap_or_else(|error| panic!("{command:?}: {error}"));
    assert!(output.status.success(), "{command:?}: {output:?}");
    start.elapsed().as_secs_f64()
}

fn median(mut values: [f64; ROUNDS]) -> f64 {
    values.sort_by(f64::total_cmp);
    values[ROUNDS / 2]
}

#[derive(Clone, Copy)]
struct Load {
    linear: bool,
    direction: Direction,
    size: usize,
    depth: u32,
}

/// A way to the disk. A tag is below the load's depth.
trait Path {
    fn begin(&mut self, load: Load, tag: u32, at: usize);
    fn finish(&mut self, load: Load) -> u32;
}

impl Path for qasd_api::Queue {
    fn begin(&mut self, load: Load, tag: u32, at: usize) {
        let (direction, size) = (load.direction, load.size);
        let request = Request {
            direction,
            at: Bytes(at as u64),
            size: Bytes(size as u64),
            buffer: tag as usize * size,
            ..Request::nothing(tag)
        };
        self.submit(&[request]).unwrap();
    }

    fn finish(&mut self, _: Load) -> u32 {
        let completion = self.wait().unwrap();
        completion.result.map(|()| completion.tag).unwrap()
    }
}

impl Path for Client {
    fn begin(&mut self, load: Load, tag: u32, at: usize) {
        let (direction, size) = (load.direction, load.size);
        let (command, payload) = match direction {
            Direction::Read => (client::READ, 0),
            Direction::Write => (client::WRITE, size),
        };
        self.send(
            &[
                client::request(command, tag.into(), at, size),
                vec![0; payload],
            ]
            .concat(),
        );
    }

    fn finish(&mut self, load: Load) -> u32 {
        let (error, cookie) = self.reply();
        assert_eq!(error, 0);
        if load.direction == Direction::Read {
            self.take(load.size);
        }
        cookie as u32
    }
}

impl Load {
    /// In MiB/s. Every path gets the same requests.
    fn bandwidth(self, path: &mut dyn Path) -> f64 {
        let mut random = fastrand::Rng::with_seed(1);
        let mut places = (0..).map(|next| match self.linear {
            true => next * self.size % IMAGE,
            false => random.usize(..IMAGE / self.size) * self.size,
        });
        let (start, mut done) = (Instant::now(), 0);
        for (tag, at) in (0..self.depth).zip(&mut places) {
            path.begin(self, tag, at);
        }
        for at in places.take_while(|_| start.elapsed() < Duration::from_secs(3)) {
            let tag = path.finish(self);
            path.begin(self, tag, at);
            done += self.size;
        }
        let bandwidth = done as f64 / MIB / start.elapsed().as_secs_f64();
        (0..self.depth).for_each(|_| _ = path.finish(self));
        bandwidth
    }
}

fn on_a_model() {
    let (rig, memory) = (Rig::default(), tempfile::tempdir_in("/dev/shm").unwrap());
    let disks = ["direct", "exported"].map(|name| {
        let image = memory.path().join(name);
        std::fs::write(&image, vec![0; IMAGE]).unwrap();
        format!("[[disk]]\npath = {image:?}\nmodel = 'ultrastar-36z15'\n")
    });
    let _up = rig.up(&(disks.concat() + "[[nbd]]\ndevice = 'disk:/1'\nsocket = 'nbd.sock'\n"));
    let disk = Disk::open(&rig.namespace(), "disk:/0", Direction::Write).unwrap();
    let mut queue = disk.queue(16, Bytes::mib(1)).unwrap();
    let mut client = Client::to(&rig, "");

    println!("\nMiB/s on the ultrastar-36z15 model");
    println!("{:<32}{:>9}{:>9}{:>9}", "", "qasd", "export", "cost");
    for (depth, size) in [(16, 4 << 10), (16, 64 << 10), (1, 64 << 10)] {
        for direction in [Direction::Read, Direction::Write] {
            for (layout, linear) in [("linear", true), ("random", false)] {
                let load = Load {
                    linear,
                    direction,
                    size,
                    depth,
                };
                let (direct, exported) = (load.bandwidth(&mut queue), load.bandwidth(&mut client));
                let name = format!("{layout} {direction} {}k, depth {depth}", size >> 10);
                let cost = 100.0 * (1.0 - exported / direct);
                println!("{name:<32}{direct:>9.2}{exported:>9.2}{cost:>8.1}%");
            }
        }
    }
}
