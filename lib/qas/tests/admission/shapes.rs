use qas::{Admission, Admitted, Demand, Disk, Plan, Rate, RequestSize};
use units::{Bandwidth, Bytes};

use crate::{flow, ms, stream, ultrastar};

fn admit(demands: &[Demand]) -> Plan {
    Admission::new(&ultrastar()).admit(demands).unwrap()
}

#[test]
fn a_period_that_does_not_fit_is_shortened_and_keeps_its_bandwidth() {
    for (others, asked, granted) in [
        (&[1000][..], 300, 250),
        (&[1000], 2500, 2000),
        (&[500, 6000], 2900, 2000),
        (&[1000, 4000], 2000, 2000),
    ] {
        let mut demands: Vec<_> = others
            .iter()
            .map(|&period| stream(1, period, 0.9))
            .collect();
        demands.push(stream(7, asked, 0.9));
        let newcomer = admit(&demands).streams.pop().unwrap();
        assert_eq!(newcomer.terms.period, ms(granted));
        assert_eq!(
            newcomer.shortened_from,
            (granted != asked).then_some(ms(asked))
        );
        assert!(newcomer.terms.bandwidth() >= Bandwidth::of(Bytes::kib(7 * 64), ms(asked)));
    }
}

#[test]
fn an_open_period_gives_way_to_one_that_was_asked_for() {
    let plan = admit(&[flow("1 MB/s"), stream(1, 700, 1.0)]);
    assert!(
        plan.streams
            .iter()
            .all(|stream| stream.terms.period == ms(700))
    );
    assert!(
        plan.streams
            .iter()
            .all(|stream| stream.shortened_from.is_none())
    );
}

#[test]
fn an_open_request_size_is_large_and_within_its_limit() {
    let size = |demand| admit(&[demand]).streams[0].terms.request_size;
    assert_eq!(size(flow("4 MiB/s")), Bytes::mib(4));
    let request_size = RequestSize::AtMost(Bytes::kib(256));
    assert_eq!(
        size(Demand {
            request_size,
            ..flow("4 MiB/s")
        }),
        Bytes::kib(256)
    );
}

#[test]
fn an_open_request_size_is_small_where_a_short_period_cannot_wait() {
    let plan = admit(&[stream(1, 100, 1.0), flow("4 MiB/s")]);
    assert!(plan.streams[1].terms.worst_case < ms(70));
}

#[test]
fn open_periods_grow_when_that_makes_the_streams_fit() {
    let periods = |count| {
        admit(&vec![flow("64 KiB/s"); count]).streams[0]
            .terms
            .period
    };
    assert_eq!(periods(30), ms(1000));
    assert_eq!(periods(50), ms(2000));
}

#[test]
fn running_streams_keep_their_terms_when_another_joins() {
    let running = admit(&[flow("3 MB/s"), stream(9, 500, 0.9)]).streams;
    let mut demands: Vec<_> = running.iter().map(Admitted::demand).collect();
    demands.push(stream(3, 1300, 0.99));
    let shape = |it: &Admitted| (it.terms.requests, it.terms.request_size, it.terms.period);
    for (before, after) in running.iter().zip(&admit(&demands).streams) {
        assert_eq!(shape(before), shape(after));
    }
}

#[test]
fn no_demand_makes_admission_panic() {
    let mut random = fastrand::Rng::with_seed(3);
    let disk = Disk::of_model(disk_model::Model::Hdd7200).with_class_width(ms(20));
    let mut any = || random.u64(..).checked_shr(random.u32(..66)).unwrap_or(0);
    let mut refused = 0;
    for round in 0..300 {
        let demand = Demand {
            rate: [
                Rate::Requests(any() as u32),
                Rate::Bandwidth(Bandwidth(any())),
            ][round % 2],
            request_size: [RequestSize::Exactly, RequestSize::AtMost][round / 2 % 2](Bytes(any())),
            period: (round % 3 > 0).then(|| std::time::Duration::from_nanos(any())),
            ..stream(1, 1000, [1.0, 1.0 - 1e-15, 0.9, 1e-300, 1.0][round % 5])
        };
        let outcome = Admission::new(&disk).test(&[stream(2, 1000, 0.9), demand]);
        refused += u32::from(outcome.is_err());
    }
    assert!((1..300).contains(&refused));
}
