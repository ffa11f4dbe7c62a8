//! Readers that want all of the disk.

use std::sync::Mutex;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread;
use std::time::Duration;

use dropsfs_api::{Dropsfs, Result};
use platform::{clock, lock};
use units::{Bandwidth, Bytes, Histogram, Time};

use crate::Pattern;

const REQUEST: Bytes = Bytes::kib(64);

/// What the greedy readers got, from the disk or from dropsfs's cache. Each time is that of one read.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct LoadReport {
    pub bytes: Bytes,
    pub bandwidth: Bandwidth,
    pub wrong: Bytes,
    pub p50: Duration,
    pub p99: Duration,
    pub max: Duration,
}

pub struct Load {
    begin: Time,
    is_over: AtomicBool,
    counts: Mutex<(LoadReport, Histogram)>,
}

impl Load {
    /// Does `work` while so many `readers` read a file of its [`Pattern`] at random places.
    pub fn during<T>(
        dropsfs: &Dropsfs,
        path: &str,
        readers: u32,
        work: impl FnOnce(&Self) -> Result<T>,
    ) -> Result<T> {
        let load = &Self {
            begin: clock::now(),
            is_over: AtomicBool::new(false),
            counts: Mutex::default(),
        };
        thread::scope(|scope| {
            let spawn = |seed| scope.spawn(move || load.read(dropsfs, path, seed));
            let readers = Vec::from_iter((0..readers.into()).map(spawn));
            let outcome = work(load);
            load.is_over.store(true, Relaxed);
            join_all(readers).and(outcome)
        })
    }

    pub fn report(&self) -> LoadReport {
        let (counted, times) = &*lock(&self.counts);
        LoadReport {
            bandwidth: Bandwidth::of(counted.bytes, clock::now() - self.begin),
            p50: times.quantile(0.5),
            p99: times.quantile(0.99),
            max: times.longest(),
            ..*counted
        }
    }

    fn read(&self, dropsfs: &Dropsfs, path: &str, seed: u64) -> Result<()> {
        let (file, pattern) = (dropsfs.open(path)?, Pattern::of(path));
        let places = Bytes(file.stat()?.size).div_ceil(REQUEST).max(1);
        let mut random = fastrand::Rng::with_seed(self.begin.as_nanos() ^ seed);
        let mut data = vec![0; REQUEST.as_usize()];
        while !self.is_over.load(Relaxed) {
            // The load is for the disk. Redox never preempts threads that only call and wait, and
            // would leave the streams' clients no processor.
            thread::yield_now();
            let (offset, asked) = (REQUEST * random.u64(..places), clock::now());
            let size = file.read_at(offset, &mut data)?;
            let (took, wrong) = (
                clock::now() - asked,
                pattern.wrong_in(offset, &data[..size]),
            );
            let (counted, times) = &mut *lock(&self.counts);
            counted.bytes += Bytes(size as u64);
            counted.wrong += wrong;
            times.record(took);
        }
        Ok(())
    }
}

/// The first error of any of the `threads`.
pub fn join_all(threads: Vec<thread::ScopedJoinHandle<'_, Result<()>>>) -> Result<()> {
    let outcome = |thread: thread::ScopedJoinHandle<'_, _>| {
        thread
            .join()
            .unwrap_or_else(|panic| std::panic::resume_unwind(panic))
    };
    threads.into_iter().try_for_each(outcome)
}
