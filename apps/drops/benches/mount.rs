//! The mount, measured side by side: `cargo bench -p drops --bench mount [-- fuse2fs|model|recorder|player|power|restart]`.

#[allow(dead_code)]
#[path = "../tests/commands/rig.rs"]
mod rig;

use std::fs::{self, File};
use std::io::{Read, Write};
use std::os::unix::fs::symlink;
use std::process::{Child, Stdio};
use std::time::{Duration, Instant};

use dropsfs_api::Dropsfs;
use rig::{Rig, Up};
use units::Bytes;

const MODEL: &str = "model = 'hdd-7200'";
const CALL: usize = 128 << 10;
const CALLS_A_SECOND: u32 = 25;
/// That makes 6.57 Mbit/s.
const FRAME: usize = 32_850;
const RULE: &str = "[[reserve]]\npath = '/cameras/**'\nbandwidth = '1 MiB/s'";
const FLOOD: &str = "fio --output-format=json --output=fio.json --group_reporting --time_based \
    --filename=mnt/large --size=2g --direct=1 --ioengine=psync --bs=64k --runtime=3600 --thread \
    --name=read --rw=randread --numjobs=48 --name=write --rw=randwrite --numjobs=8 \
    --name=copy --rw=write --bs=1m --numjobs=8 --offset_increment=256m --size=256m";

fn main() {
    let chosen = Vec::from_iter(std::env::args().skip(1).filter(|word| word != "--bench"));
    let parts: [(&str, fn()); 6] = [
        ("fuse2fs", against_fuse2fs),
        ("model", against_dropsfs),
        ("recorder", recorder),
        ("player", player),
        ("power", power_cuts),
        ("restart", restarts),
    ];
    for (name, part) in parts {
        if chosen.is_empty() || chosen.iter().any(|word| word == name) {
            part();
        }
    }
}

/// A new volume on tmpfs, as `disk.img` of a new folder.
fn volume(size: &str) -> (Rig, tempfile::TempDir) {
    let (rig, tmpfs) = (Rig::default(), tempfile::tempdir_in("/dev/shm").unwrap());
    let image = tmpfs.path().join("disk.img");
    rig.ok(&format!("mkfs {} --size {size}", image.display()));
    symlink(image, rig.path("disk.img")).unwrap();
    (rig, tmpfs)
}

fn up(rig: &Rig, disk: &str, rules: &str) -> Up {
    rig.up(&format!(
        "[[disk]]\npath = 'disk.img'\n{disk}\n[dropsfs]\ndevice = 'disk:/0'\n\
         [fuse]\nmountpoint = 'mnt'\n{rules}"
    ))
}

fn shell(rig: &Rig, script: &str) {
    let status = rig.command("sh", "-ec").arg(script).status().unwrap();
    assert!(status.success(), "{script}");
}

fn seconds(work: impl FnOnce()) -> f64 {
    let start = Instant::now();
    work();
    start.elapsed().as_secs_f64()
}

fn write_file(rig: &Rig, size: Bytes) {
    let (mut file, data) = (File::create(rig.path("mnt/large")).unwrap(), vec![7; CALL]);
    (0..size.as_usize() / CALL).for_each(|_| file.write_all(&data).unwrap());
    file.sync_all().unwrap();
}

fn read_file(rig: &Rig, size: Bytes) {
    let (mut file, mut data) = (File::open(rig.path("mnt/large")).unwrap(), vec![0; CALL]);
    (0..size.as_usize() / CALL).for_each(|_| file.read_exact(&mut data).unwrap());
    assert!(data.iter().all(|&byte| byte == 7));
}

/// Prints the median times of each task's `rounds`, and the median of their ratios.
fn compare<const N: usize>(names: [&str; 2], tasks: [&str; N], rounds: &[[[f64; N]; 2]]) {
    let median = |figure: &dyn Fn(&[[f64; N]; 2]) -> f64| {
        let mut figures = Vec::from_iter(rounds.iter().map(figure));
        figures.sort_by(f64::total_cmp);
        figures[figures.len() / 2]
    };
    println!(
        "{:<24}{:>12}{:>12}{:>14}",
        "", names[0], names[1], "times as fast"
    );
    for (index, task) in tasks.iter().enumerate() {
        let [ours, theirs] = [0, 1].map(|side| median(&|round| round[side][index]));
        let ratio = median(&|round| round[1][index] / round[0][index]);
        println!("{task:<24}{ours:>10.3} s{theirs:>10.3} s{ratio:>14.3}");
    }
}

