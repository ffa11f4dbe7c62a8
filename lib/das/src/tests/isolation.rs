//! What one client can cost another.

use units::{Bytes, Direction, Time};

use super::{Rig, WORST_CASE, admit, at, demand, ms};
use crate::{ClientId, Owner, Policy, Request, Scheduler, Settings, Step};

#[test]
fn a_flood_of_deadlines_that_all_take_the_worst_case_costs_streams_nothing() {
    let mixes = [
        vec![demand(40, 100, 0.99)],
        vec![demand(400, 1000, 0.999)],
        vec![demand(20, 100, 0.99), demand(400, 2000, 0.999)],
        vec![
            demand(2, 100, 1.0),
            demand(60, 200, 0.99),
            demand(60, 2000, 1.0),
        ],
        vec![
            demand(10, 100, 0.9),
            demand(50, 400, 0.99),
            demand(900, 4000, 0.95),
        ],
    ];
    // In milliseconds. Each request has one of a pair.
    let deadlines = [
        [30, 300],
        [1000, 1000],
        [3000, 3000],
        [100, 8000],
        [8000, 8000],
    ];
    for (demands, within) in mixes.iter().flat_map(|mix| deadlines.map(|it| (mix, it))) {
        let (mut rig, mut accepted) = (Rig::flooded(Settings::default(), demands), 0);
        while rig.now < at(30_000) {
            let owner = rig.dispatch().unwrap();
            let within = ms(within[rig.random.usize(..2)]);
            while rig.submit_by(rig.now + within, None) {
                accepted += 1;
            }
            rig.now += match owner {
                Owner::Stream(_) => ms(rig.random.u64(1..=3)),
                _ => WORST_CASE,
            };
            rig.complete();
        }
        assert!(accepted > 100, "{accepted} within {within:?}");
        for (stream, demand) in demands.iter().enumerate() {
            let achieved = rig.quality(stream);
            assert!(
                achieved >= demand.quality.get(),
                "{achieved} for {demand:?}, within {within:?}"
            );
        }
    }
}

#[test]
fn a_newcomer_that_has_to_wait_holds_up_none_that_could_start() {
    let demands = [
        demand(4000, 100_000, 1.0),
        demand(4, 100, 1.0),
        demand(1, 1000, 0.9),
    ];
    let settings = Settings {
        policy: Some(Policy::BestEffortFirst),
        ..Settings::default()
    };
    let mut rig = Rig::flooded(settings, &demands[..1]);
    rig.run_until(at(50_500));
    let [large, small] = [1, 2].map(|index| rig.scheduler.add(admit(&demands)[index]).unwrap());
    assert_eq!(rig.scheduler.start(rig.now, &[large]), Ok(at(100_000)));
    assert_eq!(rig.scheduler.start(rig.now, &[small]), Ok(at(51_000)));
}

#[test]
fn a_period_s_requests_take_their_places_among_those_that_wait() {
    let settings = Settings {
        policy: Some(Policy::CScan),
        ..Settings::default()
    };
    let mut scheduler = Scheduler::new(settings, WORST_CASE, None);
    let stream = scheduler
        .add(admit(&[demand(300, 10_000, 1.0)])[0])
        .unwrap();
    scheduler.start(Time::ZERO, &[stream]).unwrap();
    let mut places = Vec::from_iter(0..400);
    fastrand::Rng::with_seed(1).shuffle(&mut places);
    let mut requests = places.into_iter().map(|token| Request {
        token,
        position: Bytes::mib(token),
        size: Bytes::kib(64),
        direction: Direction::Read,
    });
    for request in requests.by_ref().take(100) {
        scheduler.submit(Time::ZERO, ClientId(0), request).unwrap();
    }
    assert!(matches!(scheduler.next(Time::ZERO), Step::Period { .. }));
    requests.for_each(|request| scheduler.submit_to_stream(stream, request).unwrap());
    assert_eq!(scheduler.queued(), 400);
    for place in 0..400 {
        assert!(matches!(scheduler.next(Time::ZERO), Step::Run(it) if it.token == place));
        scheduler.complete(Time::ZERO);
    }
}
