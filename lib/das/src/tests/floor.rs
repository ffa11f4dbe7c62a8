//! Soft streams.

use super::{Rig, at, demand};
use crate::{Kind, Owner, Settings, Surplus};

const QUALITIES: [f64; 4] = [0.99, 0.95, 0.9, 0.7];

/// The streams' promises take 71 % of the disk.
fn four_streams(kind: Kind, surplus: Surplus) -> Rig {
    let settings = Settings {
        kind,
        surplus,
        ..Settings::default()
    };
    Rig::flooded(
        settings,
        &QUALITIES.map(|quality| demand(100, 1000, quality)),
    )
}

#[test]
fn the_floor_holds_at_the_end_of_every_period_from_the_first() {
    let mut rig = four_streams(Kind::Drops, Surplus::Run);
    for second in 1..=100 {
        rig.run_until(at(1000 * second));
        for (stream, quality) in QUALITIES.into_iter().enumerate() {
            assert!(rig.quality(stream) >= quality, "{quality} after {second} s");
        }
    }
}

#[test]
fn with_its_surplus_dropped_a_stream_gets_just_its_promise() {
    let mut rig = four_streams(Kind::Drops, Surplus::Drop);
    rig.run_until(at(50_000));
    for (stream, quality) in QUALITIES.into_iter().enumerate() {
        assert!((rig.quality(stream) - quality).abs() < 3e-4);
    }
}

#[test]
fn a_stream_that_is_slower_than_admitted_is_made_whole_from_slack() {
    let achieved = |kind| {
        let mut rig = four_streams(kind, Surplus::Drop);
        let slow = Owner::Stream(rig.streams[2]);
        rig.run_skewed(at(50_000), |owner| if owner == slow { 1.5 } else { 1.0 });
        rig.quality(2)
    };
    assert!(achieved(Kind::Drops) >= 0.9);
    assert!(achieved(Kind::Thesis) < 0.65);
}

#[test]
fn a_stream_that_is_far_slower_harms_only_itself() {
    let mut rig = four_streams(Kind::Drops, Surplus::Run);
    let slow = Owner::Stream(rig.streams[0]);
    rig.run_skewed(at(100_000), |owner| if owner == slow { 3.3 } else { 1.0 });
    assert!(rig.quality(0) < 0.8);
    for (stream, quality) in QUALITIES.into_iter().enumerate().skip(1) {
        assert!(rig.quality(stream) >= quality, "{}", rig.quality(stream));
    }
}

#[test]
fn a_long_good_run_does_not_pay_for_a_drought() {
    let mut rig = Rig::new(Settings::default(), &[demand(100, 1000, 0.5)]);
    rig.run_until(at(30_000));
    rig.flood(crate::ClientId(0));
    rig.run_until(at(40_000));
    assert!(rig.scheduler.account(rig.streams[0]).unwrap().done >= 3000 + 500);
}

#[test]
fn a_long_hard_stream_is_spread_over_the_short_periods() {
    let demands = [demand(30, 100, 0.99), demand(150, 1600, 1.0)];
    let mut rig = Rig::flooded(Settings::default(), &demands);
    rig.run_until(at(64_000));
    assert_eq!(rig.quality(1), 1.0);
    assert!(rig.quality(0) >= 0.99, "{}", rig.quality(0));
}
