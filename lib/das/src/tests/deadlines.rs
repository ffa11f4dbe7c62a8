//! Requests with a deadline of their own.

use super::{Rig, at, demand, ms};
use crate::{Outcome, Owner, Settings};

#[test]
fn a_deadline_is_accepted_if_the_worst_case_meets_it() {
    let mut rig = Rig::new(Settings::default(), &[]);
    assert!(!rig.submit_by(at(9), None));
    assert!(rig.submit_by(at(25), None));
    assert!(rig.submit_by(at(10), None));
    assert!(
        !rig.submit_by(at(24), None),
        "it would make the first one late"
    );
    assert!(rig.submit_by(at(30), None));
}

#[test]
fn a_flood_of_deadlines_costs_soft_streams_nothing() {
    let demands = [demand(200, 1000, 0.99), demand(800, 4000, 0.9)];
    let mut rig = Rig::flooded(Settings::default(), &demands);
    let mut accepted = 0;
    while rig.now < at(40_000) {
        let deadline = rig.now + ms(rig.random.u64(20..3000));
        accepted += u32::from(rig.submit_by(deadline, None));
        rig.run_until(rig.now);
    }
    rig.run_until(rig.now);
    assert!(accepted > 1000, "{accepted}");
    let achieved = [rig.quality(0), rig.quality(1)];
    assert!(achieved[0] >= 0.99 && achieved[1] >= 0.9, "{achieved:?}");
}

#[test]
fn a_share_is_there_even_when_hard_streams_take_all_the_rest() {
    let mut rig = Rig::new(
        Settings::default(),
        &[demand(2, 100, 1.0), demand(69, 1000, 1.0)],
    );
    let share = rig.streams[0];
    rig.silent.insert(share);
    let (mut needed_the_share, mut in_time) = (0, 0);
    for period in 0..50 {
        let mut log = rig.run_skewed(at(100 * period + 30), |_| 3.3);
        // Others have taken what the acceptance test can give.
        while rig.submit_by(rig.now + ms(200), None) {}
        for _ in 0..2 {
            needed_the_share += u32::from(rig.submit_by(rig.now + ms(200), Some(share)));
        }
        assert!(
            !rig.submit_by(rig.now + ms(200), Some(share)),
            "it holds two"
        );
        log.retain(|(_, completion)| completion.owner == Owner::Deadline);
        assert!(
            log.iter()
                .all(|(_, completion)| completion.outcome == Outcome::InTime)
        );
        in_time += log.len();
    }
    assert_eq!(needed_the_share, 100);
    assert!(in_time >= 96);
    assert_eq!(rig.quality(1), 1.0);
}

#[test]
fn the_pieces_of_a_request_are_accepted_together_or_not_at_all() {
    let mut rig = Rig::new(Settings::default(), &[]);
    let pieces = [rig.request(Owner::Deadline); 3];
    let mut submit = |deadline| {
        rig.scheduler
            .submit_all_by(at(0), deadline, None, pieces.into_iter())
    };
    assert_eq!(submit(at(29)), Err(crate::Rejection::Deadline));
    assert_eq!(submit(at(30)), Ok(()));
    assert_eq!(rig.scheduler.queued(), 3);
}
