//! A disk on offer, and the reservation that its connections share.

use platform::{Namespace, RangeLock, process};
use qasd_api::{Demand, Disk, Error, Grant, Queue, Reservation, Result};
use units::{Bytes, Direction};

use super::connection::MAX_SEGMENT;
use super::wire::Offer;

/// What a connection can have under way. With a reservation it is two periods' worth, if that is more.
const DEPTH: (u32, u32) = (128, 1024);
const MEMORY: (Bytes, Bytes) = (Bytes(2 * MAX_SEGMENT.0), Bytes::mib(64));

pub struct Export {
    pub offer: Offer,
    /// A write to a part of a sector reads it, changes it and writes it back, and so needs it alone.
    pub locks: RangeLock,
    pub depth: u32,
    memory: Bytes,
    disk: Disk,
    reservation: Option<Reservation>,
}

impl Export {
    pub fn open(namespace: &Namespace, config: &config::nbd::Export) -> Result<Self> {
        let access = match config.read_only {
            true => Direction::Read,
            false => Direction::Write,
        };
        let disk = Disk::open(namespace, &config.device, access)?;
        let reserve = |wish| disk.reserve(&demand(&config.name, access, wish));
        let reservation = config.reservation.map(reserve).transpose()?;
        let grant = reservation.as_ref().map(Reservation::grant).transpose()?;
        let (requests, size) =
            grant.map_or((0, Bytes::ZERO), |it| (2 * it.requests, it.request_size));
        Ok(Self {
            offer: Offer {
                name: config.name.clone(),
                size: disk.geometry().size,
                sector: disk.geometry().sector,
                read_only: config.read_only,
            },
            locks: RangeLock::default(),
            depth: requests.clamp(DEPTH.0, DEPTH.1),
            memory: (size * requests.into()).clamp(MEMORY.0, MEMORY.1),
            disk,
            reservation,
        })
    }

    /// A queue for one connection. If qasd has been restarted, this waits for it.
    pub fn queue(&self) -> Result<Queue> {
        let attempt = |_| {
            let queue = self.disk.queue(self.depth, self.memory)?;
            if let Some(reservation) = &self.reservation {
                reservation.serve(&queue.submitter())?;
            }
            Ok(queue)
        };
        platform::across_restarts(attempt, Error::errno)
    }

    /// Gets the disk and the reservation back if qasd has been restarted. A refusal is costly, so
    /// after one only a new connection asks again.
    pub fn renew(&self) -> Result<()> {
        self.disk.renew()?;
        match &self.reservation {
            Some(reservation) if !matches!(reservation.grant(), Err(Error::Refused(_))) => {
                let log = |error: &Error| log::error!("{error}; the export goes on as best effort");
                reservation.renew().inspect_err(log)
            }
            _ => Ok(()),
        }
    }

    pub fn grant(&self) -> Option<Result<Grant>> {
        self.reservation.as_ref().map(Reservation::grant)
    }
}

fn demand(export: &str, direction: Direction, wish: config::nbd::Reservation) -> Demand {
    let mut demand = Demand::new(format!("nbd:{export}"), direction, wish.bandwidth);
    (demand.quality, demand.period) = (wish.quality, wish.period);
    demand.request_size = wish.request_size;
    // Few clients ask for more at once.
    demand.largest_request = Some(Bytes::mib(1));
    demand.returning = process::is_restart();
    demand
}
