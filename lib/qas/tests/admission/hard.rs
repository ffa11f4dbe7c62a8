use std::time::Duration;

use qas::{Admission, Cause, Demand, Disk, ServiceTimes};
use units::{Bytes, Direction};

use crate::{ms, stream, ultrastar};

fn fits(disk: &Disk, demands: &[Demand]) -> bool {
    Admission::new(disk).test(demands).is_ok()
}

#[test]
fn a_period_holds_the_worst_cases_and_one_request_in_their_way() {
    let plan = Admission::new(&ultrastar()).test(&[stream(32, 1000, 1.0)]);
    let reservation = plan.unwrap().streams[0].terms.reservation;
    assert_eq!(reservation, Duration::from_micros(32 * 30_251));

    let refused = Admission::new(&ultrastar()).test(&[stream(33, 1000, 1.0)]);
    let (needed, period) = (Duration::from_micros(34 * 30_251), ms(1000));
    assert_eq!(refused, Err(Cause::WorstCase { needed, period }));
}

#[test]
fn a_long_period_gets_what_the_short_hard_streams_leave() {
    // 4 × 24 + 35 + 1 worst cases are 3,993 ms.
    let beside = |requests| [stream(24, 1000, 1.0), stream(requests, 4000, 1.0)];
    assert!(fits(&ultrastar(), &beside(35)));
    assert!(!fits(&ultrastar(), &beside(36)));
}

#[test]
fn flushes_and_large_requests_of_others_are_in_the_way() {
    let full = [stream(32, 1000, 1.0)];
    assert!(!fits(&ultrastar().with_longest_flush(ms(40)), &full));
    assert!(!fits(
        &ultrastar().with_best_effort_limit(Bytes::mib(1)),
        &full
    ));
    assert!(!fits(&ultrastar().with_overhead(ms(1)), &full));

    let mut bulky = stream(1, 4000, 0.5);
    assert!(fits(&ultrastar(), &[full[0].clone(), bulky.clone()]));
    bulky.request_size = qas::RequestSize::Exactly(Bytes::mib(1));
    assert!(!fits(&ultrastar(), &[full[0].clone(), bulky]));
}

#[test]
fn each_size_and_direction_has_its_own_worst_case() {
    let times = |worst| ServiceTimes::new([ms(1)], ms(worst)).unwrap();
    let disk = Disk::new([
        (Bytes::kib(4), Direction::Read, times(5)),
        (Bytes::kib(64), Direction::Read, times(10)),
        (Bytes::kib(64), Direction::Write, times(20)),
    ]);
    let disk = disk.unwrap();
    let worst = |kib, direction| disk.service_times(Bytes::kib(kib), direction).worst_case();
    assert_eq!(worst(4, Direction::Read), ms(5));
    assert_eq!(worst(8, Direction::Read), ms(10), "the next larger size");
    assert_eq!(worst(4, Direction::Write), ms(20), "writes are not reads");
    assert_eq!(worst(256, Direction::Read), ms(40), "in proportion");
    assert_eq!(disk.best_effort_worst_case(), ms(20));
}
