//! A disk on offer, and the reservation that its connections share.

use std::time::Duration;

use config::nbd::Reservation;
use platform::{Errno, Namespace, process};
use qasd_api::{Demand, Disk, Error, Grant, Queue, Result};
use units::{Bytes, Direction};

use super::claims::Claims;
use super::connection::LARGEST_PIECE;
use super::monitor::Monitor;
use super::wire::Offer;

/// What a connection can have under way. With a reservation it is two periods' worth, if that is more.
const DEPTH: (u32, u32) = (128, 1024);
const MEMORY: (Bytes, Bytes) = (Bytes(2 * LARGEST_PIECE.0), Bytes::mib(64));

pub struct Export {
    pub offer: Offer,
    pub claims: Claims,
    pub depth: u32,
    memory: Bytes,
    disk: Disk,
    demand: Option<Demand>,
    /// This carries no requests. It holds the reservation and the right to write while no client is
    /// connected. Its lock is held for as long as qasd is away.
    anchor: Monitor<Queue>,
    /// The answer to the latest request for admission.
    grant: Monitor<Option<Result<Grant>>>,
}

impl Export {
    pub fn open(namespace: &Namespace, config: &config::nbd::Export) -> Result<Self> {
        let access = match config.read_only {
            true => Direction::Read,
            false => Direction::Write,
        };
        let disk = Disk::open(namespace, &config.device, access)?;
        let anchor = disk.queue(1, NO_DATA)?;
        let mut demand = (config.reservation).map(|wish| demand(&config.name, access, wish));
        let grant = demand
            .as_ref()
            .map(|demand| anchor.reserve(demand))
            .transpose()?;
        if let Some(demand) = &mut demand {
            demand.returning = true;
        }
        let (requests, size) =
            grant.map_or((0, Bytes::ZERO), |it| (2 * it.requests, it.request_size));
        Ok(Self {
            offer: Offer {
                name: config.name.clone(),
                size: disk.geometry().size,
                sector: disk.geometry().sector,
                read_only: config.read_only,
            },
            claims: Claims::default(),
            depth: requests.clamp(DEPTH.0, DEPTH.1),
            memory: (size * requests.into()).clamp(MEMORY.0, MEMORY.1),
            disk,
            demand,
            anchor: Monitor::new(anchor),
            grant: Monitor::new(grant.map(Ok)),
        })
    }

    /// A queue for one connection. If qasd has been restarted, this waits for it.
    pub fn queue(&self) -> Result<Queue> {
        let attempt = |_| {
            let queue = self.disk.queue(self.depth, self.memory)?;
            self.keep()?;
            if let Some(Ok(grant)) = self.grant() {
                queue.share(&grant)?;
            }
            Ok(queue)
        };
        platform::across_restarts(attempt, Error::errno)
    }

    /// Gets the disk and the reservation back if qasd has been restarted.
    pub fn keep(&self) -> Result<()> {
        self.anchor.change(|anchor| {
            if anchor.wait_for(Duration::ZERO).is_ok() {
                return Ok(());
            }
            *anchor = self.disk.queue(1, NO_DATA)?;
            let answer = self.demand.as_ref().map(|demand| anchor.reserve(demand));
            match &answer {
                Some(Err(error)) if error.errno() == Errno::STALE => return Err(error.clone()),
                Some(Err(error)) => log::error!("{error}; the export goes on as best effort"),
                _ => {}
            }
            self.grant.change(|grant| *grant = answer);
            Ok(())
        })
    }

    pub fn grant(&self) -> Option<Result<Grant>> {
        self.grant.look(Clone::clone)
    }
}

const NO_DATA: Bytes = Bytes(1);

fn demand(export: &str, direction: Direction, wish: Reservation) -> Demand {
    let mut demand = Demand::new(format!("nbd:{export}"), direction, wish.bandwidth);
    (demand.quality, demand.period) = (wish.quality, wish.period);
    demand.request_size = wish.request_size;
    // Few clients ask for more at once.
    demand.largest_request = Some(Bytes::mib(1));
    demand.returning = process::is_restart();
    demand
}
