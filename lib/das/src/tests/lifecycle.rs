//! Streams that come, change and go, and time that jumps.

use super::{Rig, admit, at, demand, ms};
use crate::{Loss, Outcome, Settings, StreamError};

#[test]
fn a_newcomer_begins_on_the_next_boundary_of_its_period() {
    let demands = [
        demand(5, 1000, 1.0),
        demand(1, 250, 1.0),
        demand(5, 4000, 0.9),
    ];
    let mut rig = Rig::new(Settings::default(), &demands[..1]);
    rig.run_until(at(1100));
    let [short, long] = [1, 2].map(|index| rig.scheduler.add(admit(&demands)[index]).unwrap());
    assert_eq!(rig.scheduler.start(rig.now, &[short]), Ok(at(1250)));
    assert_eq!(rig.scheduler.start(rig.now, &[long]), Ok(at(2000)));
    rig.run_until(at(6000));
    assert_eq!(rig.scheduler.account(short).unwrap().done, 19);
    assert_eq!(rig.scheduler.account(long).unwrap().due, 5);
}

#[test]
fn a_newcomer_waits_if_the_slack_that_it_needs_is_spent() {
    let demands = [demand(40, 1000, 1.0), demand(5, 100, 1.0)];
    let settings = Settings {
        policy: Some(crate::Policy::BestEffortFirst),
        ..Settings::default()
    };
    let mut rig = Rig::flooded(settings, &demands[..1]);
    rig.run_until(at(550));
    let newcomer = rig.scheduler.add(admit(&demands)[1]).unwrap();
    assert_eq!(rig.scheduler.start(rig.now, &[newcomer]), Ok(at(1000)));
}

#[test]
fn a_stream_changes_its_rate_stops_and_starts_again() {
    let mut rig = Rig::new(Settings::default(), &[demand(5, 1000, 1.0)]);
    let id = rig.streams[0];
    let terms = |requests| admit(&[demand(requests, 1000, 1.0)])[0];
    rig.run_until(at(500));
    assert_eq!(rig.scheduler.change(rig.now, id, terms(20)), Ok(at(1000)));
    rig.run_until(at(1500));
    rig.scheduler.change(rig.now, id, terms(1)).unwrap();
    rig.run_until(at(2500));
    rig.scheduler.stop(id).unwrap();
    rig.run_until(at(9123));
    assert_eq!(rig.scheduler.account(id).unwrap().done, 5 + 20 + 1);
    assert_eq!(
        rig.scheduler.start(rig.now, &[id]),
        Ok(at(9123)),
        "the disk has no other"
    );
}

#[test]
fn a_removed_stream_gets_its_requests_back_and_is_unknown_for_ever() {
    let mut rig = Rig::new(Settings::default(), &[demand(5, 1000, 1.0)]);
    let id = rig.streams[0];
    rig.dispatch().unwrap();
    rig.scheduler.remove(id).unwrap();
    let successor = rig.scheduler.add(admit(&[demand(1, 300, 1.0)])[0]).unwrap();
    rig.complete();
    assert!(rig.dispatch().is_err());
    assert_eq!(rig.losses, [Loss::Cancelled; 4]);
    assert_eq!(rig.scheduler.stop(id), Err(StreamError::Unknown));
    assert_eq!(rig.scheduler.account(successor).unwrap().done, 0);
}

#[test]
fn periods_that_are_not_harmonic_are_refused() {
    let mut rig = Rig::new(Settings::default(), &[demand(5, 1000, 1.0)]);
    let odd = admit(&[demand(1, 300, 1.0)])[0];
    assert_eq!(rig.scheduler.add(odd), Err(StreamError::Period));
}

#[test]
fn a_stall_is_reported_and_all_goes_on_after_it() {
    let mut rig = Rig::flooded(
        Settings::default(),
        &[demand(10, 1000, 1.0), demand(50, 1000, 0.5)],
    );
    rig.run_until(at(3000));
    let owner = rig.dispatch().unwrap();
    rig.now += ms(20_000);
    let completion = rig.complete();
    assert!(completion.overran.is_some());
    assert!(completion.outcome == Outcome::Late || matches!(owner, crate::Owner::BestEffort(_)));

    rig.run_until(at(60_000));
    assert_eq!(rig.scheduler.overruns().count, 1);
    let hard = rig.scheduler.account(rig.streams[0]).unwrap();
    assert_eq!(hard.due, 600);
    assert!((198..=200).contains(&(hard.due - hard.done)), "{hard:?}");
    assert!(rig.quality(1) >= 0.5, "the soft stream has caught up");
}

#[test]
fn a_year_asleep_is_not_worked_off_period_by_period() {
    let mut rig = Rig::new(
        Settings::default(),
        &[demand(1, 100, 1.0), demand(1, 400, 1.0)],
    );
    rig.run_until(at(1000));
    rig.now += ms(365 * 86_400_000);
    rig.run_until(rig.now);
    assert!(rig.losses.len() < 3000);
    rig.losses.clear();
    rig.run_until(rig.now + ms(2000));
    assert_eq!(rig.losses, []);
}
