//! Admission and the scheduler together, on drive models and drawn times.

use std::time::Duration;

use config::workload::BestEffort;
use das::{Kind, Policy, Surplus};
use disk_model::{Layout, Model};
use qas::{Admission, Demand, Disk, Rate, RequestSize, ServiceTimes};
use sim::{Hardware, Results, Simulation};
use units::{Bytes, Direction, Quality};

const MODEL: Model = Model::Ultrastar36z15;

fn load(layout: Layout) -> BestEffort {
    BestEffort {
        queue_depth: 64,
        request_size: Bytes::kib(64),
        direction: Direction::Read,
        layout,
    }
}

fn stream(requests: u32, millis: u64, quality: f64, layout: Layout) -> Demand {
    Demand {
        request_size: RequestSize::Exactly(Bytes::kib(64)),
        period: Some(Duration::from_millis(millis)),
        quality: Quality::new(quality).unwrap(),
        layout,
        ..Demand::new("", Rate::Requests(requests))
    }
}

fn flooded(hardware: Hardware, disk: &Disk, demands: &[Demand]) -> Simulation {
    let plan = Admission::new(disk).admit(demands).unwrap();
    Simulation {
        loads: vec![load(Layout::Random)],
        ..Simulation::new(hardware, disk, plan.streams)
    }
}

fn on_the_model(demands: &[Demand]) -> Simulation {
    flooded(Hardware::Model(MODEL), &Disk::of_model(MODEL), demands)
}

fn speed(simulation: &Simulation) -> f64 {
    simulation.run().unwrap().bandwidth.0 as f64
}

/// Of the stream that is furthest below its promise, as a share of it.
fn shortfall(simulation: &Simulation, results: &Results) -> f64 {
    let streams = simulation.streams.iter().zip(&results.streams);
    let each = streams
        .map(|(stream, account)| 1.0 - account.achieved_quality() / stream.terms.quality.get());
    each.fold(0.0, f64::max)
}

#[test]
fn without_streams_the_default_is_within_three_percent_of_plain_satf() {
    for (model, layout) in Model::ALL
        .into_iter()
        .flat_map(|model| Layout::ALL.map(|it| (model, it)))
    {
        let mut simulation = flooded(Hardware::Model(model), &Disk::of_model(model), &[]);
        (simulation.loads, simulation.duration) = (vec![load(layout)], Duration::from_secs(30));
        for direction in [Direction::Read, Direction::Write] {
            (simulation.loads[0].direction, simulation.settings.policy) = (direction, None);
            let default = speed(&simulation);
            simulation.settings.policy = Some(Policy::Satf);
            assert!(
                default >= 0.97 * speed(&simulation),
                "{model}, {layout} {direction}"
            );
        }
    }
}

#[test]
fn the_default_bounds_the_wait_without_collapsing_as_satfuf_does() {
    let mut simulation = on_the_model(&[]);
    simulation.loads[0].queue_depth = 256;
    let [fair, satf, satfuf] = [Policy::Fair, Policy::Satf, Policy::Satfuf].map(|policy| {
        simulation.settings.policy = Some(policy);
        simulation.run().unwrap().best_effort
    });
    assert!(fair.longest < satf.longest);
    assert!(fair.bandwidth.0 > satf.bandwidth.0 * 97 / 100);
    assert!(satfuf.bandwidth.0 < satf.bandwidth.0 * 70 / 100);
}

#[test]
fn the_subset_reads_faster_than_the_thesis_s_and_priorities_and_writes_about_as_fast() {
    let both_ways =
        |layout| [Direction::Read, Direction::Write].map(|direction| (layout, direction));
    for (layout, direction) in Layout::ALL.into_iter().flat_map(both_ways) {
        let requests = match (layout, direction) {
            (Layout::Random, _) => 3,
            (_, Direction::Read) => 10,
            (_, Direction::Write) => 5,
        };
        let mut simulation = on_the_model(&vec![
            Demand {
                direction,
                ..stream(requests, 1000, 0.98, layout)
            };
            32
        ]);
        simulation.loads = vec![BestEffort {
            queue_depth: 16,
            direction,
            ..load(layout)
        }];
        simulation.duration = Duration::from_secs(30);
        let [ours, thesis, priority] = [Kind::Drops, Kind::Thesis, Kind::Priority].map(|kind| {
            simulation.settings.kind = kind;
            speed(&simulation)
        });
        // Sequential writes leave little to gain, and bounding the waits has a price.
        let least = match direction {
            Direction::Read => 1.0,
            Direction::Write => 0.98,
        };
        assert!(
            ours > least * thesis.max(priority),
            "{layout} {direction}: {ours} {thesis} {priority}"
        );
    }
}

#[test]
fn preparing_the_next_request_early_costs_little_bandwidth() {
    for layout in [Layout::Linear, Layout::Random] {
        let mut simulation = on_the_model(&vec![stream(12, 1000, 0.95, layout); 8]);
        let afresh = speed(&simulation);
        simulation.prepares = true;
        let early = speed(&simulation);
        assert!(
            early != afresh && early > 0.98 * afresh,
            "{layout}: {early} {afresh}"
        );
    }
}

/// Streams are added until admission refuses one, and the last is then made as large as it can be.
/// Requests take 1.9 ms on average, and admission is told that they take `margin` longer.
fn worst_shortfall_when_full(margin: Duration, sets: u64) -> f64 {
    let times = (0..100).map(|index| {
        Duration::from_micros(if index < 90 {
            1000 + 9 * index
        } else {
            70 * index
        })
    });
    let disk = Disk::uniform(ServiceTimes::new(times, Duration::from_millis(12)).unwrap());
    let told = disk.clone().with_overhead(margin);
    let (admission, mut worst) = (Admission::new(&told), 0.0);
    for seed in 0..sets {
        let (mut random, mut demands) = (fastrand::Rng::with_seed(seed), Vec::new());
        let qualities = &[0.999, 0.99, 1.0, 0.95, 0.8, 0.5][..random.usize(1..=6)];
        while admission.test(&demands).is_ok() {
            let (quality, periods) = (
                qualities[random.usize(..qualities.len())],
                1 << random.u32(..3),
            );
            let most = if quality == 1.0 { 3 } else { 12 };
            demands.push(stream(
                random.u32(1..most * periods),
                250 * u64::from(periods),
                quality,
                Layout::Random,
            ));
        }
        let last = demands.pop().unwrap();
        let most = admission.highest_bandwidth(&demands, &last);
        demands.extend(most.map(|most| Demand {
            rate: Rate::Bandwidth(most),
            ..last
        }));

        let mut simulation = flooded(Hardware::Drawn(disk.clone()), &told, &demands);
        simulation.settings.surplus = Surplus::ALL[seed as usize % 2];
        simulation.duration = Duration::from_secs(400);
        worst = shortfall(&simulation, &simulation.run().unwrap()).max(worst);
    }
    worst
}

#[test]
fn random_sets_just_below_the_limit_of_admission_keep_their_promises() {
    let worst = worst_shortfall_when_full(Duration::from_micros(100), 8);
    assert!(worst <= 0.002, "{worst}");
}

/// There, a run of bad luck is repaid slowly, and may not be by the end.
#[test]
fn random_sets_at_the_very_limit_stay_close_to_their_promises() {
    let worst = worst_shortfall_when_full(Duration::ZERO, 24);
    assert!(worst <= 0.005, "{worst}");
}
