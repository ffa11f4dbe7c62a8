use std::time::Duration;

use fastrand::Rng;
use qas::{Admission, Demand, Disk, Method, Overlap, Rate, ServiceTimes, Terms};

use crate::{ms, stream};

/// Mostly short, with a long tail.
fn samples(random: &mut Rng) -> Vec<Duration> {
    let mut one = || match random.u32(..10) {
        0 => random.u64(3000..9000),
        _ => random.u64(800..2000),
    };
    (0..500).map(|_| Duration::from_micros(one())).collect()
}

fn disk(samples: &[Duration], class_width: Duration) -> Disk {
    let times = ServiceTimes::new(samples.iter().copied(), ms(10)).unwrap();
    Disk::uniform(times).with_class_width(class_width)
}

/// `demands`, with the last as large as it can be.
fn filled(admission: Admission, mut demands: Vec<Demand>) -> Vec<Demand> {
    let mut last = demands.pop().unwrap();
    last.rate = Rate::Bandwidth(admission.highest_bandwidth(&demands, &last).unwrap());
    demands.push(last);
    demands
}

#[test]
fn the_fast_method_agrees_with_the_printed_equations_to_one_class() {
    let (mut admitted, mut refused) = (0, 0);
    for seed in 0..150 {
        let mut random = Rng::with_seed(seed);
        let width = Duration::from_micros(500);
        let disk = disk(&samples(&mut random), width);
        let fast = Admission {
            overlap: [Overlap::Exact, Overlap::WorstCase][random.usize(..2)],
            ..Admission::new(&disk)
        };
        let literal = Admission {
            method: Method::Literal,
            ..fast
        };
        let demands: Vec<_> = (0..random.u32(2..9))
            .map(|_| match [1.0, 0.999, 0.95, 0.8, 0.3][random.usize(..5)] {
                1.0 => stream(random.u32(1..4), 100 << random.u32(..3), 1.0),
                quality => stream(random.u32(1..30), 100 << random.u32(..2), quality),
            })
            .collect();

        match (fast.test(&demands), literal.test(&demands)) {
            (Ok(fast), Ok(literal)) => {
                admitted += 1;
                for (fast, literal) in fast.streams.iter().zip(&literal.streams) {
                    let apart = fast.terms.reservation.abs_diff(literal.terms.reservation);
                    assert!(apart <= width, "seed {seed}: {fast:?} {literal:?}");
                }
            }
            (fast, literal) => {
                refused += 1;
                assert_eq!(fast, literal, "seed {seed}");
            }
        }
    }
    assert!(admitted > 20 && refused > 20, "{admitted} and {refused}");
}

/// Runs streams one after the other in their order, each for its reservation time, on a disk that
/// best effort keeps busy. Returns the share of each stream's requests that ended in time.
fn monte_carlo(streams: &[Terms], samples: &[Duration], seconds: u64) -> Vec<f64> {
    #[derive(Clone, Default)]
    struct State {
        ends: Duration,
        left: u32,
        used: Duration,
        due: u32,
        done: u32,
    }
    let mut states = vec![State::default(); streams.len()];
    let (mut random, mut now) = (Rng::with_seed(0), Duration::ZERO);
    while now.as_secs() < seconds {
        for (state, terms) in states.iter_mut().zip(streams) {
            if now >= state.ends {
                (state.left, state.used) = (terms.requests, Duration::ZERO);
                state.ends += terms.period;
                state.due += terms.requests;
            }
        }
        let took = samples[random.usize(..samples.len())];
        now += took;
        let mut ranked = states.iter_mut().zip(streams);
        if let Some((state, _)) =
            ranked.find(|(it, terms)| it.left > 0 && it.used < terms.reservation)
        {
            (state.left, state.used) = (state.left - 1, state.used + took);
            state.done += u32::from(now <= state.ends);
        }
    }
    let share = |state: &State| f64::from(state.done) / f64::from(state.due);
    states.iter().map(share).collect()
}

