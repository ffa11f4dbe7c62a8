//! Streams come, change and leave, one at a time, while the disk goes on.
//!
//! Each change is worked out away from the dispatcher, and then applied in one step.

mod users;

use std::sync::{Arc, Mutex};

use dsi::{Buffer, Shape};
use platform::{Errno, clock, process};
use qas::{Admitted, Plan, Rate, RequestSize};
use qasd_api::{Demand, Error, Grant, Refusal, Result, StreamId};
use units::{Bandwidth, Bytes, Time};

use crate::dispatcher::Dispatcher;
use crate::engine::{Engine, MAX_STREAMS};
use crate::region::Region;
use crate::stream::{Feed, Stream, pump::Pump};
use crate::{invalid, lock};
use users::Users;

const MAX_NAME: usize = 256;
/// A request that is left out costs the dispatcher time too, and no reservation pays for that.
const MIN_QUALITY: f64 = 0.05;
/// For all streams of a disk together.
const BUFFER_MEMORY: Bytes = Bytes::gib(2);
/// The disk fills one period and the client empties one (Reuther 2006, Eq. 4.1). The third lets the
/// client be out of step with the periods.
const BUFFERED_PERIODS: u32 = 3;

pub struct Admission {
    disk: qas::Disk,
    dispatcher: Arc<Dispatcher>,
    members: Mutex<Vec<Member>>,
    users: Users,
    newcomers_from: Mutex<Time>,
}

struct Member {
    admitted: Admitted,
    slot: das::StreamId,
    /// The share for requests with a deadline has none.
    id: Option<StreamId>,
    /// The user whose quota it counts against. Root and qasd's own user have none.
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
            disk,
            dispatcher,
            members: Mutex::default(),
            users: Users::new(user_share),
            newcomers_from: Mutex::default(),
        }
    }

    /// Gives the streams that a restart has cut off some time to come back before any other.
    pub fn expect_returners(&self) {
        *lock(&self.newcomers_from) = clock::now() + qasd_api::GRACE;
    }

    fn let_returners_pass(&self, demand: &Demand) {
        if !demand.returning {
            let turn = *lock(&self.newcomers_from);
            clock::sleep_until(turn);
        }
    }

    /// Keeps a `share` of the disk's time for requests with a deadline.
    pub fn keep_share(&self, share: f64) -> Result<()> {
        let demand = qas::Demand::part_of(&self.disk, share);
        let mut members = lock(&self.members);
        let admitted = self.plan(&[], demand)?.streams.remove(0);
        let slot = self.dispatcher.with(|engine, now| {
            let slot = engine.scheduler.add(admitted.terms)?;
            engine.share = Some(slot);
            engine.scheduler.start(now, &[slot]).map(|_| slot)
        });
        let (slot, buffer) = (slot.map_err(invalid)?, Shape::default());
        members.push(Member {
            admitted,
            slot,
            id: None,
            user: None,
            buffer,
        });
        Ok(())
    }

    pub fn admit(
        &self,
        id: StreamId,
        demand: &Demand,
        client: Client,
    ) -> Result<(Grant, Option<Buffer>)> {
        self.let_returners_pass(demand);
        let user = demand.user.filter(|&user| !process::is_trusted(user));
        (self.users).in_turn(user, || self.admit_now(id, demand, user, client))
    }

    fn admit_now(
        &self,
        id: StreamId,
        demand: &Demand,
        user: Option<u32>,
        client: Client,
    ) -> Result<(Grant, Option<Buffer>)> {
        let mut wanted = translate(demand, client.region.sector)?;
        let mut members = lock(&self.members);
        wanted.period = (wanted.period).map(|asked| self.users.period(user, asked, &members));
        if members.len() >= MAX_STREAMS {
            return Err(refuse(
                &demand.name,
                format!("a disk takes at most {MAX_STREAMS} streams"),
            ));
        }
        let mut plan = self.plan(&members, wanted)?;
        let admitted = plan.streams.remove(members.len());
        let shape = match client.for_queues {
            true => Shape::default(),
            false => buffer_for(&admitted, demand.buffer, &members)?,
        };
        self.users.check(user, members.iter(), &admitted, shape)?;
        let (feed, buffer) = match client.for_queues {
            true => (Feed::Queues, None),
            false => {
                let buffer = Buffer::new(shape)?;
                let pump = Pump::new(buffer.clone(), client.region, demand.direction);
                (Feed::Buffer(Box::new(pump)), Some(buffer))
            }
        };
        let grant = grant(id, &admitted, shape);

        let slot = self.dispatcher.with(|engine, now| {
            apply(engine, now, &mut members, plan)?;
            let slot = engine.scheduler.add(admitted.terms).map_err(invalid)?;
            engine.add_stream(Stream::new(demand, grant, slot, feed, client.pid));
            Ok::<_, Error>(slot)
        })?;
        members.push(Member {
            admitted,
            slot,
            id: Some(id),
            user,
            buffer: shape,
        });
        Ok((grant, buffer))
    }

    pub fn change(&self, id: StreamId, bandwidth: Bandwidth) -> Result<Grant> {
        let is_it = |member: &&Member| member.id == Some(id);
        let user = lock(&self.members)
            .iter()
            .find(is_it)
            .and_then(|it| it.user);
        self.users.in_turn(user, || self.change_now(id, bandwidth))
    }

    fn change_now(&self, id: StreamId, bandwidth: Bandwidth) -> Result<Grant> {
        let mut members = lock(&self.members);
        let index = members.iter().position(|member| member.id == Some(id));
        let index = index.ok_or(Errno::STALE)?;
        let running = members.iter().map(|member| &member.admitted);
        let plan = qas::Admission::new(&self.disk)
            .change(running, index, Rate::Bandwidth(bandwidth))
            .map_err(explain)?;

        let (member, changed) = (&members[index], &plan.streams[index]);
        let most = qas::Terms {
            requests: member.buffer.packets / 2,
            ..member.admitted.terms
        };
        if member.buffer.packets > 0 && changed.terms.requests > most.requests {
            return Err(Error::Refused(Refusal {
                stream: member.admitted.name.clone(),
                reason: "its buffer would not hold two periods".into(),
                bandwidth: Some(most.bandwidth()),
                quality: None,
            }));
        }
        let others = members.iter().filter(|other| other.id != Some(id));
        (self.users).check(member.user, others, changed, member.buffer)?;
        self.dispatcher.with(|engine, now| {
            apply(engine, now, &mut members, plan)?;
            Ok(engine.stream(id)?.flow.grant)
        })
    }

    /// Gives up the reservation at once. The others' terms stay good.
    pub fn release(&self, id: StreamId) {
        let mut members = lock(&self.members);
        members.retain(|member| member.id != Some(id));
        self.dispatcher.with(|engine, _| engine.retire_stream(id));
    }

    /// The share of the disk's time that is reserved.
    pub fn reserved(&self) -> f64 {
        let members = lock(&self.members);
        members
            .iter()
            .fold(0.0, |sum, member| sum + time_share(&member.admitted))
    }

    fn plan(&self, others: &[Member], last: qas::Demand) -> Result<Plan> {
        let others = others.iter().map(|member| member.admitted.demand());
        let demands: Vec<_> = others.chain([last]).collect();
        (qas::Admission::new(&self.disk).admit(&demands)).map_err(explain)
    }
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

