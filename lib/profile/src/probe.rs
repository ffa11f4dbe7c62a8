//! Timed requests, which every stage of a calibration is made of.

use std::io;
use std::time::Duration;

use units::{Bytes, Time};

use crate::{Device, NoGeometry, Stage};

const SMALLEST_DISK: Bytes = Bytes::kib(256);

/// Why the search for a geometry ended early.
#[derive(Debug, thiserror::Error)]
pub(crate) enum Stop {
    #[error(transparent)]
    Io(#[from] io::Error),
    #[error(transparent)]
    NoGeometry(#[from] NoGeometry),
}

#[derive(Clone, Copy)]
pub(crate) struct Timed {
    pub finished: Time,
    pub took: Duration,
}

/// A device, addressed in blocks of its own sector size.
pub(crate) struct Probe<'a> {
    pub device: &'a mut dyn Device,
    pub progress: &'a mut dyn FnMut(Stage, f64),
    pub random: fastrand::Rng,
    pub blocks: u64,
}

impl<'a> Probe<'a> {
    pub fn new(
        device: &'a mut dyn Device,
        progress: &'a mut dyn FnMut(Stage, f64),
    ) -> io::Result<Self> {
        let capacity = device.capacity();
        if capacity < SMALLEST_DISK {
            let cause = format!("it has only {capacity}, and measuring needs {SMALLEST_DISK}");
            return Err(io::Error::new(io::ErrorKind::InvalidInput, cause));
        }
        Ok(Self {
            blocks: capacity.0 / device.sector().0,
            // A second run must not find the first one's blocks in the drive's cache.
            random: fastrand::Rng::with_seed(device.now().as_nanos()),
            device,
            progress,
        })
    }

    pub fn capacity(&self) -> Bytes {
        self.device.capacity()
    }

    pub fn time(
        &mut self,
        request: impl FnOnce(&mut dyn Device) -> io::Result<()>,
    ) -> io::Result<Timed> {
        let started = self.device.now();
        request(self.device)?;
        let finished = self.device.now();
        Ok(Timed {
            finished,
            took: finished - started,
        })
    }

    pub fn read_block(&mut self, block: u64) -> io::Result<Timed> {
        self.time(|device| device.read(device.sector() * block, device.sector()))
    }

    pub fn read_anywhere(&mut self) -> io::Result<Timed> {
        let block = self.random.u64(..self.blocks);
        self.read_block(block)
    }

    pub fn pause(&mut self, time: Duration) {
        self.device.wait_until(self.device.now() + time);
    }
}

/// The value that `share` of `values` are at or below.
pub(crate) fn quantile<T: Copy + PartialOrd>(mut values: Vec<T>, share: f64) -> T {
    values.sort_by(|a, b| a.partial_cmp(b).expect("measurements are numbers"));
    values[((values.len() - 1) as f64 * share).round() as usize]
}
