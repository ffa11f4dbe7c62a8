//! Drives on a virtual clock, with the vices of real ones.

use std::collections::VecDeque;
use std::io;
use std::time::Duration;

use disk_model::{Drive, Model};
use profile::{Calibration, Device, Writes};
use units::{Bytes, Direction, Time};

type Mechanism = Box<dyn FnMut(Time, Bytes, Bytes, Direction) -> Duration>;

pub struct Bench {
    mechanism: Mechanism,
    capacity: Bytes,
    pub sector: Bytes,
    pub now: Time,
    /// The host learns of a completion up to this much later.
    pub jitter: Duration,
    /// How many of the latest reads the drive can repeat from its cache.
    pub segments: usize,
    pub writes: u32,
    cached: VecDeque<Bytes>,
    held: Option<(Bytes, Bytes)>,
    random: fastrand::Rng,
}

impl Bench {
    pub fn of(model: Model, capacity: Bytes) -> Self {
        let mut drive = Drive::with_capacity(model, capacity, 1);
        Self::new(capacity, move |now, offset, size, direction| {
            drive.serve(now, offset, size, direction)
        })
    }

    pub fn new(
        capacity: Bytes,
        mechanism: impl FnMut(Time, Bytes, Bytes, Direction) -> Duration + 'static,
    ) -> Self {
        Self {
            mechanism: Box::new(mechanism),
            capacity,
            sector: Bytes(512),
            now: Time::ZERO,
            jitter: Duration::ZERO,
            segments: 0,
            writes: 0,
            cached: VecDeque::new(),
            held: None,
            random: fastrand::Rng::with_seed(1),
        }
    }

    pub fn calibrate(&mut self, writes: Writes) -> Calibration {
        let mut last = None;
        let mut progress = |stage, done| {
            assert!((0.0..=1.0).contains(&done) && last <= Some((stage, done)));
            last = Some((stage, done));
        };
        profile::calibrate(self, writes, &mut progress).unwrap()
    }

    pub fn serve(&mut self, offset: Bytes, size: Bytes, direction: Direction) {
        assert!(offset + size <= self.capacity && offset.is_multiple_of(self.sector));
        self.now += match self.cached.contains(&offset) && size == self.sector {
            true => Duration::from_micros(100),
            false => (self.mechanism)(self.now, offset, size, direction),
        };
        self.now += self.jitter.mul_f64(self.random.f64());
        self.cached.push_front(offset);
        self.cached.truncate(self.segments);
    }
}

impl Device for Bench {
    fn capacity(&self) -> Bytes {
        self.capacity
    }

    fn sector(&self) -> Bytes {
        self.sector
    }

    fn now(&self) -> Time {
        self.now
    }

    fn wait_until(&mut self, moment: Time) {
        self.now = moment;
    }

    fn read(&mut self, offset: Bytes, size: Bytes) -> io::Result<()> {
        self.serve(offset, size, Direction::Read);
        Ok(())
    }

    fn pick_up(&mut self, offset: Bytes, size: Bytes) -> io::Result<()> {
        self.held = Some((offset, size));
        self.read(offset, size)
    }

    fn put_back(&mut self) -> io::Result<()> {
        let (offset, size) = self.held.take().unwrap();
        self.writes += 1;
        self.serve(offset, size, Direction::Write);
        Ok(())
    }
}
