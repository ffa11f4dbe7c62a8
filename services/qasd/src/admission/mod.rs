//! Streams come, change and leave, one at a time, while the disk goes on.
//!
//! Each change is worked out away from the dispatcher, and then applied in one step.

mod limits;

use std::sync::{Arc, Mutex};

use das::Table;
use dsi::{Buffer, Shape};
use platform::{Errno, Quota, clock, process};
use qas::{Admitted, Rate, RequestSize};
use qasd_api::{Demand, Error, Grant, Refusal, Result, StreamId};
use units::{Bandwidth, Bytes, Time};

use crate::dispatcher::Dispatcher;
use crate::engine::Engine;
use crate::region::Region;
use crate::stream::{Feed, Stream, pump::Pump};
use crate::{invalid, lock};

const MAX_NAME: usize = 256;
/// A request that is left out costs the dispatcher time too, and no reservation pays for that.
const MIN_QUALITY: f64 = 0.05;
/// The disk fills one period and the client empties one (Reuther 2006, Eq. 4.1). The third lets the
/// client be out of step with the periods.
const BUFFERED_PERIODS: u32 = 3;

pub struct Admission {
    table: Mutex<Table<Owner>>,
    dispatcher: Arc<Dispatcher>,
    user_share: f64,
    /// A user has one admission at a time, so that others wait behind one at most.
    admissions: Quota,
    newcomers_from: Mutex<Time>,
}

#[derive(Clone, Copy, Default)]
struct Owner {
    /// The share for requests with a deadline has none.
    id: Option<StreamId>,
    /// The user whose share it counts against. Root and qasd's own user have none.
    user: Option<u32>,
    buffer: Shape,
}

/// The handle that asks for a stream.
pub struct Client {
    pub pid: u32,
    pub region: Region,
    /// Whether the stream serves queues, and so has no buffer.
    pub for_queues: bool,
}

impl Admission {
    pub fn new(disk: qas::Disk, dispatcher: Arc<Dispatcher>, user_share: f64) -> Self {
        Self {
            table: Mutex::new(Table::new(disk)),
            dispatcher,
            user_share,
            admissions: Quota::per_user(1),
            newcomers_from: Mutex::default(),
        }
    }

    /// Gives the streams that a restart has cut off some time to come back before any other.
    pub fn expect_returners(&self) {
        *lock(&self.newcomers_from) = clock::now() + qasd_api::GRACE;
    }

    /// Keeps a `share` of the disk's time for requests with a deadline.
    pub fn keep_share(&self, share: f64) -> Result<()> {
        let mut table = lock(&self.table);
        let demand = qas::Demand::part_of(table.disk(), share);
        let proposal = table.admit(demand).map_err(explain)?;
        let started = self.dispatcher.with(|engine, now| {
            let slot = table.add(&proposal, Owner::default(), &mut engine.scheduler, now)?;
            engine.share = Some(slot);
            engine.scheduler.start(now, &[slot])
        });
        started.map(drop).map_err(invalid)
    }

    pub fn admit(
        &self,
        id: StreamId,
        demand: &Demand,
        client: Client,
    ) -> Result<(Grant, Option<Buffer>)> {
        if !demand.returning {
            let grace_end = *lock(&self.newcomers_from);
            clock::sleep_until(grace_end);
        }
        let mut wanted = translate(demand, client.region.sector)?;
        let user = demand.user.filter(|&user| !process::is_trusted(user));
        let _permit = user.map(|user| self.admissions.take(user));
        let mut table = lock(&self.table);
        if user.is_some() && self.user_share < 1.0 {
            wanted.period = (wanted.period).map(|asked| limits::period(asked, &table));
        }
        let proposal = table.admit(wanted).map_err(explain)?;
        let shape = match client.for_queues {
            true => Shape::default(),
            false => buffer_for(proposal.stream(), demand.buffer),
        };
        let owner = Owner {
            id: Some(id),
            user,
            buffer: shape,
        };
        limits::check(&table, proposal.stream(), owner, self.user_share)?;

        let buffer = (!client.for_queues)
            .then(|| Buffer::new(shape))
            .transpose()?;
        let feed = buffer.clone().map_or(Feed::Queues, |buffer| {
            Feed::Buffer(Box::new(Pump::new(buffer, client.region, demand.direction)))
        });
        let grant = grant(id, proposal.stream(), shape);
        self.dispatcher.with(|engine, now| {
            let slot = table.add(&proposal, owner, &mut engine.scheduler, now);
            engine.add_stream(Stream::new(
                demand,
                grant,
                slot.map_err(invalid)?,
                feed,
                client.pid,
            ));
            update_grants(engine, &table)
        })?;
        Ok((grant, buffer))
    }