/// Each task has a mount of its own, so that nothing comes from a cache.
fn against_fuse2fs() {
    const SIZE: Bytes = Bytes::mib(512);
    let source = tempfile::NamedTempFile::new_in("/dev/shm").unwrap();
    let source = source.path().display();
    shell(&Rig::default(), &format!("tar cf {source} -C /usr include"));
    let unpack = format!("tar xf {source} -C mnt; sync mnt/large");
    let tasks: [&dyn Fn(&Rig); 3] = [
        &|rig| write_file(rig, SIZE),
        &|rig| read_file(rig, SIZE),
        &|rig| shell(rig, &unpack),
    ];
    let ours = |rig: &Rig, task: &dyn Fn(&Rig)| {
        let up = up(rig, "", "");
        let time = seconds(|| task(rig));
        up.stop();
        time
    };
    // Without big_writes, it would get 4 KiB at a time.
    let theirs = |rig: &Rig, task: &dyn Fn(&Rig)| {
        fs::create_dir_all(rig.path("mnt")).unwrap();
        let mut server = rig.command("fuse2fs", "disk.img mnt -f -o big_writes,fakeroot");
        let mut server = server.stdout(Stdio::null()).spawn().unwrap();
        while !rig.path("mnt/lost+found").exists() {
            assert!(server.try_wait().unwrap().is_none(), "fuse2fs has failed");
            std::thread::sleep(Duration::from_millis(10));
        }
        let time = seconds(|| task(rig));
        shell(rig, "fusermount3 -u mnt");
        server.wait().unwrap();
        time
    };
    let rounds = [(); 3].map(|()| {
        let volumes = [(); 2].map(|()| volume("2GiB"));
        let times = tasks.map(|task| [ours(&volumes[0].0, task), theirs(&volumes[1].0, task)]);
        [0, 1].map(|side| times.map(|pair| pair[side]))
    });
    let tasks = ["write 512 MiB", "read 512 MiB", "unpack /usr/include"];
    compare(["the mount", "fuse2fs"], tasks, &rounds);
}

/// Reuther 2006, Table 6.10.
fn against_dropsfs() {
    const SIZE: Bytes = Bytes::mib(512);
    let offsets = || (0..SIZE.0).step_by(CALL).map(Bytes);
    let dropsfs = |rig: &Rig| Dropsfs::new(&rig.namespace());
    let mount: [&dyn Fn(&Rig); 2] = [&|rig| write_file(rig, SIZE), &|rig| read_file(rig, SIZE)];
    let direct: [&dyn Fn(&Rig); 2] = [
        &|rig| {
            let (file, data) = (
                dropsfs(rig).create("dropsfs:/large").unwrap(),
                vec![7; CALL],
            );
            offsets().for_each(|offset| file.write_at(offset, &data).unwrap());
            file.sync().unwrap();
        },
        &|rig| {
            let (file, mut data) = (dropsfs(rig).open("dropsfs:/large").unwrap(), vec![0; CALL]);
            offsets().for_each(|offset| assert_eq!(file.read_at(offset, &mut data), Ok(CALL)));
        },
    ];
    let run = |tasks: [&dyn Fn(&Rig); 2]| {
        let (rig, _tmpfs) = volume("2GiB");
        tasks.map(|task| {
            let _up = up(&rig, MODEL, "");
            seconds(|| task(&rig))
        })
    };
    let rounds = [(); 3].map(|()| [mount, direct].map(run));
    let tasks = ["write 512 MiB", "read 512 MiB"];
    compare(["the mount", "dropsfs:/"], tasks, &rounds);
}

fn volume_to_flood() -> (Rig, tempfile::TempDir) {
    let (rig, tmpfs) = volume("64GiB");
    let filling = up(&rig, "", "");
    write_file(&rig, Bytes::gib(2));
    shell(&rig, "mkdir mnt/cameras");
    filling.stop();
    (rig, tmpfs)
}

