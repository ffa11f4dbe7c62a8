//! A run: streams are admitted, one too many is refused, and all go on beside a load.

use std::ops::ControlFlow;
use std::sync::Mutex;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread;
use std::time::Duration;

use dropsfs_api::{Demand, Dropsfs, Error, Playback, Recording, Refusal, Result, Stream};
use platform::{Errno, clock, lock};
use units::{Bandwidth, Bytes, Direction};

use crate::load::{Load, join_all};
use crate::{LoadReport, Pattern, StreamReport, clients};

const REPORT_INTERVAL: Duration = Duration::from_millis(100);
/// Clients that have fallen behind are ended so many of the longest periods after the run's length.
const PERIODS_OF_GRACE: u32 = 2;
const BEYOND_ANY_DISK: Bandwidth = Bandwidth::per_second(Bytes::gib(32));

#[derive(Clone, Debug)]
pub struct Run {
    /// A directory for its files, such as `dropsfs:/demo`.
    pub folder: String,
    /// Each has a name of its own, which is also the name of a recording's file.
    pub streams: Vec<Demand>,
    /// The greedy readers. Each reads 64 KiB at a time, at random places.
    pub readers: u32,
    /// The least size of the file that they and the playbacks read. Make it larger than the cache.
    pub source_size: Bytes,
    pub length: Duration,
}

/// How a run is going, or has gone.
#[derive(Clone, Debug)]
pub struct Report {
    /// Since the first period began.
    pub elapsed: Duration,
    pub streams: Vec<StreamReport>,
    pub load: LoadReport,
    /// A further hard stream that was asked for when all others had been admitted, and the answer.
    pub too_many: (Bandwidth, Refusal),
}

impl Report {
    pub fn wrong_bytes(&self) -> Bytes {
        self.streams
            .iter()
            .map(|stream| stream.wrong)
            .sum::<Bytes>()
            + self.load.wrong
    }
}

enum Client {
    Player(Playback),
    Recorder(Recording),
}

impl Client {
    fn stream(&mut self) -> &mut dyn Stream {
        match self {
            Self::Player(playback) => playback,
            Self::Recorder(recording) => recording,
        }
    }
}

impl Run {
    /// The path of the file that is read.
    pub fn source(&self) -> String {
        self.path("source")
    }

    pub fn path(&self, name: &str) -> String {
        format!("{}/{name}", self.folder.trim_end_matches('/'))
    }

    /// Makes the folder and the file that is read, which any number of runs can then use. `watch` is
    /// told what share is done, and can cut it short.
    pub fn prepare(
        &self,
        dropsfs: &Dropsfs,
        mut watch: impl FnMut(f64) -> ControlFlow<()>,
    ) -> Result<()> {
        allowing(
            Errno::EXISTS,
            dropsfs.create_directory(&self.folder).map(drop),
        )?;
        let played = self
            .streams
            .iter()
            .filter(|demand| demand.direction == Direction::Read);
        let size = played
            .map(|demand| self.size_of(demand))
            .fold(self.source_size, Bytes::max);
        Pattern::make_file(dropsfs, &self.source(), size, |done| {
            watch(done.0 as f64 / size.0 as f64)
        })
    }

    /// `watch` gets a report ten times a second, and can cut the run short. Recordings stay in the folder.
    pub fn perform(
        &self,
        dropsfs: &Dropsfs,
        mut watch: impl FnMut(&Report) -> ControlFlow<()>,
    ) -> Result<Report> {
        let admit = |(index, demand)| self.admit(dropsfs, index, demand);
        let mut clients = self
            .streams
            .iter()
            .enumerate()
            .map(admit)
            .collect::<Result<Vec<_>>>()?;
        let too_many = self.ask_for_too_much(dropsfs)?;
        let counters = Vec::from_iter((self.streams.iter().zip(&mut clients)).map(
            |(demand, client)| Mutex::new(StreamReport::new(&demand.name, client.stream().grant())),
        ));
        let period = clients
            .iter_mut()
            .map(|client| client.stream().grant().period)
            .max();
        let is_cancelled = AtomicBool::new(false);

        let mut report = Load::during(dropsfs, &self.source(), self.readers, |load| {
            let mut streams = Vec::from_iter(clients.iter_mut().map(Client::stream));
            let begin = dropsfs_api::start_together(&mut streams)?;
            let end = begin + self.length + period.unwrap_or_default() * PERIODS_OF_GRACE;
            let goes_on = || !is_cancelled.load(Relaxed) && clock::now() < end;
            let report = || Report {
                elapsed: clock::now() - begin,
                streams: counters
                    .iter()
                    .map(|counter| lock(counter).clone())
                    .collect(),
                load: load.report(),
                too_many: too_many.clone(),
            };
            thread::scope(|scope| {
                let jobs = clients.into_iter().zip(&self.streams).zip(&counters);
                let threads = Vec::from_iter(jobs.map(|((client, demand), counter)| {
                    scope.spawn(move || self.serve(client, demand, counter, goes_on))
                }));
                while !threads.iter().all(|thread| thread.is_finished()) {
                    is_cancelled.fetch_or(watch(&report()).is_break(), Relaxed);
                    thread::sleep(REPORT_INTERVAL);
                }
                join_all(threads).map(|()| report())
            })
        })?;

        for stream in &mut report.streams {
            if stream.grant.direction == Direction::Write && !is_cancelled.load(Relaxed) {
                clients::check_recording(dropsfs, &self.path(&stream.name), stream)?;
            }
        }
        Ok(report)
    }