fn buffer_for(admitted: &Admitted, asked: Bytes, others: &[Member]) -> Result<Shape> {
    let terms = admitted.terms;
    let packets = u32::try_from(asked.div_ceil(terms.request_size)).unwrap_or(u32::MAX);
    let packets = packets.max(terms.requests.saturating_mul(BUFFERED_PERIODS));
    let shape = Shape::at_least(packets, terms.request_size.0 as u32);
    let size = |shape: Shape| Bytes(shape.size() as u64);
    let left = BUFFER_MEMORY - others.iter().map(|member| size(member.buffer)).sum();
    match size(shape) {
        needed if needed <= left => Ok(shape),
        needed => Err(refuse(
            &admitted.name,
            format!("its buffer would take {needed}, and {left} is left for buffers"),
        )),
    }
}

/// Gives `members` the terms that `plan` has for them, in the same order.
fn apply(engine: &mut Engine, now: Time, members: &mut [Member], plan: Plan) -> Result<()> {
    for (member, admitted) in members.iter_mut().zip(plan.streams) {
        if admitted.terms != member.admitted.terms {
            (engine.scheduler.change(now, member.slot, admitted.terms)).map_err(invalid)?;
            member.admitted.terms = admitted.terms;
            if let Some(id) = member.id {
                (engine.stream(id)?.flow).set_grant(grant(id, &admitted, member.buffer));
            }
        }
    }
    Ok(())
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

fn time_share(admitted: &Admitted) -> f64 {
    admitted
        .terms
        .reservation
        .div_duration_f64(admitted.terms.period)
}

fn refuse(stream: &str, reason: String) -> Error {
    Error::Refused(Refusal {
        stream: stream.into(),
        reason,
        bandwidth: None,
        quality: None,
    })
}
