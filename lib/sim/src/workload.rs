//! From a workload file to what admission and the simulator take.

use config::Workload;
use config::workload::{Rate, Stream, Times};
use qas::{Demand, Disk, NoServiceTimes, Plan, RequestSize, ServiceTimes};

use crate::{Hardware, Simulation};

/// What admission is told of the disk.
pub fn disk(workload: &Workload) -> Result<Disk, NoServiceTimes> {
    let worst_case = workload.disk.worst_case.unwrap_or_default();
    let mut disk = match &workload.disk.times {
        Times::Model(model) => Disk::of_model(*model),
        Times::Profile(profile) => profile.disk(),
        Times::Samples(times) => {
            Disk::uniform(ServiceTimes::new(times.iter().copied(), worst_case)?)
        }
    };
    if let Some(width) = workload.disk.class_width {
        disk = disk.with_class_width(width);
    }
    if let Some(load) = workload.best_effort {
        disk = disk.with_best_effort_limit(load.request_size);
    }
    Ok(disk.with_worst_case(worst_case))
}

/// The streams', and then that of a share for requests with a deadline.
pub fn demands(workload: &Workload, disk: &Disk) -> Vec<Demand> {
    let demand = |stream: &Stream| Demand {
        name: stream.name.clone(),
        rate: match stream.rate {
            Rate::Bandwidth(bandwidth) => qas::Rate::Bandwidth(bandwidth),
            Rate::Requests(count) => qas::Rate::Requests(count),
        },
        request_size: stream
            .request_size
            .map(RequestSize::Exactly)
            .unwrap_or_default(),
        period: stream.period,
        quality: stream.quality,
        direction: stream.direction,
        layout: stream.layout,
    };
    let share = workload.deadlines.filter(|client| client.share > 0.0);
    let share = share.map(|client| Demand::part_of(disk, client.share));
    workload.streams.iter().map(demand).chain(share).collect()
}

/// The workload's `plan`, on a disk that behaves as admission was told.
pub fn simulation(workload: &Workload, disk: &Disk, plan: &Plan) -> Simulation {
    let hardware = match &workload.disk.times {
        Times::Model(model) => Hardware::Model(*model),
        Times::Profile(_) => Hardware::Drawn(disk.clone()),
        Times::Samples(times) => Hardware::Replay(times.clone()),
    };
    Simulation {
        loads: workload.best_effort.into_iter().collect(),
        deadlines: workload.deadlines,
        events: workload.events.clone(),
        ..Simulation::new(hardware, disk, plan.streams.clone())
    }
}
