//! How long the simulated disk takes.

use std::{collections::HashMap, time::Duration};

use das::Request;
use disk_model::{Drive, Estimator, Model};
use units::{Bytes, Direction, Time};

/// What the disk really does, which need not be what admission was told.
#[derive(Clone, Debug)]
pub enum Hardware {
    Model(Model),
    /// These times in their order, over and over, whatever the request.
    Replay(Vec<Duration>),
    /// Times drawn at random for the request's size and direction, wherever it lies.
    Drawn(qas::Disk),
}

pub(crate) type Serve<'a, T> = Box<dyn FnMut(Time, &Request<T>) -> Duration + 'a>;

impl Hardware {
    pub(crate) fn capacity(&self) -> Bytes {
        match self {
            Self::Model(model) => model.capacity(),
            _ => Bytes::gib(1024),
        }
    }

    /// An estimator that knows the true geometry, where there is one.
    pub fn estimator(&self) -> Option<Estimator> {
        match self {
            Self::Model(model) => Some(Estimator::new(&model.geometry())),
            _ => None,
        }
    }

    pub(crate) fn switch_on<T>(&self, seed: u64) -> Serve<'_, T> {
        match self {
            Self::Model(model) => {
                let mut drive = Drive::new(*model, seed);
                Box::new(move |now, request| {
                    drive.serve(now, request.position, request.size, request.direction)
                })
            }
            Self::Replay(times) => {
                let mut times = times.iter().copied().cycle();
                Box::new(move |_, _| times.next().unwrap_or_default())
            }
            Self::Drawn(disk) => {
                let (mut random, mut tables) = (fastrand::Rng::with_seed(seed), HashMap::new());
                Box::new(
                    move |_,
                          &Request {
                              size, direction, ..
                          }| {
                        let table = tables.entry((size, direction));
                        let table = table.or_insert_with(|| cumulative(disk, size, direction));
                        let draw = random.f64();
                        let index = table.partition_point(|&(_, below)| below <= draw);
                        table[index.min(table.len() - 1)].0
                    },
                )
            }
        }
    }
}

fn cumulative(disk: &qas::Disk, size: Bytes, direction: Direction) -> Vec<(Duration, f64)> {
    let mut sum = 0.0;
    let accumulate = |(time, chance)| {
        sum += chance;
        (time, sum)
    };
    disk.service_times(size, direction)
        .chances()
        .map(accumulate)
        .collect()
}
