use qas::{Admission, Cause, Demand, Rate};
use units::{Bandwidth, Quality};

use crate::{flow, stream, ultrastar};

#[test]
fn what_a_refusal_suggests_fits_and_a_little_more_does_not() {
    let disk = ultrastar();
    let admission = Admission::new(&disk);
    let others = [stream(10, 1000, 1.0), stream(60, 1000, 0.9)];
    let fits = |last| {
        admission
            .test(&[others[0].clone(), others[1].clone(), last])
            .is_ok()
    };

    for wanted in [
        stream(30, 1000, 1.0),
        stream(200, 1000, 0.95),
        flow("30 MB/s"),
    ] {
        let refusal = admission.admit(&[&others[..], std::slice::from_ref(&wanted)].concat());
        let refusal = refusal.unwrap_err();
        assert_eq!((refusal.index, &refusal.stream), (2, &wanted.name));

        let most = refusal.highest_bandwidth.unwrap().0;
        let at = |rate| Demand {
            rate: Rate::Bandwidth(Bandwidth(rate)),
            ..wanted.clone()
        };
        assert!(fits(at(most)) && !fits(at(most + most / 100)), "{refusal}");

        let best = refusal.highest_quality.unwrap().get();
        let at = |share| Demand {
            quality: Quality::new(share).unwrap(),
            ..wanted.clone()
        };
        assert!(
            fits(at(best)) && !fits(at((best + 0.002).min(1.0))),
            "{refusal}"
        );
    }
}

#[test]
fn the_first_stream_that_does_not_fit_is_named() {
    let mut demands = vec![stream(5, 1000, 1.0); 20];
    demands[6].name = "seventh".into();
    let refusal = Admission::new(&ultrastar()).admit(&demands).unwrap_err();
    assert_eq!((refusal.index, refusal.stream.as_str()), (6, "seventh"));
    assert!(
        refusal.to_string().contains("1.089 s of every 1 s"),
        "{refusal}"
    );
}

#[test]
fn a_newcomer_cannot_push_out_a_lesser_stream() {
    let disk = ultrastar();
    let admission = Admission::new(&disk);
    let mut first = stream(1, 1000, 0.9999);
    first.rate = Rate::Bandwidth(admission.highest_bandwidth(&[], &first).unwrap());
    let refusal = admission
        .admit(&[first.clone(), stream(2, 1000, 1.0)])
        .unwrap_err();
    assert_eq!(refusal.index, 1);
    assert!(matches!(refusal.cause, Cause::Quality { stream, .. } if stream == first.name));
}

#[test]
fn the_room_that_is_left_can_be_had() {
    let disk = ultrastar();
    let admission = Admission::new(&disk);
    let running = stream(20, 1000, 1.0);
    let room = admission.room(&admission.admit(std::slice::from_ref(&running)).unwrap());
    assert!(room.hard < room.soft);
    for (bandwidth, quality) in [(room.hard, Quality::HARD), (room.soft, room.soft_quality)] {
        let at = |rate| Demand {
            quality,
            ..Demand::new("more", Rate::Bandwidth(Bandwidth(rate)))
        };
        assert!(admission.test(&[running.clone(), at(bandwidth.0)]).is_ok());
        assert!(
            admission
                .test(&[running.clone(), at(bandwidth.0 * 11 / 10)])
                .is_err()
        );
    }
}

#[test]
fn a_change_of_rate_keeps_the_order_and_its_refusal_is_about_the_one_that_changes() {
    let disk = ultrastar();
    let admission = Admission::new(&disk);
    let running = [4, 5, 6].map(|requests| stream(requests, 1000, 1.0));
    let running = admission.admit(&running).unwrap().streams;
    let change = |requests| admission.change(&running, 0, Rate::Requests(requests));

    let granted = change(21).unwrap().streams;
    assert_eq!(
        (granted[0].terms.requests, &granted[1..]),
        (21, &running[1..])
    );
    let refusal = change(22).unwrap_err();
    assert_eq!((refusal.index, &refusal.stream), (0, &running[0].name));
    assert_eq!(
        refusal.highest_bandwidth,
        Some(granted[0].terms.bandwidth())
    );
}