/// Returns once fio is in full flow.
fn flood(rig: &Rig) -> Child {
    let (program, arguments) = FLOOD.split_once(' ').unwrap();
    let mut fio = rig.command(program, arguments);
    let fio = fio.stderr(Stdio::null()).spawn().unwrap();
    std::thread::sleep(Duration::from_secs(5));
    fio
}

/// What a reader gets of a file that is not in any cache, while fio floods the disk.
fn player() {
    const STEP: Duration = Duration::from_secs(10);
    for (title, terms) in [
        ("16 MiB/s", "bandwidth = '16 MiB/s'"),
        ("32 MiB/s at 50 %", "bandwidth = '32 MiB/s'\nquality = 0.5"),
    ] {
        let (rig, _tmpfs) = volume_to_flood();
        let filling = up(&rig, "", "");
        shell(&rig, "head -c 1G /dev/zero > mnt/film");
        filling.stop();
        let _up = up(
            &rig,
            MODEL,
            &format!("[[reserve]]\npath = '/film'\n{terms}"),
        );
        let mut flood = flood(&rig);
        let (mut file, mut data) = (File::open(rig.path("mnt/film")).unwrap(), vec![0; CALL]);
        let rates = [(); 3].map(|()| {
            let (start, mut size) = (Instant::now(), 0);
            while start.elapsed() < STEP {
                size += file.read(&mut data).unwrap();
            }
            size as f64 / 1048576.0 / start.elapsed().as_secs_f64()
        });
        rig::signal("INT", flood.id());
        flood.wait().unwrap();
        println!("MiB/s in each {STEP:?}, under a rule of {title}: {rates:.1?}");
    }
}

/// Writes at a camera's pace, and gives the time of the longest call.
fn record_frames(file: &mut File, calls: u32) -> f64 {
    let start = Instant::now();
    let write = |call| {
        let due = start + Duration::from_secs(1) * call / CALLS_A_SECOND;
        std::thread::sleep(due.saturating_duration_since(Instant::now()));
        seconds(|| file.write_all(&[7; FRAME]).unwrap())
    };
    (0..calls).map(write).fold(0.0, f64::max)
}

/// How long a recording waits when dropsfs is killed. It must lose nothing.
fn restarts() {
    let (rig, _tmpfs) = volume_to_flood();
    let _up = up(&rig, MODEL, RULE);
    let mut waits = [80, 87, 94, 101, 108].map(|calls| {
        let path = rig.path(&format!("mnt/cameras/{calls}"));
        let dropsfs = Dropsfs::new(&rig.namespace()).status().unwrap().service;
        let mut file = File::create(&path).unwrap();
        record_frames(&mut file, calls);
        rig::signal("KILL", dropsfs.pid);
        let longest = record_frames(&mut file, calls);
        file.sync_all().unwrap();
        assert!(fs::read(path).unwrap() == vec![7; 2 * calls as usize * FRAME]);
        longest
    });
    waits.sort_by(f64::total_cmp);
    println!("Seconds that a recording's write waits for a restart of dropsfs: {waits:.2?}");
}

/// How much of a recording is missing after all that was in memory has been lost.
fn power_cuts() {
    let (rig, _tmpfs) = volume_to_flood();
    for (title, is_flooded) in [("alone", false), ("under the flood", true)] {
        let mut losses = [400, 431, 462, 493, 524].map(|calls| {
            let name = format!("mnt/cameras/{is_flooded}-{calls}");
            let mut system = up(&rig, MODEL, RULE);
            let fio = is_flooded.then(|| flood(&rig));
            let status = rig.json("status");
            let services = status["services"].as_array().unwrap().iter();
            let pids = Vec::from_iter(services.map(|it| it["pid"].to_string()));
            let script = format!("read cut; kill -s KILL {} {}", system.pid(), pids.join(" "));
            let mut switch = rig.command("sh", "-c");
            let mut switch = switch.arg(script).stdin(Stdio::piped()).spawn().unwrap();

            let mut file = File::create(rig.path(&name)).unwrap();
            record_frames(&mut file, calls);
            // This closes its input.
            assert!(switch.wait().unwrap().success());
            system.wait();
            drop(file);
            fio.map(|mut fio| fio.wait().unwrap());
            // The image is locked until qasd has quite gone.
            shell(&rig, "flock disk.img true");

            let _up = up(&rig, "", "");
            let kept = fs::read(rig.path(&name)).unwrap_or_default();
            let intact = kept.iter().take_while(|&&byte| byte == 7).count();
            (f64::from(calls) - intact as f64 / FRAME as f64) / f64::from(CALLS_A_SECOND)
        });
        losses.sort_by(f64::total_cmp);
        println!("Seconds of a recording that a power cut takes, {title}: {losses:.1?}");
    }
}