/// How far each stream ends above its quality, on a disk that is as full as admission allows.
fn excess_on_a_full_disk(demands: Vec<Demand>, overlap: Overlap) -> Vec<f64> {
    let samples = samples(&mut Rng::with_seed(7));
    let disk = disk(&samples, Duration::from_micros(20));
    let admission = Admission {
        overlap,
        ..Admission::new(&disk)
    };
    let plan = admission.admit(&filled(admission, demands)).unwrap();
    let terms: Vec<_> = plan.streams.iter().map(|stream| stream.terms).collect();
    let achieved = monte_carlo(&terms, &samples, 4000);
    let excess = |(achieved, terms): (f64, Terms)| achieved - terms.quality.get();
    achieved.into_iter().zip(terms).map(excess).collect()
}

fn one_period() -> Vec<Demand> {
    let shapes = [(5, 1.0), (20, 0.999), (30, 0.95), (12, 0.9), (1, 0.8)];
    shapes
        .map(|(requests, quality)| stream(requests, 200, quality))
        .into()
}

/// The last stream is the one that fills the disk, and it must have a little to spare.
#[track_caller]
fn assert_just_enough(excess: &[f64]) {
    let (last, others) = excess.split_last().unwrap();
    let is_just_enough = |excess| (-0.002..0.004).contains(excess);
    assert!(others.iter().all(is_just_enough), "{excess:?}");
    assert!((0.004..0.04).contains(last), "{excess:?}");
}

#[test]
fn reservations_give_just_the_quality_asked_for() {
    assert_just_enough(&excess_on_a_full_disk(one_period(), Overlap::Exact));
}

#[test]
fn a_worst_case_for_the_overlap_wastes_time_on_the_last_stream() {
    let [exact, rough] = [Overlap::Exact, Overlap::WorstCase]
        .map(|overlap| excess_on_a_full_disk(one_period(), overlap)[4]);
    assert!(rough > exact + 0.01, "{rough} {exact}");
}

#[test]
fn reservations_allow_for_the_streams_of_shorter_periods() {
    let shapes = [
        (3, 100, 1.0),
        (20, 100, 0.9),
        (20, 200, 0.95),
        (1, 800, 0.9),
    ];
    let demands = shapes.map(|(requests, period, quality)| stream(requests, period, quality));
    assert_just_enough(&excess_on_a_full_disk(demands.into(), Overlap::Exact));
}

#[test]
fn a_soft_stream_allows_for_its_share_of_a_longer_hard_one() {
    let disk = disk(&samples(&mut Rng::with_seed(7)), Duration::from_micros(100));
    let most = |hard| Admission::new(&disk).highest_bandwidth(&[hard], &stream(1, 200, 0.95));
    assert_eq!(most(stream(40, 800, 1.0)), most(stream(10, 200, 1.0)));
    assert!(most(stream(40, 800, 1.0)) < most(stream(4, 800, 1.0)));
}

#[test]
fn requests_shorter_than_a_class_are_not_rounded_up() {
    let disk = disk(&[Duration::from_micros(20)], Duration::from_micros(100));
    let plan = Admission::new(&disk)
        .admit(&[stream(4500, 100, 0.99)])
        .unwrap();
    assert!(plan.load() > 0.89);
}

#[test]
fn equal_streams_get_nearly_as_much_as_one_large_stream() {
    let disk = disk(&samples(&mut Rng::with_seed(7)), Duration::from_micros(100));
    let most = |count: u32| {
        let share = |total: u32| {
            (0..count).map(move |number| stream((total + number) / count, 1000, 0.999))
        };
        let fits = |&total: &u32| {
            Admission::new(&disk)
                .test(&Vec::from_iter(share(total)))
                .is_ok()
        };
        (450..).take_while(fits).last().unwrap()
    };
    assert!(
        (most(1) - 3..=most(1)).contains(&most(16)),
        "{} {}",
        most(1),
        most(16)
    );
}
