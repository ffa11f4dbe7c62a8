//! The services are killed at random moments, under programs that play, record, save and rewrite.
//!
//! Data is acknowledged once `fsync` has succeeded on the descriptor that wrote it, and a name once it
//! has on its folder. A program that gets an error leaves that file, and starts on the next.

use std::collections::HashMap;
use std::fs::{self, File};
use std::io::{self, Write};
use std::os::unix::fs::FileExt;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::thread;
use std::time::Duration;

use fastrand::Rng;
use stream_demo::Pattern;
use units::Bytes;

use super::{Mounted, eventually, shell};

const RULE: &str = "[[reserve]]\npath = '/cameras/**'\nbandwidth = '2 MiB/s'\n";
const FILM: usize = 6 << 20;
const PAUSE: Duration = Duration::from_millis(25);
/// What a program is told whose linux-stub has died: ENOTCONN and ECONNABORTED.
const DISCONNECTED: [i32; 2] = [107, 103];
const EIO: i32 = 5;

/// What one attempt to write a file has put there.
#[derive(Clone, Copy, Debug)]
struct Version {
    pattern: Pattern,
    written: usize,
    acknowledged: usize,
}

impl Version {
    fn data(self, size: usize) -> Vec<u8> {
        let mut data = vec![0; size];
        self.pattern.fill(Bytes::ZERO, &mut data);
        data
    }

    /// What was not acknowledged may be missing, or be zeros.
    fn explains(self, found: &[u8]) -> bool {
        let right = self.data(found.len());
        (self.acknowledged..=self.written).contains(&found.len())
            && found.starts_with(&right[..self.acknowledged])
            && (found.iter().zip(right)).all(|(&found, right)| found == right || found == 0)
    }
}

struct Program {
    mount: PathBuf,
    random: Rng,
    /// What each of its files may hold. `None` is that it does not exist.
    files: HashMap<String, Vec<Option<Version>>>,
    rounds: u64,
}

type Round = fn(&mut Program) -> io::Result<()>;

impl Program {
    fn new_version(&mut self, folder: &str) -> (String, Version) {
        let name = format!("{folder}/{}-{}", self.rounds, self.random.u32(..));
        let version = Version {
            pattern: Pattern::of(&name),
            written: 0,
            acknowledged: 0,
        };
        (name, version)
    }

    /// Plays a part of the film. Only the death of linux-stub may interrupt it.
    fn play(&mut self) -> io::Result<()> {
        let mut play = || -> io::Result<()> {
            let (film, mut data) = (File::open(self.mount.join("cameras/film"))?, [0; 50_001]);
            let start = self.random.usize(..FILM - 40 * data.len());
            for offset in (start as u64..).step_by(data.len()).take(40) {
                film.read_exact_at(&mut data, offset)?;
                let wrong = Pattern::of("film").wrong_in(Bytes(offset), &data);
                assert_eq!(wrong, Bytes::ZERO);
                thread::sleep(PAUSE);
            }
            Ok(())
        };
        play().inspect_err(|error| assert_ne!(error.raw_os_error(), Some(EIO)))
    }

    /// Records a segment, and syncs it now and then.
    fn record(&mut self) -> io::Result<()> {
        let (name, mut version) = self.new_version("cameras");
        let data = version.data(self.random.usize(1..2 << 20));
        let mut record = || {
            let mut file = File::create_new(self.mount.join(&name))?;
            for part in data.chunks(50_001) {
                version.written += part.len();
                file.write_all(part)?;
                if version.written == data.len() || self.random.u8(..16) == 0 {
                    file.sync_all()?;
                    version.acknowledged = version.written;
                }
                thread::sleep(PAUSE);
            }
            Ok(())
        };
        let outcome = record();
        let mut states = vec![Some(version)];
        states.extend((version.acknowledged == 0).then_some(None));
        self.files.insert(name, states);
        outcome
    }

    /// Replaces one of a few files, as an editor does. They lie in the mount's own folder, which is still
    /// there when nothing is mounted on it.
    fn save(&mut self) -> io::Result<()> {
        let name = format!("saved-{}", self.random.u8(..6));
        self.check(&name)?;
        let (new, mut version) = self.new_version(".");
        let size = 1 << self.random.u8(..22);
        let data = version.data(self.random.usize(..=size));
        (version.written, version.acknowledged) = (data.len(), data.len());

        let folder = File::open(&self.mount)?;
        let mut file = File::create_new(self.mount.join(&new))?;
        file.write_all(&data)?;
        file.sync_all()?;
        let states = self.files.get_mut(&name).unwrap();
        states.push(Some(version));
        fs::rename(self.mount.join(new), self.mount.join(&name))?;
        folder.sync_all()?;
        *states = vec![Some(version)];
        Ok(())
    }

