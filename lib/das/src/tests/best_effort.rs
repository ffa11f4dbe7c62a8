//! Best effort, and the policies.

use std::time::Duration;

use units::{Bytes, Direction, Time};

use super::{Rig, WORST_CASE, at, demand, ms};
use crate::{ClientId, Completion, Owner, Policy, Rejection, Request, Scheduler, Settings, Step};

fn with(policy: Policy) -> Settings {
    Settings {
        policy: Some(policy),
        ..Settings::default()
    }
}

fn longest_pause(log: &[(Time, Completion)], client: u64) -> Duration {
    let own = log
        .iter()
        .filter(|(_, it)| it.owner == Owner::BestEffort(ClientId(client)));
    let mut times = vec![Time::ZERO];
    times.extend(own.chain(log.last()).map(|&(time, _)| time));
    times
        .windows(2)
        .map(|pair| pair[1] - pair[0])
        .max()
        .unwrap()
}

fn request(mib: u64, size: Bytes) -> Request<u64> {
    Request {
        token: mib,
        position: Bytes::mib(mib),
        size,
        direction: Direction::Read,
    }
}

#[test]
fn each_policy_has_its_order() {
    for (policy, expected) in [
        (Policy::Fifo, [50, 90, 45, 10, 60]),
        (Policy::CScan, [50, 60, 90, 10, 45]),
        (Policy::Sstf, [50, 45, 60, 90, 10]),
    ] {
        let mut scheduler = Scheduler::new(with(policy), WORST_CASE, None);
        let mut order = Vec::new();
        for batch in [&[50][..], &[90, 45, 10, 60]] {
            for &mib in batch {
                scheduler
                    .submit(Time::ZERO, ClientId(0), request(mib, Bytes::kib(4)))
                    .unwrap();
            }
            while let Step::Run(request) = scheduler.next(Time::ZERO) {
                order.push(request.token);
                scheduler.complete(Time::ZERO);
            }
        }
        assert_eq!(order, expected, "{policy}");
        assert_eq!(policy.to_string().to_uppercase().parse(), Ok(policy));
    }
}

#[test]
fn a_flush_goes_next_and_a_full_queue_hands_requests_back() {
    let settings = Settings {
        queue_limit: 2,
        ..Settings::default()
    };
    let mut scheduler = Scheduler::new(settings, WORST_CASE, None);
    let mut submit = |request| scheduler.submit(Time::ZERO, ClientId(0), request);
    submit(request(0, Bytes::kib(4))).unwrap();
    submit(request(99, Bytes::ZERO)).unwrap();
    assert_eq!(
        submit(request(1, Bytes::kib(4))).unwrap_err().reason,
        Rejection::QueueFull
    );
    assert_eq!(
        scheduler.next(Time::ZERO),
        Step::Run(request(99, Bytes::ZERO))
    );
}

#[test]
fn no_greedy_client_starves_another_as_it_does_under_satf() {
    let worst_pause = |policy| {
        let mut rig = Rig::new(with(policy), &[]);
        (0..3).for_each(|client| rig.flood(ClientId(client)));
        let log = rig.run_until(at(20_000));
        (0..3)
            .map(|client| longest_pause(&log, client))
            .max()
            .unwrap()
    };
    assert!(worst_pause(Policy::Fair) < ms(1100));
    assert!(worst_pause(Policy::Satfuf) < ms(2100));
    assert!(worst_pause(Policy::Satf) > ms(19_000));
}

#[test]
fn a_client_that_waits_for_each_request_is_not_kept_waiting_for_a_round() {
    let mut rig = Rig::new(Settings::default(), &[]);
    (0..6).for_each(|client| rig.flood(ClientId(client)));
    rig.run_until(at(1));
    rig.submit(ClientId(9));
    let log = rig.run_until(at(60));
    assert!(
        log.iter()
            .any(|(_, it)| it.owner == Owner::BestEffort(ClientId(9)))
    );
}

#[test]
fn best_effort_gets_all_that_the_promises_leave() {
    let settings = Settings {
        surplus: crate::Surplus::Drop,
        ..Settings::default()
    };
    let mut rig = Rig::flooded(settings, &[demand(50, 1000, 1.0), demand(400, 1000, 0.9)]);
    let log = rig.run_until(at(20_000));
    let own = log
        .iter()
        .filter(|(_, it)| matches!(it.owner, Owner::BestEffort(_)));
    assert!(own.map(|(_, it)| it.took).sum::<Duration>() > ms(3400));
    assert!(longest_pause(&log, 0) < ms(1000));
}

#[test]
fn best_effort_first_serves_streams_only_when_their_slack_is_gone() {
    let mut rig = Rig::flooded(with(Policy::BestEffortFirst), &[demand(10, 1000, 1.0)]);
    let log = rig.run_until(at(1000));
    let first = log
        .iter()
        .find(|(_, it)| matches!(it.owner, Owner::Stream(_)));
    assert!((at(890)..at(910)).contains(&first.unwrap().0));
    assert_eq!(rig.quality(0), 1.0);
}

#[test]
fn headroom_absorbs_a_hiccup_beyond_the_worst_case() {
    let settings = Settings {
        headroom: ms(200),
        ..with(Policy::BestEffortFirst)
    };
    let mut rig = Rig::flooded(settings, &[demand(10, 1000, 1.0)]);
    let log = rig.run_until(at(1000));
    let last = log
        .iter()
        .rfind(|(_, it)| matches!(it.owner, Owner::Stream(_)));
    assert!(last.unwrap().0 <= at(800));
}

#[test]
fn a_request_is_lengthened_both_ways_over_its_own_client_s_pieces() {
    let scheduler = Scheduler::new(with(Policy::Fifo), WORST_CASE, None);
    let mut scheduler = scheduler.with_larger_worst_cases(vec![(Bytes::mib(8), ms(50))]);
    for (client, mib) in [(0, 5), (0, 4), (0, 6), (0, 3), (1, 7), (0, 1)] {
        scheduler
            .submit(at(0), ClientId(client), request(mib, Bytes::mib(1)))
            .unwrap();
    }
    let Step::Run(mut joined) = scheduler.next(at(0)) else {
        panic!("the disk is free");
    };
    scheduler.lengthen(&mut joined, |_, _| true);
    assert_eq!((joined, scheduler.queued()), (request(3, Bytes::mib(4)), 2));
    assert_eq!(scheduler.complete(at(50)).unwrap().overran, None);
}

#[test]
fn lengthened_requests_cost_soft_streams_nothing() {
    let mut rig = Rig::new(Settings::default(), &[demand(95, 250, 0.99)]);
    rig.lengthens = true;
    rig.flood(ClientId(0));
    let mut longest = Bytes::ZERO;
    while rig.now < at(30_000) {
        rig.dispatch().unwrap();
        longest = longest.max(rig.running);
        let larger = super::LARGER
            .iter()
            .find(|&&(size, _)| (Bytes::kib(65)..=size).contains(&rig.running));
        rig.now += larger.map_or(ms(2), |&(_, worst_case)| worst_case);
        rig.complete();
    }
    assert!(longest > Bytes::kib(64) && rig.quality(0) >= 0.99);
}