    pub fn change(&self, id: StreamId, bandwidth: Bandwidth) -> Result<Grant> {
        let (_, owner) = find(&lock(&self.table), id)?;
        let _permit = owner.user.map(|user| self.admissions.take(user));
        let mut table = lock(&self.table);
        let (index, _) = find(&table, id)?;
        let proposal = (table.change(index, Rate::Bandwidth(bandwidth))).map_err(explain)?;
        let changed = proposal.stream();
        let most = qas::Terms {
            requests: owner.buffer.packets / 2,
            ..changed.terms
        };
        if owner.buffer.packets > 0 && changed.terms.requests > most.requests {
            return Err(Error::Refused(Refusal {
                stream: changed.name.clone(),
                reason: "its buffer would not hold two periods".into(),
                bandwidth: Some(most.bandwidth()),
                quality: None,
            }));
        }
        limits::check(&table, changed, owner, self.user_share)?;
        self.dispatcher.with(|engine, now| {
            (table.apply(&proposal, &mut engine.scheduler, now)).map_err(invalid)?;
            update_grants(engine, &table)
        })?;
        Ok(grant(id, changed, owner.buffer))
    }

    /// Gives up the reservation at once.
    pub fn release(&self, id: StreamId) {
        let mut table = lock(&self.table);
        if let Ok((index, _)) = find(&table, id) {
            self.dispatcher.with(|engine, _| {
                _ = table.remove(index, &mut engine.scheduler);
                engine.retire_stream(id);
            });
        }
    }

    /// The share of the disk's time that is reserved.
    pub fn reserved(&self) -> f64 {
        let table = lock(&self.table);
        (table.entries().iter()).fold(0.0, |sum, entry| sum + limits::time_share(&entry.stream))
    }
}

fn find(table: &Table<Owner>, id: StreamId) -> Result<(usize, Owner)> {
    let index = table.position(|owner| owner.id == Some(id));
    let index = index.ok_or(Errno::NOT_FOUND)?;
    Ok((index, table.entries()[index].owner))
}

fn update_grants(engine: &mut Engine, table: &Table<Owner>) -> Result<()> {
    for das::Entry { stream, owner, .. } in table.entries() {
        if let Some(id) = owner.id {
            (engine.stream(id)?.flow).set_grant(grant(id, stream, owner.buffer));
        }
    }
    Ok(())
}

fn explain(refusal: qas::Refusal) -> Error {
    Error::Refused(Refusal {
        reason: refusal.cause.to_string(),
        stream: refusal.stream,
        bandwidth: refusal.highest_bandwidth,
        quality: (refusal.highest_quality).filter(|it| it.get() >= MIN_QUALITY),
    })
}

pub fn translate(demand: &Demand, sector: Bytes) -> Result<qas::Demand> {
    if demand.name.len() > MAX_NAME {
        return Err(invalid(format!(
            "a stream's name can have at most {MAX_NAME} bytes"
        )));
    }
    if demand.quality.get() < MIN_QUALITY {
        return Err(invalid(format!(
            "a stream needs a quality of at least {}%; ask for less bandwidth instead",
            MIN_QUALITY * 100.0
        )));
    }
    let request_size = match (demand.request_size, demand.largest_request) {
        (Some(size), _) if size < sector || !size.is_multiple_of(sector) => {
            return Err(invalid(format!(
                "requests of {size} are not whole sectors of {sector}"
            )));
        }
        (Some(size), _) => RequestSize::Exactly(size),
        (None, Some(most)) => RequestSize::AtMost(most.clamp(sector, Bytes::mib(4))),
        (None, None) => RequestSize::default(),
    };
    Ok(qas::Demand {
        request_size,
        period: demand.period,
        quality: demand.quality,
        direction: demand.direction,
        ..qas::Demand::new(&demand.name, Rate::Bandwidth(demand.bandwidth))
    })
}

fn buffer_for(admitted: &Admitted, asked: Bytes) -> Shape {
    let terms = admitted.terms;
    let packets = u32::try_from(asked.div_ceil(terms.request_size)).unwrap_or(u32::MAX);
    let packets = packets.max(terms.requests.saturating_mul(BUFFERED_PERIODS));
    Shape::at_least(packets, terms.request_size.0 as u32)
}

pub fn grant(id: StreamId, admitted: &Admitted, buffer: Shape) -> Grant {
    let terms = admitted.terms;
    Grant {
        id,
        direction: admitted.direction,
        requests: terms.requests,
        request_size: terms.request_size,
        period: terms.period,
        quality: terms.quality,
        reservation: terms.reservation,
        buffer,
    }
}