    /// Writes over a file in place. What a dead service had on its way must never land on top of that.
    fn rewrite(&mut self) -> io::Result<()> {
        let name = ["cameras/rewritten", "rewritten"][self.random.usize(..2)];
        if self.files.contains_key(name) {
            self.check(name)?;
        }
        let (_, mut version) = self.new_version(".");
        (version.written, version.acknowledged) = (3_000_001, 3_000_001);
        // Until the sync it is a mixture.
        self.files.remove(name);
        let mut options = File::options();
        let mut file = (options.write(true).create(true)).open(self.mount.join(name))?;
        for part in version.data(version.written).chunks(300_000) {
            file.write_all(part)?;
        }
        file.sync_all()?;
        self.files.insert(name.into(), vec![Some(version)]);
        Ok(())
    }

    fn check(&mut self, name: &str) -> io::Result<()> {
        let states = self.files.entry(name.into()).or_insert(vec![None]);
        check(name, states, fs::read(self.mount.join(name)))
    }
}

fn check(name: &str, states: &[Option<Version>], found: io::Result<Vec<u8>>) -> io::Result<()> {
    let found = match found {
        Err(error) if error.kind() == io::ErrorKind::NotFound => None,
        found => Some(found?),
    };
    let explains = |state: &Option<Version>| match (state, &found) {
        (Some(version), Some(found)) => version.explains(found),
        (state, found) => state.is_none() && found.is_none(),
    };
    let size = found.as_ref().map(Vec::len);
    assert!(
        states.iter().any(explains),
        "{name}, of {size:?} bytes, is none of {states:?}"
    );
    Ok(())
}

/// A program on its thread.
struct Running {
    successes: Arc<AtomicU64>,
    thread: thread::JoinHandle<Program>,
}

impl Running {
    fn start(mount: PathBuf, seed: u64, round: Round, is_over: Arc<AtomicBool>) -> Self {
        let successes = Arc::new(AtomicU64::new(0));
        let counter = Arc::clone(&successes);
        let mut program = Program {
            mount,
            random: Rng::with_seed(seed),
            files: HashMap::new(),
            rounds: 0,
        };
        let thread = thread::spawn(move || {
            while !is_over.load(Relaxed) {
                program.rounds += 1;
                match round(&mut program).map_err(|error| (error.raw_os_error(), error)) {
                    Ok(()) => _ = counter.fetch_add(1, Relaxed),
                    Err((Some(code), _)) if code == EIO || DISCONNECTED.contains(&code) => {
                        thread::sleep(Duration::from_millis(1));
                    }
                    Err((_, error)) => panic!("program {seed}: {error}"),
                }
            }
            program
        });
        Self { successes, thread }
    }
}

/// Waits until each has done a whole round without an error.
fn go_on(programs: &[Running]) {
    let before = Vec::from_iter(programs.iter().map(|it| it.successes.load(Relaxed)));
    for (program, before) in programs.iter().zip(before) {
        eventually(|| {
            assert!(!program.thread.is_finished(), "a program has found a fault");
            program.successes.load(Relaxed) > before
        });
    }
}

/// `DROPS_KILLS` says how often each service is killed.
#[test]
fn nothing_acknowledged_is_lost_and_no_byte_is_wrong_while_the_services_are_killed() {
    let kills = std::env::var("DROPS_KILLS").map_or(2, |kills| kills.parse().unwrap());
    let Some(mount) = Mounted::start("4GiB", RULE) else {
        return;
    };
    let mut film = vec![0; FILM];
    Pattern::of("film").fill(Bytes::ZERO, &mut film);
    mount.rig.write("film", film);
    mount.rig.ok("put film dropsfs:/cameras/film");

    let is_over = Arc::new(AtomicBool::new(false));
    let rounds: [Round; 4] = [
        Program::play,
        Program::record,
        Program::save,
        Program::rewrite,
    ];
    let start = |(seed, round)| Running::start(mount.path(""), seed, round, Arc::clone(&is_over));
    let programs = Vec::from_iter((0..).zip(rounds).map(start));

    let mut random = Rng::with_seed(7);
    for _ in 0..kills {
        go_on(&programs);
        let mut victims = ["linux-stub", "dropsfs", "qasd"];
        random.shuffle(&mut victims);
        for victim in victims {
            thread::sleep(Duration::from_millis(random.u64(..600)));
            // There is room for all, so none may be refused.
            assert_eq!(mount.status()["mount"]["refusals"], 0);
            mount.restart(victim);
        }
    }
    go_on(&programs);
    is_over.store(true, Relaxed);
    let programs = Vec::from_iter(programs.into_iter().map(|it| it.thread.join().unwrap()));

    let rig = mount.stop();
    assert_eq!(shell(&rig, "ls -A mnt"), "", "under the mount");
    shell(&rig, "mkdir stored; debugfs -R 'rdump / stored' disk.img");
    let files = Vec::from_iter(programs.iter().flat_map(|program| &program.files));
    for (name, states) in &files {
        check(name, states, fs::read(rig.path("stored").join(name))).unwrap();
    }
    let rounds = Vec::from_iter(programs.iter().map(|program| program.rounds));
    println!("{} files are right after {rounds:?} rounds", files.len());
}