    /// Removes the files that it has made, and the folder unless there are others.
    pub fn clean_up(&self, dropsfs: &Dropsfs) -> Result<()> {
        let recorded = self
            .streams
            .iter()
            .filter(|demand| demand.direction == Direction::Write);
        for path in recorded
            .map(|demand| self.path(&demand.name))
            .chain([self.source()])
        {
            allowing(Errno::NOT_FOUND, dropsfs.remove_file(&path))?;
        }
        allowing(Errno::NOT_EMPTY, dropsfs.remove_directory(&self.folder))
    }

    fn size_of(&self, demand: &Demand) -> Bytes {
        demand.bandwidth.over(self.length)
    }

    fn admit(&self, dropsfs: &Dropsfs, index: usize, demand: &Demand) -> Result<Client> {
        let size = self.size_of(demand);
        if demand.direction == Direction::Write {
            let file = dropsfs.create(&self.path(&demand.name))?;
            return file.record(demand, Some(size)).map(Client::Recorder);
        }
        // Each plays another part of the file, as if it had a film of its own.
        let mut playback = dropsfs.play(&self.source(), demand)?;
        let spare = playback.size().saturating_sub(size);
        let start = Bytes(spare.0 / self.streams.len() as u64 * index as u64);
        playback.seek(start.round_down(playback.grant().request_size))?;
        Ok(Client::Player(playback))
    }

    fn serve(
        &self,
        client: Client,
        demand: &Demand,
        counter: &Mutex<StreamReport>,
        goes_on: impl Fn() -> bool,
    ) -> Result<()> {
        let size = self.size_of(demand);
        match client {
            Client::Player(playback) => {
                let end = playback.position() + size;
                clients::play(playback, &self.source(), end, counter, goes_on)
            }
            Client::Recorder(recording) => {
                clients::record(recording, &self.path(&demand.name), size, counter, goes_on)
            }
        }
    }

    /// A refusal says what would fit. So on a disk of any speed, the second try is only a little too much.
    fn ask_for_too_much(&self, dropsfs: &Dropsfs) -> Result<(Bandwidth, Refusal)> {
        let ask = |bandwidth| {
            let demand = Demand::new("one too many", Direction::Read, bandwidth);
            match dropsfs.play(&self.source(), &demand) {
                Err(Error::Refused(refusal)) => Ok(Some((bandwidth, refusal))),
                Err(Error::Scattered { .. }) => Ok(None),
                admitted => admitted?.close().map(|_| None),
            }
        };
        let mut bandwidth = match ask(BEYOND_ANY_DISK)? {
            Some((
                _,
                Refusal {
                    bandwidth: Some(fits),
                    ..
                },
            )) => Bytes(fits.0 + fits.0 / 8),
            _ => Bytes::mib(1),
        };
        loop {
            bandwidth = bandwidth.round_up(Bytes::mib(1));
            match ask(Bandwidth::per_second(bandwidth))? {
                Some(refused) => return Ok(refused),
                None => bandwidth = bandwidth * 2,
            }
        }
    }
}

fn allowing(errno: Errno, outcome: Result<()>) -> Result<()> {
    outcome.or_else(|error| (error.errno() == errno).then_some(()).ok_or(error))
}