/// Eight cameras of 6.57 Mbit/s start a new file every 10 s, while fio floods the disk.
fn recorder() {
    const LENGTH: u32 = 60;
    let clip = Rig::default();
    shell(
        &clip,
        "ffmpeg -v error -f lavfi -i testsrc2=size=640x360:rate=25,noise=alls=30:allf=t -t 10 \
         -c:v mpeg2video -g 25 -bf 0 -b:v 6570k -minrate 6570k -maxrate 6570k -bufsize 1800k clip.mkv",
    );
    let clip = clip.path("clip.mkv");
    for (title, rules) in [("With reservations", RULE), ("Without", "")] {
        let (rig, _tmpfs) = volume_to_flood();
        let _up = up(&rig, MODEL, rules);
        let mut flood = flood(&rig);
        let record = |camera| {
            let arguments = format!(
                "-f --seccomp-bpf -T -y -s0 -e trace=openat,write,close -o {camera}.calls \
                 ffmpeg -v error -re -stream_loop -1 -i {} -t {LENGTH} -c copy \
                 -f segment -segment_time 10 mnt/cameras/{camera}-%d.mp4",
                clip.display()
            );
            rig.command("strace", &arguments).spawn().unwrap()
        };
        let took = seconds(|| {
            for mut camera in [1, 2, 3, 4, 5, 6, 7, 8].map(record) {
                assert!(camera.wait().unwrap().success());
            }
        });
        let status = rig.json("status");
        rig::signal("INT", flood.id());
        flood.wait().unwrap();

        println!("{title}: {LENGTH} s were recorded in {took:.1} s");
        report_calls(&rig);
        report_segments(&rig);
        let streams = status["streams"].as_array().unwrap();
        let sum = |key| -> u64 { streams.iter().filter_map(|it| it[key].as_u64()).sum() };
        println!(
            "  streams {}, due {}, done {}",
            streams.len(),
            sum("due"),
            sum("done")
        );
        let report = String::from_utf8(rig.read("fio.json")).unwrap();
        let report: serde_json::Value =
            serde_json::from_str(&report[report.find('{').unwrap()..]).unwrap();
        let rate = |way: &str| report["jobs"][0][way]["bw_bytes"].as_f64().unwrap() / 1048576.0;
        println!(
            "  fio read {:.1} MiB/s and wrote {:.1} MiB/s",
            rate("read"),
            rate("write")
        );
    }
}

/// How long ffmpeg's calls on the mount took, by the word of strace.
fn report_calls(rig: &Rig) {
    let logs = (1..=8).map(|camera| fs::read_to_string(rig.path(&format!("{camera}.calls"))));
    let logs: String = logs.map(Result::unwrap).collect();
    for call in ["write(", "openat(", "close("] {
        let lines =
            (logs.lines()).filter(|line| line.contains(call) && line.contains("mnt/cameras"));
        let time = |line: &str| {
            line.rsplit_once('<')
                .unwrap()
                .1
                .trim_end_matches('>')
                .parse()
        };
        let times: Vec<f64> = lines.map(|line| time(line).expect(line)).collect();
        let longest = times.iter().copied().fold(0.0, f64::max);
        let slow = times.iter().filter(|&&time| time > 1.0).count();
        println!(
            "  {call}): {} calls, {slow} over 1 s, the longest {longest:.3} s",
            times.len()
        );
    }
}

fn report_segments(rig: &Rig) {
    let segments = Vec::from_iter(fs::read_dir(rig.path("mnt/cameras")).unwrap().flatten());
    let decodes = |segment: &&fs::DirEntry| {
        let arguments = format!("-v error -xerror -i {} -f null -", segment.path().display());
        let output = rig.command("ffmpeg", &arguments).output().unwrap();
        output.status.success() && output.stderr.is_empty()
    };
    let good = segments.iter().filter(decodes).count();
    println!("  {good} of {} segments decode", segments.len());
}
